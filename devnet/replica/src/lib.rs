//! An embedded server for the part of PocketIC's protocol that canister tests use.
//!
//! It runs real canister modules on wasmtime, with the Internet Computer's rules for messages, cycles and limits, and
//! is driven by the unmodified [`pocket_ic`] crate. What it lacks, it refuses by name. Its keys are public test keys,
//! and it listens on loopback only.
//!
//! ```
//! let server = mooring_replica::Server::start()?;
//! let ic = pocket_ic::PocketIcBuilder::new().with_server_url(server.url()).with_application_subnet().build();
//! let canister = ic.create_canister();
//! assert_eq!(ic.cycle_balance(canister), 100_000_000_000_000);
//! # Ok::<(), mooring_replica::StartError>(())
//! ```

mod certificate;
mod ic;
mod keys;
mod reject;
mod server;
mod subnet;
mod wasm;

pub use ic::Usage;
pub use server::{Server, ServerBuilder, StartError};
