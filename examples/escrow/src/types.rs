//! The escrow's Candid types and limits. Amounts are in satoshis, and times in seconds since 1970.

use candid::{CandidType, Principal};
pub use mooring_sdk::{Coin, Network, Payment, PaymentState, Suspension};
use serde::Deserialize;

/// An hour, in seconds.
pub const HOUR: u64 = 3_600;
/// A day, in seconds.
pub const DAY: u64 = 24 * HOUR;
/// The lowest price of a deal.
pub const MIN_PRICE: u64 = 10_000;
/// Smaller coins are neither counted nor spent.
pub const MIN_COIN: u64 = 1_000;
/// The most coins in one payout, and so the most that can make up the price.
pub const MAX_COINS: usize = 10;
/// The payouts that opening or extending a deal pays for.
pub const PREPAID_PAYOUTS: u32 = 3;
/// The update calls of each party that opening a deal pays for.
pub const PREPAID_CALLS: u32 = 50;
/// So many of them `verify` leaves alone, so that looking at a deal costs nobody their say in it.
pub const CALLS_KEPT_FOR_DECIDING: u32 = 5;
/// The price of an update call, refused or not.
pub const CYCLES_PER_CALL: u128 = 100_000_000;
/// What reading a deal may cost in a day: two calls at each of 144 blocks, at the prices of DFINITY's Bitcoin canister.
pub const READS_PER_DAY: u128 = 150_000_000_000;
/// What a deal's hourly alarm may cost in a day.
pub const ALARMS_PER_DAY: u128 = 3_000_000_000;
/// How long an address is still watched after the decision, or after `extend`.
pub const LATE_PERIOD: u64 = 7 * DAY;
/// Whatever the clock says, a deal is decided about this many blocks before its recovery path opens.
pub const RECOVERY_MARGIN: u32 = 288;

/// The argument of both install and upgrade. An upgrade that changes the network or the key name is refused.
#[derive(CandidType, Clone, Debug, Deserialize)]
pub struct Init {
    /// The Bitcoin network.
    pub network: Network,
    /// The threshold key: `key_1` in production.
    pub key_name: String,
    /// The confirmations after which a deposit counts. Default: 6.
    pub confirmations: Option<u32>,
    /// The pages of 1,000 coins after which an address cannot be read. Raise it after a flood of coins. Default: 200.
    pub page_limit: Option<u32>,
    /// The most deals that are watched at once. Default: 500.
    pub max_open_deals: Option<u32>,
}

/// What the parties agree on. Nothing in it ever changes.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub struct Terms {
    /// Who may refund and dispute.
    pub seller: Principal,
    /// Who may rule on a dispute.
    pub arbiter: Principal,
    /// Where refunds and any excess go.
    pub buyer_address: String,
    /// Where the seller's part goes.
    pub seller_address: String,
    /// What the buyer is to deposit. The mining fee comes out of it.
    pub price: u64,
    /// When an undecided, undisputed deal is refunded: from an hour to 120 days ahead.
    pub deadline: u64,
    /// The seconds that the arbiter has to rule: from an hour to 60 days.
    pub dispute_period: u64,
    /// The seller's part of the price if the arbiter does not rule in time.
    pub fallback_to_seller: u64,
    /// An x-only public key in hex, with which the buyer can take the coins back if the canister dies.
    pub recovery_key: Option<String>,
}

/// Where a deal stands.
#[derive(CandidType, Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
pub enum State {
    /// Waiting for money, a decision or the deadline.
    Open,
    /// Waiting for the arbiter.
    Disputed {
        /// When the fallback applies.
        until: u64,
    },
    /// Final.
    Decided {
        /// Who or what decided.
        by: Decision,
        /// The seller's part, before the mining fee. All else is the buyer's.
        to_seller: u64,
    },
}

/// How a deal was decided.
#[derive(CandidType, Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
pub enum Decision {
    /// The buyer released the price.
    Release,
    /// The seller gave it back.
    Refund,
    /// The arbiter divided it.
    Ruling,
    /// Nobody acted by the deadline.
    Deadline,
    /// The arbiter did not rule in time.
    Fallback,
}

/// A deal, as of the last block that the canister read.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub struct Status {
    /// The deal's number.
    pub id: u64,
    /// Who opened it, and may release and dispute.
    pub buyer: Principal,
    /// What was agreed.
    pub terms: Terms,
    /// Where it stands.
    pub state: State,
    /// Where to deposit.
    pub address: String,
    /// The address's descriptor. Keep it: recovery needs it.
    pub descriptor: String,
    /// With a recovery key, the age in blocks at which that key can spend a coin.
    pub recovery_blocks: Option<u16>,
    /// Whether confirmed coins that no payout has taken cover the price.
    pub funded: bool,
    /// The coins at the address, with their confirmations: the 100 largest in each state.
    pub coins: Vec<Coin>,
    /// The payouts, oldest first. Each lists the seller and then the buyer.
    pub payouts: Vec<Payment>,
    /// How many more payouts are paid for.
    pub payouts_left: u32,
    /// The cycles that are left for the deal's reads, signatures and broadcasts.
    pub cycles_left: u128,
    /// Whether the canister still looks for deposits.
    pub watched: bool,
}

/// Why a call was refused. It is still paid for, and changed nothing else.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub enum Error {
    /// The caller may not call this method, or not for this deal.
    NotAllowed,
    /// No deal has this number.
    NoSuchDeal,
    /// An argument breaks the rule given.
    Invalid(String),
    /// As many deals are open as the number given.
    TooManyDeals(u32),
    /// The price has not been deposited and confirmed.
    NotFunded,
    /// The deal is in the state given, which does not allow this.
    WrongState(State),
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
