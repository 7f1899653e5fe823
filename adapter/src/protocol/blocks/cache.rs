//! Checked blocks, within a budget of bytes.

use bytes::Bytes;
use foldhash::{HashMap, HashMapExt};
use mooring_chain::NodeId;
use std::collections::VecDeque;

/// What an entry costs beyond its bytes, so that tiny blocks are bounded too.
const OVERHEAD: usize = 256;

/// A block stays until its room is needed, since a second canister may be about to ask for it.
pub struct BlockCache {
    blocks: HashMap<NodeId, Bytes>,
    oldest_first: VecDeque<NodeId>,
    bytes: usize,
    capacity: usize,
}

impl BlockCache {
    pub fn new(capacity: usize) -> Self {
        Self { blocks: HashMap::new(), oldest_first: VecDeque::new(), bytes: 0, capacity }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn get(&self, id: NodeId) -> Option<&Bytes> {
        self.blocks.get(&id)
    }

    /// Adds a block, and returns those that had to go, which may include it.
    ///
    /// `distance` says how far a wanted block is from being served. Unwanted blocks go first, then the furthest, so
    /// blocks whose parents never come cannot crowd out one that could be served now.
    pub fn insert(&mut self, id: NodeId, block: Bytes, distance: impl Fn(NodeId) -> Option<usize>) -> Vec<NodeId> {
        if !self.blocks.contains_key(&id) {
            self.bytes += block.len() + OVERHEAD;
            self.blocks.insert(id, block);
            self.oldest_first.push_back(id);
        }
        let mut evicted = Vec::new();
        while self.bytes > self.capacity {
            let unwanted = self.oldest_first.iter().position(|&id| distance(id).is_none());
            let furthest = || (0..self.oldest_first.len()).max_by_key(|&at| distance(self.oldest_first[at]));
            let Some(id) = unwanted.or_else(furthest).and_then(|at| self.oldest_first.remove(at)) else { break };
            self.bytes -= self.blocks.remove(&id).map_or(0, |block| block.len() + OVERHEAD);
            evicted.push(id);
        }
        evicted
    }
}
