//! Valid headers on demand.

use bitcoin::{TxMerkleNode, block::Header, hashes::Hash};
use mooring_chain::{Params, Timestamp, Tip};

/// A clock after every header in these tests.
pub const LATER: Timestamp = Timestamp::from_secs(4_000_000_000);

/// A header with proof of work and the required target, `gap` seconds after `parent`. `salt` tells siblings apart.
pub fn header(parent: &Tip, gap: i64, salt: u32, params: &Params) -> Header {
    let time = (parent.time().to_secs() as i64 + gap) as u32;
    let mut header = Header {
        prev_blockhash: parent.hash(),
        merkle_root: TxMerkleNode::hash(&salt.to_le_bytes()),
        time,
        bits: parent.required_bits(time, params),
        ..params.genesis
    };
    while header.validate_pow(header.target()).is_err() {
        header.nonce += 1;
    }
    header
}

pub fn mine(parent: &Tip, gap: i64, salt: u32, params: &Params) -> Tip {
    parent.extend(&header(parent, gap, salt, params), params, LATER).expect("a mined header is valid")
}
