//! The coins of every branch, stable or not, in two tables: by outpoint for spending, and by script for reading.
//!
//! A block is written once, when it arrives. Each coin names the block that made it and the blocks that spend it, and
//! a [`View`] says which blocks count. So becoming stable and reorganising write nothing here, and a request does not
//! walk the unstable blocks. Coins that no view can see any more are dropped when a merge comes by.

mod finder;
mod order;
mod records;
mod retention;
mod script;
mod update;
mod view;

use std::ops::ControlFlow::{Break, Continue};

use mooring_chain::Height;
use serde::{Deserialize, Serialize};

pub use finder::{Finder, Lookup};
pub use records::TxidBytes;
pub use retention::Retention;
pub use script::ScriptKey;
pub use update::Update;
pub use view::{Run, Runs, Serial, View};

use crate::storage::Pages;
use crate::table::{Buffers, Key, Table};
use records::{ByScript, Vout, newest_first};
use retention::{ByOutpointSieve, ByScriptSieve};

/// The most branches whose coins the store can hold at once, since an entry lists a spender for each.
pub const MAX_BRANCHES: usize = 32;

/// A coin's place in a listing: by height descending, then txid bytes, then output index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub height: Height,
    pub txid: TxidBytes,
    pub vout: u32,
}

/// How much more a listing may do.
pub struct Allowance {
    /// Coins to list.
    pub coins: usize,
    /// Coins to pass over: spent ones, and those of other branches.
    pub skips: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct UtxoSet {
    by_outpoint: Table,
    by_script: Table,
}

impl UtxoSet {
    /// Writes a block, and returns by how many coins it grows its branch.
    pub fn apply(
        &mut self,
        pages: &mut Pages,
        buffers: &mut Buffers,
        update: Update,
        block: Serial,
        retention: &Retention,
    ) -> i64 {
        let batches = update.into_batches(block, retention);
        self.by_outpoint.write(pages, buffers, &batches.by_outpoint, &ByOutpointSieve(retention));
        self.by_script.write(pages, buffers, &batches.by_script, &ByScriptSieve(retention));
        batches.growth
    }

    pub fn needs_compaction(&self) -> bool {
        self.by_outpoint.needs_compaction() || self.by_script.needs_compaction()
    }

    /// Does one bounded step of compaction, and returns whether there was any to do.
    pub fn compact(&mut self, pages: &mut Pages, buffers: &mut Buffers, retention: &Retention) -> bool {
        self.by_outpoint.compact(pages, buffers, &ByOutpointSieve(retention))
            || self.by_script.compact(pages, buffers, &ByScriptSieve(retention))
    }

    pub fn sweep(&mut self, pages: &mut Pages, buffers: &mut Buffers, retention: &Retention) {
        self.by_outpoint.sweep(pages, buffers, &ByOutpointSieve(retention));
        self.by_script.sweep(pages, buffers, &ByScriptSieve(retention));
    }

    pub fn finder<'a>(&'a self, pages: &'a Pages, view: &'a View<'a>) -> Finder<'a> {
        Finder::new(self.by_outpoint.cursors(pages), view)
    }

    /// The sum of a script's coins, from one entry for each recent block that touched it.
    pub fn balance(&self, pages: &Pages, view: &View, script: &ScriptKey) -> u64 {
        let (from, mut balance) = (Key { group: script.as_bytes(), member: &[] }, 0u64);
        self.by_script.scan(pages, from, from.group.len(), |entry| {
            let entry = ByScript(entry);
            if entry.is_coin() {
                return Break(());
            }
            if view.contains(entry.creator()) {
                balance = balance.wrapping_add_signed(entry.balance_change());
            }
            Continue(())
        });
        balance
    }

    /// Passes a script's coins and their amounts to `found`, from `start` on. Returns where to go on if the allowance
    /// ran out. `start` must not lie above the view's tip.
    pub fn list(
        &self,
        pages: &Pages,
        view: &View,
        script: &ScriptKey,
        start: Option<Position>,
        allowance: &mut Allowance,
        mut found: impl FnMut(Position, u64),
    ) -> Option<Position> {
        let member = match start {
            None => newest_first(view.newest()).to_vec(),
            Some(Position { height, txid, vout }) => {
                [&newest_first(view.serial_at(height)?)[..], &txid, Vout::new(vout).as_bytes()].concat()
            }
        };
        let from = Key { group: script.as_bytes(), member: &member };
        self.by_script.scan(pages, from, from.group.len(), |entry| {
            let coin = ByScript(entry);
            let height = view.height_of(coin.creator());
            let is_listed = height.is_some() && !coin.spenders().iter().any(|spender| view.contains(spender));
            let position = || match (height, coin.outpoint()) {
                (Some(height), (txid, vout)) => Position { height, txid, vout },
                (None, _) => Position { height: view.height_before(coin.creator()), txid: [0; 32], vout: 0 },
            };
            let left = if is_listed { &mut allowance.coins } else { &mut allowance.skips };
            if *left == 0 {
                return Break(position());
            }
            *left -= 1;
            if is_listed {
                found(position(), coin.amount());
            }
            Continue(())
        })
    }
}
