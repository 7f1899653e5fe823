//! The Candid types: the management canister's towards the Bitcoin canister, and our own towards the devnet.

use candid::{CandidType, Deserialize, Principal};
use serde_bytes::ByteBuf;

/// The install argument.
#[derive(CandidType, Deserialize, Clone, Debug)]
pub struct Init {
    /// The only canister that may ask for blocks and send transactions.
    pub bitcoin_canister: Principal,
    /// Who may post replies and take transactions.
    pub posters: Vec<Principal>,
}

/// What the Bitcoin canister holds. Its `network` field is not read: a relay serves one network.
#[derive(CandidType, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The hash of the newest stable block.
    pub anchor: ByteBuf,
    /// The hashes of the blocks above it.
    pub processed_block_hashes: Vec<ByteBuf>,
}

/// The argument of `bitcoin_get_successors`.
#[derive(CandidType, Deserialize, Clone, Debug)]
pub enum SuccessorsRequest {
    /// Asks for blocks.
    #[serde(rename = "initial")]
    Initial(Request),
    /// Asks for a further page of the last reply, counting from 0.
    #[serde(rename = "follow_up")]
    FollowUp(u8),
}

/// The result of `bitcoin_get_successors`.
#[derive(CandidType, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum SuccessorsResponse {
    /// A reply that fits in one page.
    #[serde(rename = "complete")]
    Complete {
        /// Whole blocks, parents first.
        blocks: Vec<ByteBuf>,
        /// Upcoming headers.
        next: Vec<ByteBuf>,
    },
    /// The first page of a reply that holds one large block.
    #[serde(rename = "partial")]
    Partial {
        /// The start of the block.
        partial_block: ByteBuf,
        /// Upcoming headers.
        next: Vec<ByteBuf>,
        /// The pages still to ask for.
        remaining_follow_ups: u8,
    },
    /// A further piece of that block.
    #[serde(rename = "follow_up")]
    FollowUp(ByteBuf),
}

/// The argument of `bitcoin_send_transaction_internal`, less its `network`.
#[derive(CandidType, Deserialize, Clone, Debug)]
pub struct SendTransaction {
    /// The transaction in consensus encoding.
    pub transaction: ByteBuf,
}

/// Names a request. It changes when the request does, so that a late reply is never given to another.
pub type Ticket = u64;

/// What waits to be carried.
#[derive(CandidType, Deserialize, Clone, Debug, Default)]
pub struct Pending {
    /// The Bitcoin canister's last request.
    pub request: Option<Request>,
    /// What to post its reply under.
    pub ticket: Ticket,
    /// Whether a reply to it is posted and not collected yet.
    pub answered: bool,
    /// How many requests there have been, repeated ones included.
    pub polls: u64,
    /// How many transactions wait for `take_transactions`.
    pub transactions: u32,
}
