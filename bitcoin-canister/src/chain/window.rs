//! The anchor and the tree of unstable blocks above it.

use std::{cmp::Reverse, collections::BTreeSet};

use bitcoin::{block::Header, consensus};
use mooring_chain::{BlockTree, Height, NodeId, Params, Timestamp, Tip, Work, WorkStability};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::deep_forks::StoredTip;
use crate::utxos::{MAX_BRANCHES, Runs, Serial, View};

/// The most headers without an applied block that the window keeps. Those that lead to the most work stay.
pub const MAX_BARE_HEADERS: usize = 10_000;

#[derive(Clone, Debug)]
pub struct Block {
    pub header: Header,
    pub tip: Tip,
    pub body: Body,
}

/// What the canister has of a block besides its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    /// Nothing yet.
    Announced,
    /// It came, and was let go because too many branches were applied. It is asked for again if its branch leads.
    Shelved,
    /// Its coins are in the store, like those of all its ancestors.
    Applied(Applied),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applied {
    pub serial: Serial,
    /// The size of the UTXO set with this block as the tip.
    pub utxo_count: u64,
    pub has_fee_rates: bool,
}

impl Block {
    pub fn applied(&self) -> Option<Applied> {
        if let Body::Applied(applied) = self.body { Some(applied) } else { None }
    }

    pub fn is_applied(&self) -> bool {
        self.applied().is_some()
    }
}

/// The stored form of a window: its blocks in the order of arrival.
#[derive(Serialize, Deserialize)]
pub struct SavedWindow {
    anchor: StoredTip,
    blocks: Vec<(ByteBuf, Body)>,
}

pub struct Window {
    tree: BlockTree<Block>,
    best: NodeId,
}

impl Window {
    pub fn genesis(params: &Params) -> Self {
        let body = Body::Applied(Applied { serial: Serial::GENESIS, utxo_count: 0, has_fee_rates: false });
        Self::new(Block { header: params.genesis, tip: Tip::genesis(params), body })
    }

    fn new(anchor: Block) -> Self {
        let tip = anchor.tip;
        let tree = BlockTree::new(&tip, anchor);
        Self { best: tree.root(), tree }
    }

    pub fn save(&self) -> SavedWindow {
        let blocks = self.tree.ids().map(|id| (consensus::serialize(&self[id].header).into(), self[id].body)).collect();
        SavedWindow { anchor: StoredTip(self.anchor().tip), blocks }
    }

    pub fn restore(saved: &SavedWindow, params: &Params) -> Option<Self> {
        let ((header, body), others) = saved.blocks.split_first()?;
        let tip = saved.anchor.0;
        let mut window = Self::new(Block { header: consensus::deserialize(header).ok()?, tip, body: *body });
        for (header, body) in others {
            let header: Header = consensus::deserialize(header).ok()?;
            let parent = window.tree.find(&header.prev_blockhash)?;
            let tip = window[parent].tip.extend(&header, params, Timestamp::from_secs(header.time.into())).ok()?;
            let id = window.announce(parent, header, tip);
            window.set_body(id, *body);
        }
        Some(window)
    }

    pub fn tree(&self) -> &BlockTree<Block> {
        &self.tree
    }

    pub fn anchor(&self) -> &Block {
        &self[self.tree.root()]
    }

    /// The applied block with most work behind it. Of equals, the one applied first.
    pub fn best(&self) -> NodeId {
        self.best
    }

    /// The block with most work behind it, applied or not. Of equals, the best block or else the one known first.
    pub fn heaviest(&self) -> NodeId {
        let heavier = |a: NodeId, b: NodeId| if self.tree[b].chain_work() > self.tree[a].chain_work() { b } else { a };
        self.tree.ids().fold(self.best, heavier)
    }

    /// The block must be applied.
    pub fn applied(&self, id: NodeId) -> Applied {
        self[id].applied().expect("the block is applied")
    }

    /// The blocks above the anchor up to `tip`, lowest first.
    pub fn branch(&self, tip: NodeId) -> Vec<NodeId> {
        let mut branch: Vec<_> = self.tree.ancestors(tip).collect();
        branch.pop();
        branch.reverse();
        branch
    }

