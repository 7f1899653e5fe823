//! The blocks worth fetching.

use super::{cache::BlockCache, successors::Holdings};
use crate::protocol::HeaderTree;
use foldhash::{HashMap, HashSet, HashSetExt};
use mooring_chain::{Height, NodeId};
use std::collections::VecDeque;

const MIN_WINDOW: usize = 2;
const MAX_WINDOW: usize = 1000;
const MAX_FORK_BLOCKS: usize = 1000;

/// How far ahead to fetch on one branch: as far as fills half the cache.
pub struct Window<'a> {
    pub cache: &'a BlockCache,
    /// The guess at the size of a block that has not come yet.
    pub typical_size: usize,
}

impl Window<'_> {
    /// Its length if all blocks are of typical size.
    pub fn blocks(&self) -> usize {
        (self.cache.capacity() / 2 / self.typical_size).clamp(MIN_WINDOW, MAX_WINDOW)
    }

    /// The bytes up to and with `block`, if it is inside. `distance` blocks of `bytes` bytes come before it.
    fn admit(&self, block: NodeId, distance: usize, bytes: usize) -> Option<usize> {
        let bytes = bytes + self.cache.get(block).map_or(self.typical_size, |block| block.len());
        (distance < MIN_WINDOW || (distance < MAX_WINDOW && bytes <= self.cache.capacity() / 2)).then_some(bytes)
    }
}

/// Each peer's own branch has a window to itself, so no number of forks pushes an honest peer's blocks out of the plan.
#[derive(Default)]
pub struct Plan {
    /// For the tip of each peer, the next blocks on the way there, lowest first.
    branches: HashMap<NodeId, Vec<NodeId>>,
    /// The nearest missing blocks on all forks, whoever may have them.
    pub nearest: Vec<NodeId>,
    /// The first missing block on the way to the header with most work.
    pub next_on_best: Option<NodeId>,
    wanted: HashMap<NodeId, Want>,
}

#[derive(Clone, Copy)]
pub struct Want {
    /// How many missing blocks lie between it and one that the canister has.
    pub distance: usize,
    /// Whether it is on some peer's branch.
    pub claimed: bool,
}

impl Plan {
    pub fn new(holdings: &Holdings, tips: impl Iterator<Item = NodeId>, window: &Window, tree: &HeaderTree) -> Self {
        let (held, frontier) = frontier(holdings, tree);
        let highest = held.iter().map(|&id| tree[id].height().to_u32()).max().unwrap_or_default();
        // The blocks on the way to `tip` that the canister lacks, up to `reach` above the highest that it has.
        let missing = |tip: NodeId, reach: usize| {
            let top = tree.ancestor(tip, Height::new(highest + reach as u32));
            let descends = tree.leads_to(holdings.anchor, tip);
            tree.ancestors(top).take_while(|id| descends && !held.contains(id)).collect::<Vec<_>>().into_iter().rev()
        };
        let mut plan = Self { next_on_best: missing(tree.best(), 1).next(), ..Self::default() };
        for tip in tips {
            plan.branches.entry(tip).or_insert_with(|| {
                let inside = missing(tip, MAX_WINDOW).enumerate().scan(0, |bytes, (distance, id)| {
                    *bytes = window.admit(id, distance, *bytes)?;
                    plan.wanted.insert(id, Want { distance, claimed: true });
                    Some(id)
                });
                inside.collect()
            });
        }
        let others = frontier.into_iter().filter(|&id| Some(id) != plan.next_on_best);
        let mut queue: VecDeque<_> = plan.next_on_best.into_iter().chain(others).map(|id| (id, 0, 0)).collect();
        while let Some((id, distance, bytes)) = queue.pop_front().filter(|_| plan.nearest.len() < MAX_FORK_BLOCKS) {
            let Some(bytes) = window.admit(id, distance, bytes) else { continue };
            plan.nearest.push(id);
            plan.wanted.entry(id).or_insert(Want { distance, claimed: false });
            queue.extend(tree.children(id).map(|child| (child, distance + 1, bytes)));
        }
        plan
    }

    pub fn branch(&self, tip: Option<NodeId>) -> &[NodeId] {
        tip.and_then(|tip| self.branches.get(&tip)).map_or(&[], Vec::as_slice)
    }

    pub fn want(&self, id: NodeId) -> Option<Want> {
        self.wanted.get(&id).copied()
    }
}

/// The held blocks that connect to the anchor, and their children that are not held.
fn frontier(holdings: &Holdings, tree: &HeaderTree) -> (HashSet<NodeId>, Vec<NodeId>) {
    let (mut held, mut frontier) = (HashSet::with_capacity(holdings.blocks.len()), Vec::new());
    let mut queue = VecDeque::from([holdings.anchor]);
    while let Some(id) = queue.pop_front() {
        if holdings.blocks.contains(&id) {
            held.insert(id);
            queue.extend(tree.children(id));
        } else {
            frontier.push(id);
        }
    }
    // The highest forks are the ones that can still win.
    frontier.reverse();
    (held, frontier)
}
