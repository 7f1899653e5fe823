//! The Candid types of the block source's two methods.

use candid::{CandidType, Deserialize};
use ic_btc_interface::Network;
use serde_bytes::ByteBuf;

/// The argument of `bitcoin_get_successors`.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub enum SuccessorsRequest {
    /// Asks for blocks that extend those that the canister has.
    #[serde(rename = "initial")]
    Initial {
        /// The canister's network.
        network: Network,
        /// The hash of the highest stable block.
        anchor: ByteBuf,
        /// The hashes of the blocks above the anchor that need not be sent.
        processed_block_hashes: Vec<ByteBuf>,
    },
    /// Asks for a further piece of a large block, counting from zero.
    #[serde(rename = "follow_up")]
    FollowUp(u8),
}

/// The result of `bitcoin_get_successors`.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub enum SuccessorsReply {
    /// Whole blocks, parents first.
    #[serde(rename = "complete")]
    Complete {
        /// The blocks in consensus encoding.
        blocks: Vec<ByteBuf>,
        /// The headers of blocks that are still to come.
        next: Vec<ByteBuf>,
    },
    /// The start of one block that does not fit in a message.
    #[serde(rename = "partial")]
    Partial {
        /// The block's first bytes.
        partial_block: ByteBuf,
        /// The headers of blocks that are still to come.
        next: Vec<ByteBuf>,
        /// How many more pieces the block has.
        remaining_follow_ups: u8,
    },
    /// A further piece of that block.
    #[serde(rename = "follow_up")]
    FollowUp(ByteBuf),
}

/// The argument of `bitcoin_send_transaction_internal`.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct OutgoingTransaction {
    /// The canister's network.
    pub network: Network,
    /// The transaction in consensus encoding.
    pub transaction: ByteBuf,
}
