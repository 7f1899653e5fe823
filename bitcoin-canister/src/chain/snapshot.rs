//! Choosing the tip at which a request is answered.

use bitcoin::{BlockHash, block::Header};
use mooring_chain::{ConfirmationStability, Height, NodeId};

use super::Chain;
use super::window::Block;
use crate::utxos::{Allowance, Finder, Position, ScriptKey, Serial, TxidBytes, View};

/// The UTXO set as it is with one block as the tip.
pub struct Snapshot<'a> {
    chain: &'a Chain,
    view: View<'a>,
    pub hash: BlockHash,
    pub height: Height,
}

impl Snapshot<'_> {
    /// The height of a block that a lookup in this snapshot named.
    pub fn height_of(&self, block: Serial) -> Height {
        self.view.height_of(block).expect("a lookup names only blocks in view")
    }

    pub fn balance(&self, script: &ScriptKey) -> u64 {
        self.chain.stored.utxos.balance(&self.chain.pages, &self.view, script)
    }

    /// Passes a script's coins and their amounts to `found`. Returns where to go on if the allowance ran out.
    pub fn list(
        &self,
        script: &ScriptKey,
        start: Option<Position>,
        allowance: &mut Allowance,
        found: impl FnMut(Position, u64),
    ) -> Option<Position> {
        self.chain.stored.utxos.list(&self.chain.pages, &self.view, script, start, allowance, found)
    }

    pub fn finder(&self) -> Finder<'_> {
        self.chain.stored.utxos.finder(&self.chain.pages, &self.view)
    }
}

/// Where a transaction is on the best chain.
pub struct Confirmed {
    pub hash: BlockHash,
    pub height: Height,
    pub confirmations: u32,
}

impl Chain {
    pub fn best_snapshot(&self) -> Snapshot<'_> {
        self.unstable_snapshot(self.window.best())
    }

    /// `None` unless the block is applied and not below the horizon.
    pub fn snapshot_at(&self, hash: &BlockHash) -> Option<Snapshot<'_>> {
        match self.window.tree().find(hash) {
            Some(id) => self.window[id].is_applied().then(|| self.unstable_snapshot(id)),
            None => self.stable_snapshot(self.stored.archive.height_of(&self.pages, hash)?),
        }
    }

    /// The part of the best chain whose blocks all have so many confirmations.
    ///
    /// # Errors
    ///
    /// If that part ends below the horizon. The error is the most confirmations that can be asked for.
    pub fn confirmed_snapshot(&self, confirmations: u32) -> Result<Snapshot<'_>, u32> {
        let (tree, wanted) = (self.window.tree(), i64::from(confirmations));
        let stability = ConfirmationStability::measure(tree, Block::is_applied);
        let of_anchor = stability.confirmations(tree.root()) as u32;
        if confirmations <= of_anchor {
            let (branch, undisputed) = (self.window.branch(self.window.best()).into_iter(), self.undisputed_height());
            let is_confirmed = |&id: &NodeId| tree[id].height() <= undisputed && stability.confirmations(id) >= wanted;
            let tip = branch.take_while(is_confirmed).last();
            return Ok(self.unstable_snapshot(tip.unwrap_or(tree.root())));
        }
        let anchor = self.window.anchor().tip.height();
        let height = Height::new(anchor.to_u32().saturating_sub(confirmations - of_anchor));
        self.stable_snapshot(height).ok_or(of_anchor + anchor.above(self.horizon()))
    }

    /// Finds a transaction in the unstable blocks of the best chain, or in its anchor.
    pub fn find_transaction(&self, txid: &TxidBytes) -> Option<Confirmed> {
        let (snapshot, tree) = (self.best_snapshot(), self.window.tree());
        let height = snapshot.height_of(snapshot.finder().block_of(txid)?);
        let mut blocks = tree.ancestors(self.window.best()).skip_while(|&id| tree[id].height() > height).peekable();
        let hash = tree[*blocks.peek()?].hash();
        // As in a filtered request, a block has no more confirmations than any block below it.
        let stability = ConfirmationStability::measure(tree, Block::is_applied);
        let confirmations = blocks.map(|id| stability.confirmations(id)).min()?.max(0) as u32;
        let confirmations = if height <= self.undisputed_height() { confirmations } else { 0 };
        Some(Confirmed { hash, height, confirmations })
    }

    /// How far the best chain agrees with the heaviest chain of headers. Above that it is about to be undone, and
    /// has no confirmations however long it is.
    fn undisputed_height(&self) -> Height {
        let (tree, mut ours, mut theirs) = (self.window.tree(), self.window.best(), self.window.heaviest());
        while ours != theirs {
            let higher = if tree[ours].height() > tree[theirs].height() { &mut ours } else { &mut theirs };
            *higher = tree[*higher].parent().expect("all branches meet at the anchor");
        }
        tree[ours].height()
    }

    /// Up to `count` headers of the best chain from `start` on.
    pub fn headers(&self, start: Height, count: usize) -> Vec<Header> {
        let stable = self.stored.archive.headers(&self.pages, start, count).into_iter().map(|(header, _)| header);
        let unstable = self.window.branch(self.window.best()).into_iter().map(|id| &self.window[id]);
        let unstable = unstable.filter(|block| block.tip.height() >= start).map(|block| block.header);
        stable.chain(unstable).take(count).collect()
    }

    fn unstable_snapshot(&self, id: NodeId) -> Snapshot<'_> {
        let tip = &self.window[id].tip;
        Snapshot { chain: self, view: self.window.view(&self.stable, id), hash: tip.hash(), height: tip.height() }
    }

    fn stable_snapshot(&self, height: Height) -> Option<Snapshot<'_>> {
        let serial = self.stable.serial_at(height).filter(|_| height >= self.horizon())?;
        let hash = self.stored.archive.headers(&self.pages, height, 1).first()?.0.block_hash();
        Some(Snapshot { chain: self, view: View::new(&self.stable, serial, []), hash, height })
    }
}
