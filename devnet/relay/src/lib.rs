//! A canister that stands between the Bitcoin canister and an adapter on a devnet.
//!
//! On the IC, the management canister's two Bitcoin methods lead to the adapter. PocketIC cannot be pointed at another
//! adapter, so the Bitcoin canister's `blocks_source` names this canister instead. The devnet reads the request that
//! the relay last saw, carries it to an adapter, and posts the reply.
//!
//! A canister cannot hold a call open for a later ingress message. So the relay answers at once, with nothing new if
//! need be, and gives a posted reply to the next request that it fits.

// Left out of host builds, where its exports would clash with those of a canister that a test links.
#[cfg(any(target_arch = "wasm32", test))]
mod canister;
mod mailbox;
mod paging;
mod wire;

pub use mailbox::{Mailbox, Refusal};
pub use paging::paginate;
pub use wire::{Init, Pending, Request, SendTransaction, SuccessorsRequest, SuccessorsResponse, Ticket};