    /// The chain that ends at an applied block.
    pub fn view<'a>(&self, stable: &'a Runs, tip: NodeId) -> View<'a> {
        let unstable = self.branch(tip).into_iter().map(|id| (self.applied(id).serial, self.tree[id].height()));
        View::new(stable, self.applied(self.tree.root()).serial, unstable)
    }

    /// The applied blocks of all branches.
    pub fn live<'a>(&self, stable: &'a Runs) -> View<'a> {
        let applied = |id| Some((self[id].applied()?.serial, self.tree[id].height()));
        let mut unstable: Vec<_> = self.tree.ids().skip(1).filter_map(applied).collect();
        unstable.sort_unstable_by_key(|(serial, _)| *serial);
        View::new(stable, self.applied(self.tree.root()).serial, unstable)
    }

    /// The greatest height of any header, and of any block that has come.
    pub fn known_and_held_heights(&self) -> (Height, Height) {
        self.tree.ids().fold(Default::default(), |(known, held), id| {
            let height = self.tree[id].height();
            (height.max(known), if self[id].body == Body::Announced { held } else { height.max(held) })
        })
    }

    pub fn announce(&mut self, parent: NodeId, header: Header, tip: Tip) -> NodeId {
        self.tree.insert(parent, &tip, Block { header, tip, body: Body::Announced })
    }

    pub fn set_body(&mut self, id: NodeId, body: Body) {
        self.tree[id].data.body = body;
        let rank = |id: NodeId| self[id].applied().map(|applied| (self.tree[id].chain_work(), Reverse(applied.serial)));
        if rank(id) > rank(self.best) {
            self.best = id;
        }
    }

    /// Forgets a block that is not applied, with its descendants.
    pub fn forget(&mut self, block: NodeId) {
        self.restructure(|tree| tree.retain(|id, _| id != block));
    }

    /// Whether a block with an applied parent may be applied too. If it would start one branch too many, it may only
    /// if it leads to more work than the best tip has, and the weakest branch is shelved for it.
    pub fn make_room_for(&mut self, block: NodeId, parent: NodeId) -> bool {
        let applied_children = |id| self.tree.children(id).filter(|&child| self[child].is_applied()).count();
        if applied_children(parent) == 0 {
            return true;
        }
        let tips: Vec<_> = self.tree.ids().filter(|&id| self[id].is_applied() && applied_children(id) == 0).collect();
        if tips.len() < MAX_BRANCHES {
            return true;
        }
        let prospects = self.prospects();
        let may_lead = |id: NodeId| prospects[id.index()] > self.tree[self.best].chain_work();
        if !may_lead(block) {
            return false;
        }
        let others = tips.into_iter().filter(|&tip| tip != self.best);
        let weakest = others.min_by_key(|&tip| (may_lead(tip), self.tree[tip].chain_work())).expect("many tips");
        let only_its_own = |&id: &NodeId| id == weakest || (id != parent && applied_children(id) == 1);
        for id in self.tree.ancestors(weakest).take_while(only_its_own).collect::<Vec<_>>() {
            self.set_body(id, Body::Shelved);
        }
        true
    }

    /// Asks again for shelved blocks whose branch now leads, and keeps the number of bare headers within its limit.
    pub fn tidy(&mut self) {
        // Only one branch, or too many leading ones would shelve each other in turn for ever.
        let leading = self.tree.ancestors(self.heaviest()).take_while(|&id| !self[id].is_applied());
        for id in leading.collect::<Vec<_>>() {
            self.set_body(id, Body::Announced);
        }
        let mut bare: Vec<_> = self.tree.ids().filter(|&id| !self[id].is_applied()).collect();
        if bare.len() > MAX_BARE_HEADERS {
            let prospects = self.prospects();
            // A parent ranks before its children, so what stays is connected.
            let rank = |id: NodeId| (Reverse(prospects[id.index()]), id);
            let first_dropped = rank(*bare.select_nth_unstable_by_key(MAX_BARE_HEADERS, |&id| rank(id)).1);
            self.restructure(|tree| tree.retain(|id, node| node.data.is_applied() || rank(id) < first_dropped));
        }
    }

    /// The blocks that can become the anchor in turn: those that are `delta`-stable by work, and those that lie at
    /// least `max_depth` deep on the best chain.
    pub fn stable_blocks(&self, delta: u32, max_depth: Option<u32>) -> Vec<NodeId> {
        let stability = WorkStability::measure(&self.tree, Block::is_applied);
        let (mut branch, mut anchor_work) = (self.branch(self.best), self.anchor().tip.work());
        let depths = (1..=branch.len() as u32).rev();
        let stable = branch.iter().zip(depths).take_while(|&(&id, depth)| {
            let reference = std::mem::replace(&mut anchor_work, self[id].tip.work());
            stability.is_stable(id, delta, reference) || max_depth.is_some_and(|max| depth >= max)
        });
        branch.truncate(stable.count());
        branch
    }

    /// Moves the anchor up the best chain. Returns the blocks of the branches that this cuts off, parents first.
    pub fn advance_anchor(&mut self, anchor: NodeId) -> Vec<Block> {
        let stable: BTreeSet<_> = self.tree.ancestors(anchor).map(|id| self.tree[id].hash()).collect();
        let removed = self.restructure(|tree| tree.reroot(anchor));
        removed.into_iter().filter(|node| !stable.contains(&node.hash())).map(|node| node.data).collect()
    }

    /// For each block, the most work of any known chain through it.
    fn prospects(&self) -> Vec<Work> {
        let mut prospects: Vec<_> = self.tree.ids().map(|id| self.tree[id].chain_work()).collect();
        for (id, parent) in self.tree.ids().rev().filter_map(|id| Some((id, self.tree[id].parent()?))) {
            prospects[parent.index()] = prospects[parent.index()].max(prospects[id.index()]);
        }
        prospects
    }

    /// Removes blocks other than the best, which changes all ids.
    fn restructure<T>(&mut self, change: impl FnOnce(&mut BlockTree<Block>) -> T) -> T {
        let best = self.tree[self.best].hash();
        let removed = change(&mut self.tree);
        self.best = self.tree.find(&best).expect("the best block stays");
        removed
    }
}

impl std::ops::Index<NodeId> for Window {
    type Output = Block;

    fn index(&self, id: NodeId) -> &Block {
        &self.tree[id].data
    }
}
