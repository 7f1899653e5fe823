//! Every valid header, on every fork.

use bitcoin::{
    BlockHash, CompactTarget, Network, TxMerkleNode,
    block::{Header, Version},
    hashes::Hash,
};
use mooring_chain::{BlockTree, HashedHeader, HeaderError, Height, Node, NodeId, Params, Timestamp, Tip, Work};
use std::ops;

/// A stranger's branch must have as much work as the best chain had this many blocks ago.
const MAX_FORK_LAG: u32 = 2016;
/// Growing the index of a million headers takes about as long as the replica waits for a reply. So a tree that turns
/// out to be large gets room for decades of mainnet at once. What is not used stays untouched.
const LARGE: usize = 10_000;
const ROOM_FOR_LARGE: usize = 1_800_000;

/// A header without its parent's hash, which the tree has already.
pub struct Stored {
    version: Version,
    merkle_root: TxMerkleNode,
    time: u32,
    bits: CompactTarget,
    nonce: u32,
}

impl From<&Header> for Stored {
    fn from(&Header { version, merkle_root, time, bits, nonce, .. }: &Header) -> Self {
        Self { version, merkle_root, time, bits, nonce }
    }
}

pub struct HeaderTree {
    params: Params,
    tree: BlockTree<Stored>,
    /// For each header an ancestor, spaced as a skew-binary list, so that any ancestor is O(log n) steps away.
    jumps: Vec<NodeId>,
    /// The header with most work. It guides what we ask for, never what we keep or serve.
    best: NodeId,
    /// The last one added, which the next usually follows.
    newest: (NodeId, Tip),
    min_chain_work: Work,
}

impl HeaderTree {
    pub fn new(network: Network, min_chain_work: Work) -> Self {
        let params = Params::of(network);
        let genesis = Tip::genesis(&params);
        let tree = BlockTree::new(&genesis, Stored::from(&params.genesis));
        let root = tree.root();
        Self { params, tree, jumps: vec![root], best: root, newest: (root, genesis), min_chain_work }
    }

    pub fn len(&self) -> usize {
        self.tree.len()
    }

    pub fn best(&self) -> NodeId {
        self.best
    }

    pub fn find(&self, hash: &BlockHash) -> Option<NodeId> {
        self.tree.find(hash)
    }

    /// The child of `parent` with this hash. It is mostly the first, which is found without the index's cache misses.
    pub fn child(&self, parent: NodeId, hash: &BlockHash) -> Option<NodeId> {
        let first = self.children(parent).next()?;
        if self[first].hash() == *hash {
            Some(first)
        } else {
            self.find(hash).filter(|&id| self[id].parent() == Some(parent))
        }
    }

    pub fn children(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        self.tree.children(id)
    }

    pub fn ancestors(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        self.tree.ancestors(id)
    }

    pub fn header(&self, id: NodeId) -> Header {
        let Stored { version, merkle_root, time, bits, nonce } = self[id].data;
        let prev_blockhash = self[id].parent().map_or(BlockHash::all_zeros(), |parent| self[parent].hash());
        Header { version, prev_blockhash, merkle_root, time, bits, nonce }
    }

    /// The ancestor at `height`, or `id` itself if it lies no higher.
    pub fn ancestor(&self, mut id: NodeId, height: Height) -> NodeId {
        while let Some(parent) = self[id].parent().filter(|_| self[id].height() > height) {
            let jump = self.jumps[id.index()];
            id = if self[jump].height() >= height { jump } else { parent };
        }
        id
    }

    /// Whether `block` is `tip` or an ancestor of it.
    pub fn leads_to(&self, block: NodeId, tip: NodeId) -> bool {
        self.ancestor(tip, self[block].height()) == block
    }

    /// `id`, its nine nearest ancestors, and then ever sparser ones down to genesis.
    pub fn locator(&self, mut id: NodeId) -> Vec<NodeId> {
        let (mut ids, mut step) = (vec![id], 1u32);
        while id != self.tree.root() {
            if ids.len() >= 10 {
                step = step.saturating_mul(2);
            }
            id = self.ancestor(id, Height::new(self[id].height().to_u32().saturating_sub(step)));
            ids.push(id);
        }
        ids
    }

    /// Whether the minimum-work rule is in force. It is not where work is free.
    pub fn demands_work(&self) -> bool {
        self.min_chain_work > Work::ZERO
    }

    /// The work that a stranger's branch must reach to be kept.
    pub fn required_work(&self) -> Work {
        if !self.demands_work() {
            return Work::ZERO;
        }
        let height = Height::new(self[self.best].height().to_u32().saturating_sub(MAX_FORK_LAG));
        self.min_chain_work.max(self[self.ancestor(self.best, height)].chain_work())
    }

    pub fn tip_at(&self, id: NodeId) -> Tip {
        if id == self.newest.0 {
            return self.newest.1;
        }
        let headers = self.ancestors(id).map(|id| self.header(id));
        Tip::from_ancestors(self[id].height(), self[id].chain_work(), headers, &self.params)
            .expect("the tree reaches back to genesis")
    }

    /// Checks `headers` as a branch above `from`. Returns a tip for each that is valid, and what stopped the rest.
    pub fn check(&self, from: &Tip, headers: &[HashedHeader], now: Timestamp) -> (Vec<Tip>, Option<HeaderError>) {
        let mut tips = Vec::with_capacity(headers.len());
        for header in headers {
            match tips.last().unwrap_or(from).extend_hashed(header, &self.params, now) {
                Ok(tip) => tips.push(tip),
                Err(error) => return (tips, Some(error)),
            }
        }
        (tips, None)
    }

    /// Adds a branch that [`HeaderTree::check`] passed. Returns its end, and the headers that were new.
    pub fn insert(&mut self, parent: NodeId, headers: &[HashedHeader], tips: &[Tip]) -> (NodeId, Vec<Header>) {
        let known = self.len();
        let end = headers.iter().zip(tips).fold(parent, |parent, (header, tip)| self.insert_one(parent, header, tip));
        let added = self.len() - known;
        (end, headers[tips.len() - added..tips.len()].iter().map(|header| **header).collect())
    }

    /// Adds a header that an earlier run accepted, whatever the clock says now.
    pub fn restore(&mut self, header: &Header) -> bool {
        let Some(parent) = self.find(&header.prev_blockhash) else { return false };
        let tip = self.tip_at(parent).extend(header, &self.params, Timestamp::from_secs(u64::MAX));
        tip.map(|tip| self.insert_one(parent, header, &tip)).is_ok()
    }

    fn insert_one(&mut self, parent: NodeId, header: &Header, tip: &Tip) -> NodeId {
        let id = self.tree.insert(parent, tip, Stored::from(header));
        if id.index() == self.jumps.len() {
            let once = self.jumps[parent.index()];
            let twice = self.jumps[once.index()];
            let span = |upper: NodeId, lower: NodeId| self[upper].height().above(self[lower].height());
            let jump = if span(parent, once) == span(once, twice) { twice } else { parent };
            self.jumps.push(jump);
            if self.len() == LARGE {
                self.tree.reserve(ROOM_FOR_LARGE);
            }
        }
        if tip.chain_work() > self[self.best].chain_work() {
            self.best = id;
        }
        self.newest = (id, *tip);
        id
    }
}

impl ops::Index<NodeId> for HeaderTree {
    type Output = Node<Stored>;

    fn index(&self, id: NodeId) -> &Node<Stored> {
        &self.tree[id]
    }
}
