//! The tree of known blocks above a root.

use crate::{Height, Tip, Work};
use bitcoin::{BlockHash, hashes::Hash};
use hashbrown::HashTable;
use std::{collections::VecDeque, iter, ops};

const NONE: u32 = u32::MAX;

/// A block's place in a [`BlockTree`]. Ids order by arrival, and hold until the tree is pruned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u32);

impl NodeId {
    /// The position in arrival order, below [`BlockTree::len`]. For tables kept beside the tree.
    pub fn index(self) -> usize {
        self.0 as usize
    }

    fn from_link(link: u32) -> Option<Self> {
        (link != NONE).then_some(Self(link))
    }
}

/// One block of a [`BlockTree`].
#[derive(Clone, Debug)]
pub struct Node<T> {
    hash: BlockHash,
    chain_work: Work,
    height: Height,
    parent: u32,
    first_child: u32,
    next_sibling: u32,
    /// What the tree's owner keeps with the block.
    pub data: T,
}

impl<T> Node<T> {
    fn new(tip: &Tip, data: T) -> Self {
        let (hash, chain_work, height) = (tip.hash(), tip.chain_work(), tip.height());
        Self { hash, chain_work, height, parent: NONE, first_child: NONE, next_sibling: NONE, data }
    }

    /// The block's hash.
    pub fn hash(&self) -> BlockHash {
        self.hash
    }

    /// The block's height.
    pub fn height(&self) -> Height {
        self.height
    }

    /// The work of the block and all its ancestors, those below the root too.
    pub fn chain_work(&self) -> Work {
        self.chain_work
    }

    /// The block's parent; `None` for the root.
    pub fn parent(&self) -> Option<NodeId> {
        NodeId::from_link(self.parent)
    }
}

/// Every known branch above a root, with a `T` for each block.
///
/// Blocks lie in one array in arrival order, so parents precede children and nothing recurses, however deep the tree.
#[derive(Clone, Debug)]
pub struct BlockTree<T> {
    nodes: Vec<Node<T>>,
    by_hash: HashTable<u32>,
    root_work: Work,
}

#[allow(clippy::len_without_is_empty, reason = "a tree always has its root")]
impl<T> BlockTree<T> {
    /// A tree that holds only `root`.
    pub fn new(root: &Tip, data: T) -> Self {
        let mut tree = Self { nodes: Vec::new(), by_hash: HashTable::new(), root_work: root.work() };
        tree.push(None, Node::new(root, data));
        tree
    }

    /// Adds the block at `tip` above `parent`. If the tree has it already, returns its id and drops `data`.
    ///
    /// # Panics
    ///
    /// If `tip` is not one block above `parent`.
    pub fn insert(&mut self, parent: NodeId, tip: &Tip, data: T) -> NodeId {
        assert_eq!(tip.height(), self[parent].height.next(), "a block lies one above its parent");
        // Most blocks are their parent's first child, and so need no look-up, which in a large tree misses the cache.
        let known = self.children(parent).next().and_then(|_| self.find(&tip.hash()));
        known.unwrap_or_else(|| self.push(Some(parent), Node::new(tip, data)))
    }

    /// Makes room for `additional` blocks. Otherwise the index grows in steps, each of which visits every block.
    pub fn reserve(&mut self, additional: usize) {
        self.nodes.reserve(additional);
        let nodes = &self.nodes;
        self.by_hash.reserve(additional, |&id| bucket(&nodes[id as usize].hash));
    }

    /// The block that all others descend from.
    pub fn root(&self) -> NodeId {
        NodeId(0)
    }

    /// The number of blocks, the root included.
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// The block with this hash.
    pub fn find(&self, hash: &BlockHash) -> Option<NodeId> {
        self.by_hash.find(bucket(hash), |&id| self.nodes[id as usize].hash == *hash).map(|&id| NodeId(id))
    }

    /// The work of one block alone.
    pub fn work(&self, id: NodeId) -> Work {
        self[id].parent().map_or(self.root_work, |parent| self[id].chain_work - self[parent].chain_work)
    }

