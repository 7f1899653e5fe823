//! A `bitcoind` on loopback for tests: mine, pay, reorganise and audit.
//!
//! It needs no wallet in the node. Payments come from a faucet of coins that anyone can spend.
//!
//! ```no_run
//! use mooring_bitcoind::{Bitcoind, bitcoin::Amount, throwaway_address};
//!
//! let node = Bitcoind::regtest()?;
//! let address = throwaway_address();
//! node.pay(&address, Amount::ONE_BTC)?;
//! node.mine(1)?;
//! assert_eq!(node.balance(&address)?, Amount::ONE_BTC);
//! node.reorg(1)?;
//! assert_eq!(node.balance(&address)?, Amount::ZERO);
//! # Ok::<(), mooring_bitcoind::Error>(())
//! ```

mod error;
mod faucet;
mod mining;
mod node;
mod reading;

pub use bitcoin;
pub use error::Error;
pub use faucet::throwaway_address;
pub use node::{Bitcoind, Builder, RpcClient};
pub use reading::Coin;
pub use serde_json::json;
