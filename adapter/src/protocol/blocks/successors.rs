//! The paper's Algorithm 1.

use super::cache::BlockCache;
use crate::{Config, protocol::HeaderTree};
use bitcoin::{BlockHash, block::Header};
use bytes::Bytes;
use foldhash::{HashSet, HashSetExt};
use mooring_chain::{Height, NodeId};
use std::collections::VecDeque;

/// The replica can page a longer reply only if it holds a single block.
const REPLICA_PAGE_BYTES: usize = 2_000_000;

#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub blocks: Vec<Bytes>,
    pub next: Vec<Header>,
}

pub struct ReplyLimits {
    /// No block is added once the reply has this many bytes.
    soft_bytes: usize,
    /// No second block takes the reply over this.
    hard_bytes: usize,
    blocks: usize,
    headers: usize,
}

impl ReplyLimits {
    pub fn new(config: &Config, anchor: Height) -> Self {
        let one_at_a_time = config.single_block_height.is_some_and(|height| anchor > height);
        Self {
            soft_bytes: config.max_reply_bytes,
            hard_bytes: REPLICA_PAGE_BYTES - config.max_next_headers * Header::SIZE,
            blocks: if one_at_a_time { 1 } else { config.max_reply_blocks },
            headers: config.max_next_headers,
        }
    }

    fn admit(&self, blocks: usize, bytes: usize, another: &Bytes) -> bool {
        blocks == 0 || (blocks < self.blocks && bytes < self.soft_bytes && bytes + another.len() <= self.hard_bytes)
    }
}

/// The blocks that the canister says it has.
#[derive(PartialEq, Eq)]
pub struct Holdings {
    pub anchor: NodeId,
    /// The anchor too.
    pub blocks: HashSet<NodeId>,
}

impl Holdings {
    pub fn new(anchor: NodeId, processed: &[BlockHash], tree: &HeaderTree) -> Self {
        let mut blocks = HashSet::with_capacity(processed.len() + 1);
        blocks.extend(processed.iter().filter_map(|hash| tree.find(hash)).chain([anchor]));
        Self { anchor, blocks }
    }
}

/// Walks the tree breadth-first from the anchor.
///
/// The paper stops once `next` is full, so a hundred forks without blocks would hide every block behind them. This
/// goes on, though only through blocks that the canister has or is getting, so its cost does not follow the tree's size.
pub fn successors(holdings: &Holdings, limits: &ReplyLimits, tree: &HeaderTree, cache: &BlockCache) -> Reply {
    let (mut reply, mut bytes) = (Reply::default(), 0);
    let mut queue = VecDeque::from([(holdings.anchor, true)]);
    while let Some((id, parent_is_held)) = queue.pop_front() {
        let is_held = if holdings.blocks.contains(&id) {
            true
        } else if parent_is_held
            && let Some(block) = cache.get(id).filter(|block| limits.admit(reply.blocks.len(), bytes, block))
        {
            bytes += block.len();
            reply.blocks.push(block.clone());
            true
        } else if reply.next.len() < limits.headers {
            reply.next.push(tree.header(id));
            false
        } else {
            continue;
        };
        queue.extend(tree.children(id).map(|child| (child, is_held)));
    }
    reply
}
