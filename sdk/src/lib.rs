//! A Bitcoin wallet inside any canister.
//!
//! ```no_run
//! use mooring_sdk::{Amount, Config, Network, Payment, Policy, Result, Spend, wallet};
//!
//! // Call this from both `init` and `post_upgrade`.
//! fn start() {
//!     mooring_sdk::start(Config::new(Network::Regtest, "key_1"), mooring_sdk::stable_memory(0));
//! }
//!
//! async fn pay_invoice(invoice: &str, to: &str, amount: Amount) -> Result<Payment> {
//!     wallet().account("shop", Policy::P2tr)?.pay(invoice, Spend::to(to, amount)).await
//! }
//! ```
//!
//! [`Account::pay`] reserves coins, signs, records and sends. A timer then rebroadcasts the payment, bumps its fee and
//! follows it through reorganisations, traps and upgrades until it is final.
//!
//! # Layers
//!
//! Each can be used without the ones below it in this table.
//!
//! | Layer | Job |
//! | --- | --- |
//! | [`runtime`] | The IC, behind one trait. |
//! | [`keys`], [`script`] | Local key derivation; addresses and how they are spent. |
//! | [`reader`] | The Bitcoin canister's API. |
//! | [`build`] | Coin selection, fees and relay policy. No I/O. |
//! | [`signer`] | Threshold signatures. |
//! | [`Wallet`], [`Account`] | Durable payments, deposits and alarms. |
//!
//! # Features
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `descriptors` | [`Policy::Descriptor`] accounts. |
//! | `psbt` | The `psbt` module, `Account::psbt` and `Account::sign_psbt`. |
//! | `bip322` | The `bip322` module and `Account::sign_message`. |
//! | `testing` | The `testing` module: an in-memory IC for native tests. |

mod address;
#[cfg(feature = "bip322")]
pub mod bip322;
pub mod build;
mod canister;
mod config;
mod error;
pub mod keys;
mod network;
#[cfg(feature = "psbt")]
pub mod psbt;
pub mod reader;
pub mod runtime;
pub mod script;
pub mod signer;
mod stored;
#[cfg(feature = "testing")]
pub mod testing;
#[cfg(test)]
mod vectors;
mod wallet;

pub use address::parse_address;
pub use bitcoin;
pub use bitcoin::{Address, Amount, FeeRate, OutPoint, Txid};
pub use build::Spend;
pub use canister::{accept_prepayment, controllers_only, small_arguments_only, stable_memory, start, wallet};
pub use config::Config;
pub use error::{Error, Result};
pub use ic_stable_structures;
pub use network::Network;
pub use script::Policy;
#[doc(hidden)]
pub use stored::{decode_stored, encode_stored};
pub use wallet::{
    Account, Allowance, Balance, Coin, CoinState, Deposit, Event, History, Payment, PaymentState, Payout, Quote,
    Suspension, Wallet,
};
