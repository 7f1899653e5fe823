//! The canister's copy of the blockchain: the state of the paper's Algorithm 2, and the changes that it allows.

mod archive;
mod deep_forks;
mod fees;
mod snapshot;
mod window;

use bitcoin::{BlockHash, block::Header};
use mooring_chain::{Height, NodeId, Timestamp, Tip};
use serde::{Deserialize, Serialize};

pub use snapshot::Snapshot;
pub use window::{Body, SavedWindow, Window};

use crate::storage::Pages;
use crate::table::Buffers;
use crate::utxos::{Retention, Runs, Serial, Update, UtxoSet};
use crate::{Budget, Fault, Rules};
use archive::Archive;
use deep_forks::DeepForks;
use fees::FeeHistory;
use window::Applied;

/// For how many more blocks a tip can be read once it has δ confirmations, so that a client can finish its pages.
const GRACE_BLOCKS: u32 = 6;

/// The part of a [`Chain`] that goes into the root record as it is.
#[derive(Default, Serialize, Deserialize)]
pub struct Stored {
    utxos: UtxoSet,
    archive: Archive,
    deep_forks: DeepForks,
    fees: FeeHistory,
    last_serial: Serial,
    /// The height of the oldest tip that can be read. It never falls.
    horizon: u32,
}

pub struct Chain {
    pub(crate) pages: Pages,
    pub(crate) stored: Stored,
    rules: Rules,
    window: Window,
    /// The serials of the stable chain. The archive has a copy.
    stable: Runs,
    buffers: Buffers,
    /// The tip at which the fee percentiles were measured.
    fees_tip: BlockHash,
}

/// What became of a valid header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// It is new in the window.
    Added(NodeId),
    /// It was in the window already.
    Known(NodeId),
    /// It is stable, or on a branch that forks below the anchor.
    BelowAnchor,
}

impl Chain {
    pub fn new(pages: Pages, rules: Rules) -> Self {
        let mut chain = Self::assemble(pages, Stored::default(), Window::genesis(&rules.params), rules);
        let genesis = chain.window.anchor();
        let stable = [(genesis.header, genesis.tip, chain.stable.push(Serial::GENESIS, Height::GENESIS))];
        chain.write(|stored, pages, buffers, retention| stored.archive.add_stable(pages, buffers, &stable, retention));
        chain
    }

    pub fn restore(pages: Pages, stored: Stored, window: &SavedWindow, rules: Rules) -> Option<Self> {
        Some(Self::assemble(pages, stored, Window::restore(window, &rules.params)?, rules))
    }

    fn assemble(pages: Pages, stored: Stored, window: Window, rules: Rules) -> Self {
        let (stable, fees_tip) = (stored.archive.runs(&pages), window[window.best()].tip.hash());
        Self { pages, stored, rules, window, stable, buffers: Buffers::default(), fees_tip }
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn window(&self) -> &Window {
        &self.window
    }

    pub fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }

    pub fn fee_percentiles(&self) -> &[u64] {
        self.stored.fees.percentiles()
    }

    /// A chain that forks below the anchor and has more work than any known chain above it.
    pub fn heavier_deep_fork(&self) -> Option<&Tip> {
        let tree = self.window.tree();
        self.stored.deep_forks.heaviest().filter(|fork| tree.ids().all(|id| tree[id].chain_work() < fork.chain_work()))
    }

    /// Checks a header and puts it where it belongs. Starting to follow a fork below the anchor means reading a
    /// difficulty period's headers, so it uses up one of `deep_starts`.
    pub fn admit(&mut self, header: &Header, now: Timestamp, deep_starts: &mut u32) -> Result<Admission, Fault> {
        let (hash, parent_hash, params) = (header.block_hash(), header.prev_blockhash, &self.rules.params);
        let extend = |parent: Tip| parent.extend(header, params, now).map_err(|cause| Fault::Header { hash, cause });
        if let Some(id) = self.window.tree().find(&hash) {
            return Ok(Admission::Known(id));
        }
        if let Some(parent) = self.window.tree().find(&parent_hash) {
            let tip = extend(self.window[parent].tip)?;
            return Ok(Admission::Added(self.window.announce(parent, *header, tip)));
        }
        let Stored { archive, deep_forks, .. } = &mut self.stored;
        if deep_forks.find(&hash).is_none() && archive.height_of(&self.pages, &hash).is_none() {
            let stable_parent = || {
                let height = archive.height_of(&self.pages, &parent_hash)?;
                *deep_starts = deep_starts.checked_sub(1)?;
                archive.tip_at(&self.pages, height, params)
            };
            let parent = deep_forks.find(&parent_hash).or_else(stable_parent).ok_or(Fault::UnknownParent { hash })?;
            deep_forks.follow(extend(parent)?, parent_hash);
        }
        Ok(Admission::BelowAnchor)
    }

