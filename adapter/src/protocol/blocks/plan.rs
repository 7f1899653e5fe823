//! The blocks worth fetching.

use super::successors::Holdings;
use crate::protocol::HeaderTree;
use mooring_chain::{Height, NodeId};
use std::collections::{HashMap, HashSet, VecDeque};

const MAX_FORK_BLOCKS: usize = 1000;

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
    /// Looks up to `window` blocks ahead on each branch.
    pub fn new(holdings: &Holdings, tips: impl Iterator<Item = NodeId>, window: usize, tree: &HeaderTree) -> Self {
        let (held, frontier) = frontier(holdings, tree);
        let highest = held.iter().map(|&id| tree[id].height().to_u32()).max().unwrap_or_default();
        let branch_to = |tip: NodeId, window: usize| {
            if !tree.leads_to(holdings.anchor, tip) {
                return Vec::new();
            }
            let top = tree.ancestor(tip, Height::new(highest.saturating_add(window as u32)));
            let mut branch: Vec<_> = tree.ancestors(top).take_while(|id| !held.contains(id)).collect();
            branch.reverse();
            branch.truncate(window);
            branch
        };
        let mut plan = Self { next_on_best: branch_to(tree.best(), 1).pop(), ..Self::default() };
        for tip in tips {
            plan.branches.entry(tip).or_insert_with(|| {
                let branch = branch_to(tip, window);
                plan.wanted.extend((0..).zip(&branch).map(|(distance, &id)| (id, Want { distance, claimed: true })));
                branch
            });
        }
        let mut queue: VecDeque<_> = plan.next_on_best.into_iter().map(|id| (id, 0)).collect();
        queue.extend(frontier.into_iter().filter(|&id| Some(id) != plan.next_on_best).map(|id| (id, 0)));
        while let Some((id, distance)) = queue.pop_front().filter(|_| plan.nearest.len() < MAX_FORK_BLOCKS) {
            plan.nearest.push(id);
            plan.wanted.entry(id).or_insert(Want { distance, claimed: false });
            if distance + 1 < window {
                queue.extend(tree.children(id).map(|child| (child, distance + 1)));
            }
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
