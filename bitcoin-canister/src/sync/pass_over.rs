//! Getting past blocks that the source keeps sending and the canister keeps refusing.
//!
//! A source sends the lowest blocks that a request does not name, and on mainnet only one. So a block that the source
//! takes for sound and the canister does not would fill every reply for good. But a refused copy says nothing of the
//! block itself, which must be asked for again. So while replies bring nothing else, every other request names the
//! blocks of which one copy has come twice.

use std::collections::BTreeMap;

use bitcoin::BlockHash;

const MAX_REFUSED: usize = 1_000;

/// A block's hash and the length of its bytes.
pub type Offer = (BlockHash, usize);

#[derive(Default)]
pub struct PassOver {
    /// The new blocks of the replies since a block was last taken, and whether they came again.
    refused: BTreeMap<Offer, bool>,
    fruitless_replies: u64,
}

impl PassOver {
    /// The blocks that the next request names although the canister lacks them.
    pub fn named(&self) -> impl Iterator<Item = BlockHash> {
        let is_their_turn = self.fruitless_replies.is_multiple_of(2);
        self.refused.iter().filter(move |&(_, &came_again)| came_again && is_their_turn).map(|(&(hash, _), _)| hash)
    }

    /// Counts a reply's new blocks as refused, unless one of them is taken.
    pub fn note_reply(&mut self, new_blocks: Vec<Offer>) {
        if new_blocks.is_empty() || self.refused.len() + new_blocks.len() > MAX_REFUSED {
            return self.reset();
        }
        for offer in new_blocks {
            self.refused.entry(offer).and_modify(|came_again| *came_again = true).or_default();
        }
        self.fruitless_replies += 1;
    }

    pub fn reset(&mut self) {
        *self = Self::default();
    }
}