    /// Looks up the coins that a child of `parent` spends, until the budget is spent. Returns whether it finished.
    pub fn look_up(&self, update: &mut Update, parent: NodeId, budget: &mut dyn Budget) -> bool {
        let view = self.window.view(&self.stable, parent);
        let mut finder = self.stored.utxos.finder(&self.pages, &view);
        while update.look_up_some(&mut finder) {
            if budget.is_spent() {
                return false;
            }
        }
        true
    }

    /// Writes a block whose update is complete.
    pub fn apply(&mut self, block: NodeId, parent: NodeId, update: Update) {
        let (serial, rates) = (self.stored.last_serial.next(), update.fee_rates());
        self.stored.last_serial = serial;
        // The block must be live before it is written, or its own entries would pass for garbage.
        let mut applied = Applied { serial, has_fee_rates: !rates.is_empty(), ..self.window.applied(parent) };
        self.window.set_body(block, Body::Applied(applied));
        let growth = self.write(|stored, pages, buffers, retention| {
            stored.archive.add_fee_rates(pages, buffers, serial, &rates, retention);
            stored.utxos.apply(pages, buffers, update, serial, retention)
        });
        applied.utxo_count = applied.utxo_count.saturating_add_signed(growth);
        self.window.set_body(block, Body::Applied(applied));
    }

    pub fn needs_compaction(&self) -> bool {
        self.stored.utxos.needs_compaction() || self.stored.archive.needs_compaction()
    }

    /// Does one bounded step of compaction.
    pub fn compact(&mut self) {
        self.write(|stored, pages, buffers, retention| {
            stored.utxos.compact(pages, buffers, retention) || stored.archive.compact(pages, buffers, retention)
        });
    }

    /// Draws the conclusions from what has arrived: moves the anchor as far as `delta` allows, and measures fees.
    pub fn settle(&mut self, delta: u32) {
        self.window.tidy();
        let max_depth = self.rules.depth_margin.map(|margin| delta.saturating_add(margin));
        // Cutting off a rival may leave further blocks stable.
        while let stable @ [_, ..] = &self.window.stable_blocks(delta, max_depth)[..] {
            self.stabilise(stable);
        }
        let best = self.window[self.window.best()].tip;
        let oldest_tip =
            self.window.anchor().tip.height().to_u32().min(best.height().next().to_u32().saturating_sub(delta));
        if oldest_tip > self.stored.horizon + GRACE_BLOCKS {
            self.stored.horizon = oldest_tip - GRACE_BLOCKS;
            self.write(|stored, pages, buffers, retention| {
                stored.utxos.sweep(pages, buffers, retention);
                stored.archive.sweep(pages, buffers, retention);
            });
        }
        if std::mem::replace(&mut self.fees_tip, best.hash()) != best.hash() {
            let blocks = with_fee_rates(&self.window, &self.window.branch(self.window.best()));
            let Stored { fees, archive, .. } = &mut self.stored;
            fees.measure(blocks.into_iter(), |block, rates| archive.append_fee_rates(&self.pages, block, rates));
        }
    }

    /// Makes the last of `blocks`, which lead up from the anchor, the new anchor.
    fn stabilise(&mut self, blocks: &[NodeId]) {
        let paying = with_fee_rates(&self.window, blocks);
        let Stored { fees, archive, .. } = &mut self.stored;
        fees.add_stable(paying.into_iter(), |block, rates| archive.append_fee_rates(&self.pages, block, rates));

        let record = |&id: &NodeId| {
            let block = &self.window[id];
            (block.header, block.tip, self.stable.push(self.window.applied(id).serial, block.tip.height()))
        };
        let stable: Vec<_> = blocks.iter().map(record).collect();
        for block in self.window.advance_anchor(blocks[blocks.len() - 1]) {
            self.stored.deep_forks.follow(block.tip, block.header.prev_blockhash);
        }
        self.write(|stored, pages, buffers, retention| stored.archive.add_stable(pages, buffers, &stable, retention));
    }

    fn horizon(&self) -> Height {
        Height::new(self.stored.horizon)
    }

    fn write<T>(&mut self, write: impl FnOnce(&mut Stored, &mut Pages, &mut Buffers, &Retention) -> T) -> T {
        let horizon = self.stable.serial_at(self.horizon()).expect("the horizon is stable");
        let retention = Retention { live: self.window.live(&self.stable), horizon };
        write(&mut self.stored, &mut self.pages, &mut self.buffers, &retention)
    }
}

/// The serials of those of `blocks` that have fee rates, in reverse order.
fn with_fee_rates(window: &Window, blocks: &[NodeId]) -> Vec<Serial> {
    let applied = blocks.iter().rev().map(|&id| window.applied(id));
    applied.filter(|block| block.has_fee_rates).map(|block| block.serial).collect()
}
