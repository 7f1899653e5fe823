//! Bitcoin and the Internet Computer on one machine, for tests and tutorials.
//!
//! A [`Devnet`] is a regtest `bitcoind`, an adapter, a PocketIC instance, a relay and the Bitcoin canister, on free
//! loopback ports. Any number can run side by side, and each leaves nothing behind.
//!
//! ```text
//! bitcoind <-P2P-> adapter <-gRPC-> relay <-> Bitcoin canister <-> your canister
//! ```
//!
//! ```no_run
//! use mooring_devnet::{Devnet, bitcoin::Amount, throwaway_address};
//!
//! let devnet = Devnet::start()?;
//! let address = throwaway_address();
//! devnet.fund(&address, Amount::ONE_BTC)?;
//! assert_eq!(devnet.balance(&address)?, Amount::ONE_BTC);
//! devnet.reorg(1)?;
//! assert_eq!(devnet.balance(&address)?, Amount::ZERO);
//! # Ok::<(), mooring_devnet::Error>(())
//! ```
//!
//! Nothing runs in the background on the IC's side. Its clock and its rounds move only within the devnet's calls, a
//! second to a round while the devnet waits for something.

mod builder;
mod canister;
mod chain;
mod devnet;
mod error;
mod ic;
mod link;
mod module;
mod outages;
mod status;
mod waiting;

pub use builder::Builder;
pub use canister::{Call, Canister};
pub use devnet::Devnet;
pub use error::Error;
pub use ic::{embedded_replica, identity, owner, pocket_ic_builder};
pub use module::Module;
pub use mooring_bitcoind::{Bitcoind, throwaway_address};
pub use status::{AdapterStatus, CanisterStatus, Link, NodeStatus, RelayStatus, Status};
pub use {bitcoin, candid, ic_btc_interface, mooring_bitcoind as bitcoind, pocket_ic};
