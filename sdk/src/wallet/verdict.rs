//! Deciding from evidence where each open payment stands.

use std::cell::LazyCell;
use std::collections::BTreeMap;

use bitcoin::OutPoint;

use super::evidence::Evidence;
use super::ledger::Ledger;
use super::record::{Checkpoint, Inclusion, PaymentId, Record, Stage, Suspension, Version};
use super::store::tables;
use crate::build::Rest;
use crate::{Error, Result};

/// The blocks after which a payment whose coins are gone is no longer read for: about a day.
const PARK_AFTER: u32 = 144;

/// The version that was mined, if that is known, and the height of its block or of a later one.
type Sighting = (Option<usize>, u32);

impl Ledger<'_> {
    /// The payments whose fate the account's own coins do not show, and the lowest height at which any is mined.
    pub fn questions(&self) -> (Vec<Record>, Option<u32>) {
        let (mut questions, mut heights, expected) = (vec![], vec![], self.expected_change());
        let waits_for_parent =
            |record: &Record| record.shared_inputs().iter().any(|input| expected.contains_key(input));
        for record in self.payments.values() {
            if let Some((_, height)) = self.own_output(record) {
                heights.push(height);
            } else if self.candidates(record).next().is_some() && !waits_for_parent(record) {
                heights.push(record.inclusion().map_or(self.tip_height(), |inclusion| inclusion.height));
                questions.push(record.clone());
            }
        }
        (questions, heights.into_iter().min())
    }

    pub fn judge(&mut self, evidence: &Evidence) -> Result<()> {
        if self.depth.map(|depth| depth.tip) != Some(evidence.tip) {
            return Err(Error::ChainMoved);
        }
        let sightings = self.sightings(evidence);
        // Each payment must see the verdict on its parents.
        for id in self.parents_first() {
            let record = &self.payments[&id];
            if record.versions.is_empty() {
                continue;
            }
            let stage = self.stage(record, sightings.get(&id).copied(), evidence);
            let checkpoint = self.checkpoint(record).or(record.checkpoint);
            let is_hopeless = self.is_hopeless(record);
            let record = self.record(id)?;
            record.checkpoint = checkpoint;
            if record.stage != stage || record.waiting_since > evidence.tip.height {
                record.waiting_since = evidence.tip.height;
            }
            match stage {
                Stage::Queued if record.versions.last().is_some_and(|version| version.cancels) => {
                    record.enter(Stage::Withdrawn)
                }
                Stage::Queued => record.requeue(),
                Stage::Suspended(reason) if is_hopeless && evidence.tip.height >= record.waiting_since + PARK_AFTER => {
                    self.release(id)?;
                    self.record(id)?.enter(Stage::Parked(reason));
                }
                stage => record.enter(stage),
            }
        }
        self.report_lost_deposits();
        Ok(())
    }

    /// Whether only the return of a lost coin could end the payment's suspension.
    fn is_hopeless(&self, record: &Record) -> bool {
        let Stage::Suspended(reason) = record.stage else { return false };
        let takes_new_coins = record.order.rest == Rest::Change && record.order.options.coins.is_none();
        let lacks_coins =
            matches!(record.problem, Some(Error::InsufficientFunds { .. } | Error::CoinUnavailable { .. }));
        // The fate of an open parent is its child's too, and until then the child must keep the parent's change reserved.
        (reason != Suspension::CannotRebuild || lacks_coins && !takes_new_coins)
            && self.parents(record.claimed()).all(|(parent, _)| !parent.is_open())
    }

    /// The payments that the evidence shows to be mined.
    fn sightings(&self, evidence: &Evidence) -> BTreeMap<PaymentId, Sighting> {
        let mut sightings = BTreeMap::new();
        // Children first: a mined payment shows which version of each of its parents was mined.
        for record in self.parents_first().into_iter().rev().map(|id| &self.payments[&id]) {
            let earlier = record.inclusion().filter(|inclusion| evidence.has_block(inclusion.within));
            let at_payee = evidence.at_payee.get(&record.id).map(|&(version, height)| (Some(version), height));
            let sighting = self
                .own_output(record)
                .or(earlier.map(|inclusion| (inclusion.version, inclusion.height)))
                .or(at_payee)
                .or(sightings.remove(&record.id));
            let Some((version, height)) = sighting else { continue };

            let inputs =
                version.map_or_else(|| record.shared_inputs(), |at| record.versions[at].draft.outpoints().collect());
            // Whatever else speaks for it, a transaction with an unspent input is not mined.
            if inputs.iter().any(|&input| self.book.holds(input)) {
                continue;
            }
            sightings.insert(record.id, (version, height));
            for (parent, version) in self.parents(inputs) {
                sightings.entry(parent.id).or_insert((Some(version), height));
            }
        }
        sightings
    }

    fn stage(&self, record: &Record, sighting: Option<Sighting>, evidence: &Evidence) -> Stage {
        let mined = |(version, height): Sighting| {
            let inclusion = Inclusion { version, height, within: evidence.tip };
            if Some(height) <= evidence.final_height { Stage::Settled(inclusion) } else { Stage::Mined(inclusion) }
        };
        if let Some(sighting) = sighting {
            return mined(sighting);
        }
        let expected = LazyCell::new(|| self.expected_change());
        let is_alive = |input: OutPoint| {
            (self.book.holds(input) || expected.contains_key(&input)) && !record.released.contains(&input)
        };
        if record.shared_inputs().into_iter().any(is_alive) {
            let intact = record.versions.last().is_some_and(|version| version.draft.outpoints().all(is_alive));
            return if intact { Stage::Pending } else { Stage::Suspended(Suspension::CannotRebuild) };
        }
        if record.versions.iter().all(|version| version.is_private() || self.is_orphaned(version)) {
            return Stage::Queued;
        }
        if self.candidates(record).next().is_some() && !evidence.asked.contains(&record.id) {
            // It changed while the evidence was being gathered.
            return record.stage.clone();
        }
        if !self.was_spent_by_us(record, evidence) {
            return Stage::Suspended(Suspension::InputsVanished);
        }
        let possible: Vec<usize> =
            self.candidates(record).filter(|&at| !self.change_is_missing(&record.versions[at])).collect();
        match possible[..] {
            [] => Stage::Suspended(Suspension::InputsVanished),
            [only] if !self.script().is_malleable() || record.versions[only].cancels => {
                mined((Some(only), evidence.tip.height))
            }
            _ if possible.iter().any(|&at| record.versions[at].cancels) => Stage::Suspended(Suspension::OutcomeUnknown),
            _ => mined((None, evidence.tip.height)),
        }
    }

    fn own_output(&self, record: &Record) -> Option<Sighting> {
        record
            .versions
            .iter()
            .enumerate()
            .find_map(|(index, version)| Some((Some(index), self.book.held(version.change()?)?.coin.height)))
    }

    fn parents(&self, inputs: impl IntoIterator<Item = OutPoint>) -> impl Iterator<Item = (&Record, usize)> {
        let changes: BTreeMap<OutPoint, (&Record, usize)> = self
            .payments
            .values()
            .flat_map(|record| {
                record.versions.iter().enumerate().filter_map(move |(at, v)| Some((v.change()?, (record, at))))
            })
            .collect();
        inputs.into_iter().filter_map(move |input| changes.get(&input).copied())
    }

    /// Whether an input that all versions share has been spent on this chain, and not by anyone else.
    fn was_spent_by_us(&self, record: &Record, evidence: &Evidence) -> bool {
        let is_ours = |input: OutPoint, height: u32| {
            !self.book.holds(input)
                && !self.is_contested(input)
                && self.script().is_exclusive_at((evidence.tip.height + 1).saturating_sub(height))
        };
        let since_checkpoint = record
            .checkpoint
            .is_some_and(|at| evidence.has_block(at.block) && is_ours(at.coin.outpoint, at.coin.height));
        since_checkpoint
            || self.parents(record.shared_inputs()).any(|(parent, at)| {
                let made = &parent.versions[at];
                parent.inclusion().is_some_and(|inclusion| inclusion.version == Some(at))
                    && made.change().is_some_and(|change| is_ours(change, made.made_at))
            })
    }

    /// Whether the version would have left change that we would still see.
    fn change_is_missing(&self, version: &Version) -> bool {
        let spendable_elsewhere = |change| {
            self.reservations().contains_key(&change)
                || self.is_contested(change)
                || self.store().get(tables::SPENT, change).is_some()
        };
        !self.script().is_malleable() && version.change().is_some_and(|change| !spendable_elsewhere(change))
    }

    /// Whether the version spends change that can never exist, because its parent ended another way.
    fn is_orphaned(&self, version: &Version) -> bool {
        version.draft.outpoints().any(|input| {
            let Some(id) = self.store().get(tables::SIGNED, (self.account.id, input.txid)) else { return false };
            let Some(parent) = self.payments.get(&id).cloned().or_else(|| self.store().get(tables::PAYMENTS, id))
            else {
                return false;
            };
            match parent.stage {
                Stage::Settled(_) => {
                    parent.mined_version().is_some_and(|mined| mined.txid().is_some_and(|txid| txid != input.txid))
                }
                Stage::Withdrawn => true,
                _ => parent.versions.iter().all(|version| version.txid() != Some(input.txid)),
            }
        })
    }

    /// The oldest shared input, at the deepest block known to have it.
    pub fn checkpoint(&self, record: &Record) -> Option<Checkpoint> {
        let depth = self.depth?;
        let mut shared: Vec<_> = record.shared_inputs().into_iter().filter_map(|input| self.book.held(input)).collect();
        shared.sort_by_key(|held| held.coin.height);
        let held = shared.into_iter().find(|held| !self.is_contested(held.coin.outpoint))?;
        let confirmed = depth.confirmed.filter(|block| held.confirmed && block.height >= held.coin.height);
        Some(Checkpoint { coin: held.coin, block: confirmed.unwrap_or(depth.tip) })
    }
}
