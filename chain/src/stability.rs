//! δ-stability: a block is δ-stable if its depth is at least δ, and at least δ more than that of every other block at
//! its height. Its stability is the largest such δ.
//!
//! A tree may hold blocks of which only the header is known. These count against a block, as rivals, but never for
//! it, so announcing headers can only make the answers more careful.

use crate::{BlockTree, NodeId, Work};

/// The stability of every block of a tree when depth counts blocks. This is what "confirmations" means here.
#[derive(Clone, Debug)]
pub struct ConfirmationStability(Vec<i128>);

impl ConfirmationStability {
    /// Measures the tree in one pass. `is_held` tells blocks from announced headers.
    pub fn measure<T>(tree: &BlockTree<T>, is_held: impl Fn(&T) -> bool) -> Self {
        Self(stabilities(tree, is_held, |_| 1))
    }

    /// A block's confirmations: negative if a rival is deeper.
    pub fn confirmations(&self, id: NodeId) -> i64 {
        self.0[id.index()] as i64
    }
}

/// The stability of every block of a tree when depth adds up work. This decides when a block is final.
#[derive(Clone, Debug)]
pub struct WorkStability(Vec<i128>);

impl WorkStability {
    /// Measures the tree in one pass. `is_held` tells blocks from announced headers.
    pub fn measure<T>(tree: &BlockTree<T>, is_held: impl Fn(&T) -> bool) -> Self {
        Self(stabilities(tree, is_held, |id| signed(tree.work(id))))
    }

    /// Whether a block is `delta`-stable in units of `reference`, the work of the anchor.
    pub fn is_stable(&self, id: NodeId, delta: u32, reference: Work) -> bool {
        self.0[id.index()] >= signed(reference * delta)
    }
}

fn signed(work: Work) -> i128 {
    work.to_u128().try_into().unwrap_or(i128::MAX)
}

/// The two greatest depths at one height, which is enough to know each block's best rival.
#[derive(Clone, Copy, Default)]
struct Podium {
    first: i128,
    second: i128,
}

impl Podium {
    fn enter(&mut self, depth: i128) {
        self.second = self.second.max(depth.min(self.first));
        self.first = self.first.max(depth);
    }

    fn best_rival_of(self, depth: i128) -> i128 {
        if depth == self.first { self.second } else { self.first }
    }
}

fn stabilities<T>(tree: &BlockTree<T>, is_held: impl Fn(&T) -> bool, cost: impl Fn(NodeId) -> i128) -> Vec<i128> {
    let level = |id: NodeId| tree[id].height().above(tree[tree.root()].height()) as usize;
    let (mut held, mut known) = (vec![0i128; tree.len()], vec![0i128; tree.len()]);
    let mut podiums = vec![Podium::default(); tree.ids().map(level).max().unwrap_or(0) + 1];
    // Children come after their parents, so each entry holds its deepest child's depth when its turn comes.
    for id in tree.ids().rev() {
        let (i, cost) = (id.index(), cost(id));
        known[i] = known[i].saturating_add(cost);
        held[i] = if is_held(&tree[id].data) { held[i].saturating_add(cost) } else { 0 };
        podiums[level(id)].enter(known[i]);
        if let Some(parent) = tree[id].parent().map(NodeId::index) {
            known[parent] = known[parent].max(known[i]);
            held[parent] = held[parent].max(held[i]);
        }
    }
    tree.ids().map(|id| held[id.index()] - podiums[level(id)].best_rival_of(known[id.index()])).collect()
}
