//! The wallet's Candid types.

use candid::CandidType;
pub use mooring_sdk::{Balance, Coin, CoinState, History, Network, Payment, PaymentState, Payout, Quote, Suspension};
use serde::Deserialize;

/// The argument of both install and upgrade. An upgrade that changes the network or the key name is refused.
#[derive(CandidType, Clone, Debug, Deserialize)]
pub struct Init {
    /// The Bitcoin network.
    pub network: Network,
    /// The threshold key: `key_1` in production.
    pub key_name: String,
    /// The confirmations after which a deposit can be spent. Default: 6, and 1 on regtest.
    pub confirmations: Option<u32>,
    /// The pages of 1,000 coins after which an address cannot be read. Raise it after a flood of coins. Default: 200.
    pub page_limit: Option<u32>,
    /// The cycles a day that the timer may spend on reading one address. Default: a trillion, and no bound on regtest.
    pub reads_per_day: Option<u128>,
}

/// One of a user's three addresses. Each has its own coins.
#[derive(CandidType, Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
pub enum Kind {
    /// Legacy, signed with threshold ECDSA.
    P2pkh,
    /// Native segwit, signed with threshold ECDSA.
    P2wpkh,
    /// Taproot, signed with threshold Schnorr.
    P2tr,
}

/// Somebody to pay.
#[derive(CandidType, Clone, Debug, Deserialize)]
pub struct Recipient {
    /// An address or a `bitcoin:` URI.
    pub address: String,
    /// In satoshis.
    pub amount: u64,
}

/// What to pay.
#[derive(CandidType, Clone, Debug, Deserialize)]
pub struct Transfer {
    /// Whose coins to spend.
    pub from: Kind,
    /// At most 2,000 recipients. The fee comes on top.
    pub to: Vec<Recipient>,
    /// In millisatoshis per virtual byte. Default: the median of recent blocks, bumped if need be.
    pub fee_rate: Option<u64>,
}

/// One page of coins.
#[derive(CandidType, Clone, Debug, Deserialize)]
pub struct Coins {
    /// At most 1,000 coins.
    pub coins: Vec<Coin>,
    /// How many there are in all.
    pub count: u32,
}

/// Why a call was refused.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub enum Error {
    /// Only a controller may call this method.
    NotController,
    /// Only a user whom a controller has allowed may call this method.
    NotAllowed,
    /// The SDK refused or failed.
    Bitcoin(mooring_sdk::Error),
}

impl From<mooring_sdk::Error> for Error {
    fn from(error: mooring_sdk::Error) -> Self {
        Self::Bitcoin(error)
    }
}

/// What every method returns.
pub type Result<T, E = Error> = std::result::Result<T, E>;
