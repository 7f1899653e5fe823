//! Plays the Bitcoin canister's part.

use bitcoin::{BlockHash, Network, block::Header, consensus::deserialize, constants::genesis_block};
use std::collections::HashSet;

/// Collects blocks, and insists that each reply is one that the canister could use.
pub struct Follower {
    pub anchor: BlockHash,
    pub processed: Vec<BlockHash>,
    /// Whether the anchor moves to the newest block after each reply, which suits a chain without forks.
    pub advances: bool,
    held: HashSet<BlockHash>,
}

impl Follower {
    pub fn new(network: Network) -> Self {
        Self::at(genesis_block(network).block_hash())
    }

    pub fn at(anchor: BlockHash) -> Self {
        Self { anchor, processed: Vec::new(), advances: false, held: HashSet::from([anchor]) }
    }

    pub fn advancing(self) -> Self {
        Self { advances: true, ..self }
    }

    pub fn has(&self, block: BlockHash) -> bool {
        self.held.contains(&block)
    }

    pub fn take(&mut self, blocks: &[impl AsRef<[u8]>]) {
        let bytes: usize = blocks.iter().map(|block| block.as_ref().len()).sum();
        assert!(blocks.len() == 1 || bytes <= 2_000_000, "the replica cannot page {} blocks", blocks.len());
        for block in blocks {
            let header = header_of(block.as_ref());
            assert!(self.has(header.prev_blockhash), "an orphan was served");
            assert!(self.held.insert(header.block_hash()), "a block was served twice");
            self.processed.push(header.block_hash());
        }
        if self.advances {
            self.anchor = self.processed.drain(..).next_back().unwrap_or(self.anchor);
        }
    }
}

pub fn header_of(block: &[u8]) -> Header {
    deserialize(&block[..Header::SIZE]).unwrap()
}
