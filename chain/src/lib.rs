//! Bitcoin's header rules, work, the block tree and δ-stability.
//!
//! The adapter and the Bitcoin canister share this crate, so they cannot disagree on what a valid header is. It does
//! no I/O and has no clock: the caller passes the time in.
//!
//! ```
//! use bitcoin::{Network, block::Header};
//! use mooring_chain::{BlockTree, ConfirmationStability, Params, Timestamp, Tip};
//!
//! let params = Params::of(Network::Regtest);
//! let genesis = Tip::genesis(&params);
//! let mut header = Header { prev_blockhash: genesis.hash(), time: params.genesis.time + 600, ..params.genesis };
//! while header.validate_pow(header.target()).is_err() {
//!     header.nonce += 1;
//! }
//! let tip = genesis.extend(&header, &params, Timestamp::from_secs(header.time.into()))?;
//!
//! let mut tree = BlockTree::new(&genesis, ());
//! let block = tree.insert(tree.root(), &tip, ());
//! assert_eq!(ConfirmationStability::measure(&tree, |_| true).confirmations(block), 1);
//! # Ok::<(), mooring_chain::HeaderError>(())
//! ```

pub mod block;
mod header;
mod params;
mod sha256;
mod stability;
mod tree;
mod units;

pub use header::{HashedHeader, HeaderError, MAX_SECONDS_AHEAD, Tip};
pub use params::Params;
pub use stability::{ConfirmationStability, WorkStability};
pub use tree::{BlockTree, Node, NodeId};
pub use units::{Height, Timestamp, Work};
