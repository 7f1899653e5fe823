//! The Bitcoin canister: the UTXO set under δ-stability, behind the public Bitcoin API.
//!
//! [`Canister`] is all of it, as plain Rust that is handed its memory, time and budget. Built for Wasm, a thin shell
//! connects it to the IC. Natively, the caller plays that part:
//!
//! ```
//! use ic_btc_interface::InitConfig;
//! use ic_stable_structures::VectorMemory;
//! use mooring_bitcoin_canister::{Canister, Rules, SuccessorsReply};
//! use mooring_chain::Timestamp;
//!
//! let memory = VectorMemory::default();
//! let mut canister = Canister::install(memory.clone(), InitConfig::default(), Rules::of)?;
//!
//! // One round of syncing, with a source that has nothing new.
//! assert!(canister.request().is_some());
//! canister.receive(SuccessorsReply::Complete { blocks: vec![], next: vec![] }, Timestamp::from_secs(1_700_000_000));
//! canister.work(&mut || false);
//!
//! // An upgrade.
//! let canister = Canister::open(memory, Rules::of)?;
//! assert_eq!(canister.get_blockchain_info().height, 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! From the outside in: `api` serves requests and `sync` takes in blocks; `chain` holds the tree of blocks and decides
//! what is stable; `utxos` holds the coins of all branches; `table` is the ordered map under both; `storage` hands out
//! pages of stable memory.

mod api;
mod canister;
mod chain;
mod decode;
mod rules;
mod settings;
mod shell;
mod storage;
mod sync;
mod table;
mod utxos;

pub use api::{Answer, Call, Error, Method, types};
pub use canister::Canister;
pub use rules::Rules;
pub use storage::{FORMAT_VERSION, OpenError};
pub use sync::{Budget, Fault, OutgoingTransaction, SuccessorsReply, SuccessorsRequest};