    /// All blocks in arrival order.
    pub fn ids(&self) -> impl DoubleEndedIterator<Item = NodeId> + use<T> {
        (0..self.nodes.len() as u32).map(NodeId)
    }

    /// The children of a block, in arrival order.
    pub fn children(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        iter::successors(NodeId::from_link(self[id].first_child), |&child| NodeId::from_link(self[child].next_sibling))
    }

    /// A block, its parent, and so on down to the root.
    pub fn ancestors(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        iter::successors(Some(id), |&id| self[id].parent())
    }

    /// A block and its descendants, lowest first. Lazy, so taking a few is cheap in a large tree.
    pub fn breadth_first(&self, from: NodeId) -> impl Iterator<Item = NodeId> {
        let mut queue = VecDeque::from([from]);
        iter::from_fn(move || queue.pop_front().inspect(|&id| queue.extend(self.children(id))))
    }

    /// Of the blocks that `counts` accepts, the one with most work behind it; of equals, the first to arrive.
    /// The root always counts.
    pub fn best_tip(&self, counts: impl Fn(&T) -> bool) -> NodeId {
        let candidates = self.ids().filter(|&id| counts(&self[id].data));
        candidates.fold(self.root(), |best, id| if self[id].chain_work > self[best].chain_work { id } else { best })
    }

    /// Makes `root` the root and returns the blocks that do not descend from it. Ids change; their order does not.
    pub fn reroot(&mut self, root: NodeId) -> Vec<Node<T>> {
        self.rebuild(root, |_, _| true)
    }

    /// Removes and returns the blocks that `keep` refuses, with their descendants. The root stays. Ids change; their
    /// order does not.
    pub fn retain(&mut self, keep: impl FnMut(NodeId, &Node<T>) -> bool) -> Vec<Node<T>> {
        self.rebuild(self.root(), keep)
    }

    fn rebuild(&mut self, root: NodeId, mut keep: impl FnMut(NodeId, &Node<T>) -> bool) -> Vec<Node<T>> {
        self.root_work = self.work(root);
        self.by_hash.clear();
        let capacity = self.len() - root.index();
        let old = std::mem::replace(&mut self.nodes, Vec::with_capacity(capacity));
        let mut new_ids: Vec<Option<NodeId>> = Vec::with_capacity(old.len());
        let mut removed = Vec::new();
        for (id, node) in (0..).map(NodeId).zip(old) {
            let parent = node.parent().and_then(|parent| new_ids[parent.index()]);
            if id == root || (parent.is_some() && keep(id, &node)) {
                new_ids.push(Some(self.push(parent, node)));
            } else {
                new_ids.push(None);
                removed.push(node);
            }
        }
        removed
    }

    fn push(&mut self, parent: Option<NodeId>, node: Node<T>) -> NodeId {
        let id = self.nodes.len() as u32;
        if let Some(parent) = parent {
            match self.children(parent).last() {
                Some(sibling) => self[sibling].next_sibling = id,
                None => self[parent].first_child = id,
            }
        }
        let nodes = &self.nodes;
        self.by_hash.insert_unique(bucket(&node.hash), id, |&id| bucket(&nodes[id as usize].hash));
        let parent = parent.map_or(NONE, |parent| parent.0);
        self.nodes.push(Node { parent, first_child: NONE, next_sibling: NONE, ..node });
        NodeId(id)
    }
}

impl<T> ops::Index<NodeId> for BlockTree<T> {
    type Output = Node<T>;

    fn index(&self, id: NodeId) -> &Node<T> {
        &self.nodes[id.index()]
    }
}

impl<T> ops::IndexMut<NodeId> for BlockTree<T> {
    fn index_mut(&mut self, id: NodeId) -> &mut Node<T> {
        &mut self.nodes[id.index()]
    }
}

/// A block hash's low bytes are uniform, and every try at choosing them costs a whole proof of work.
fn bucket(hash: &BlockHash) -> u64 {
    u64::from_le_bytes(*hash.as_byte_array().first_chunk().expect("a hash has 32 bytes"))
}
