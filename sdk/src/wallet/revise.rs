//! New versions of a payment: fee bumps, rebuilds and cancellations.

use bitcoin::FeeRate;

use super::ledger::Ledger;
use super::record::{PaymentId, Record, Stage, Suspension, Version};
use super::store::tables;
use crate::build::fee::{FeeRule, Package, RELAY_RATE, fee_at, millisats};
use crate::build::{Builder, Options, Order, Rest, Utxo};
use crate::error::at_most;
use crate::{Error, Result};

/// Bumps stop short of the limit, so that a payment can always be rebuilt or cancelled.
const MAX_BUMPED_VERSIONS: usize = 24;
const MAX_VERSIONS: usize = 32;
const CHILD_KEYS: &str = "mooring/child/";

impl Ledger<'_> {
    /// The payment that must pay to speed up `id`: itself, or its last descendant, which a replacement would undo.
    pub fn bump_target(&self, mut id: PaymentId) -> PaymentId {
        // A chain is never longer than the open payments.
        for _ in 0..self.payments.len() {
            id = self.child(id).map_or(id, |child| child.id);
        }
        id
    }

    /// Replaces the payment at `rate`, or else at the estimate and at least a step above its present rate.
    pub fn bump(&mut self, id: PaymentId, rate: Option<FeeRate>, estimate: FeeRate) -> Result<()> {
        let newest = self.unmined(id)?;
        let (rate, cancels) = (self.higher_rate(newest.rate, rate, estimate)?, newest.cancels);
        at_most(MAX_BUMPED_VERSIONS, "versions of one payment", self.payments[&id].versions.len() + 1)?;
        self.replace(id, rate, cancels)
    }

    /// Spends the payment's change back to the account, at a fee that brings both to `rate`.
    pub fn add_child(&mut self, id: PaymentId, rate: Option<FeeRate>, estimate: FeeRate) -> Result<PaymentId> {
        let newest = self.unmined(id)?;
        let rate = self.higher_rate(newest.rate, rate, estimate)?;
        let change =
            newest.change().filter(|_| self.payments[&id].versions.len() == 1 && !self.script().is_malleable());
        let change = change.ok_or_else(|| Error::cannot_change("it has no change whose txid is certain"))?;
        let options = Options { coins: Some(vec![change]), fee_rate: Some(rate), ..Options::default() };
        self.start_own(CHILD_KEYS, Order::merge(Rest::MergeSmallest, options), rate)
    }

    /// The rate at which policy bumps the payment now, if it does.
    pub fn policy_rate(&self, id: PaymentId, estimate: FeeRate) -> Option<FeeRate> {
        let (record, newest) = (self.payments.get(&id)?, self.unmined(id).ok()?);
        let ceiling = estimate.max(record.versions[0].rate).checked_mul(4)?.min(self.config().max_fee_rate);
        let rate = step_above(newest.rate).max(estimate).min(ceiling);
        // Each wait is twice the last, so that an allowance outlasts a slow rise in fees. A jump cannot wait.
        let is_paced =
            self.account.allowance().is_some() && estimate.to_sat_per_kwu() / 2 < newest.rate.to_sat_per_kwu();
        let doublings = if is_paced { record.versions.len() - 1 } else { 0 };
        (self.is_overdue(record, doublings) && self.child(id).is_none() && rate > newest.rate).then_some(rate)
    }

    /// Whether policy looks after the payment's fee, and it has waited the set blocks, doubled so many times.
    pub fn is_overdue(&self, record: &Record, doublings: usize) -> bool {
        let waited = self.tip_height().saturating_sub(record.waiting_since);
        record.stage == Stage::Pending
            && record.order.options.fee_rate.is_none()
            && self.config().bump_after.is_some_and(|blocks| waited >> doublings >= blocks)
    }

    /// Makes a version without the inputs that have vanished, around one that all versions share.
    pub fn rebuild(&mut self, id: PaymentId) -> Result<()> {
        let newest = self.record(id)?.versions.last().ok_or_else(|| Error::cannot_change("it has no transaction"))?;
        let (rate, cancels) = (newest.rate, newest.cancels);
        self.replace(id, rate, cancels)
    }

    /// Ends the payment at once if nobody can hold a transaction of it. Returns whether it did.
    pub fn withdraw(&mut self, id: PaymentId) -> Result<bool> {
        let record = self.record(id)?;
        let private = record.versions.iter().all(Version::is_private);
        if private {
            record.versions.clear();
            record.enter(Stage::Withdrawn);
            self.book.served = None;
        }
        Ok(private)
    }

    pub fn cancel(&mut self, id: PaymentId, estimate: FeeRate) -> Result<()> {
        if self.withdraw(id)? {
            return Ok(());
        }
        let record = &self.payments[&id];
        let Some(newest) = record.versions.last() else { return Ok(()) };
        match record.stage {
            Stage::Suspended(Suspension::InputsVanished | Suspension::OutcomeUnknown) => match self.release(id)? {
                0 => Err(Error::cannot_change("none of its coins is left to cancel it with")),
                _ => Ok(()),
            },
            Stage::Mined(_) => Err(Error::cannot_change("it has been mined")),
            _ if newest.cancels => Ok(()),
            Stage::Pending if self.child(id).is_some() => {
                Err(Error::cannot_change("a later payment spends its change"))
            }
            _ => self.replace(id, newest.rate.max(estimate), true),
        }
    }

    /// Frees what is left of a payment that nothing can be made to conflict with. Returns how many coins.
    pub fn release(&mut self, id: PaymentId) -> Result<usize> {
        let left: Vec<_> = self.payments[&id].reserved().filter(|&input| self.book.holds(input)).collect();

        self.book.contested.extend(&left);
        self.book.served = None;
        self.record(id)?.released.extend(&left);
        Ok(left.len())
    }

    fn replace(&mut self, id: PaymentId, rate: FeeRate, cancels: bool) -> Result<()> {
        let record = self.payments.get(&id).ok_or_else(|| Error::cannot_change("it has ended"))?;
        at_most(MAX_VERSIONS, "versions of one payment", record.versions.len() + 1)?;
        let expected = self.expected_change();
        let current = |coin: &Utxo| match self.book.held(coin.outpoint) {
            _ if record.released.contains(&coin.outpoint) => None,
            Some(held) => Some(held.coin),
            None => expected.contains_key(&coin.outpoint).then_some(Utxo { height: self.tip_height() + 1, ..*coin }),
        };
        let previous = record.versions.last().map_or(&[][..], |newest| &newest.draft.inputs);
        let survivors: Vec<Utxo> = previous.iter().filter_map(current).collect();
        let shared = record.shared_inputs();
        if !survivors.iter().any(|coin| shared.contains(&coin.outpoint)) {
            return Err(Error::cannot_change("its coins are spent or gone"));
        }

        // A cancellation must outbid the payment, so the limit on the fee holds only for its bumps.
        let is_bump = record.stage == Stage::Pending && record.versions.last().is_some_and(|newest| newest.cancels);
        let Options { min_coin, max_fee, .. } = record.order.options;
        let refund = Order::merge(
            Rest::Change,
            Options { min_coin, max_fee: max_fee.filter(|_| is_bump), ..Options::default() },
        );
        let order = if cancels { &refund } else { &record.order };
        order.chosen(&sorted(survivors.clone()))?;
        // Old nodes refuse a replacement that adds unconfirmed inputs, so only mined coins are on offer.
        let extra = if order.rest == Rest::Change && order.options.coins.is_none() { self.spendable() } else { vec![] };
        let public = record.versions.iter().filter(|version| !version.is_private());
        let rivals = public.map(|version| (version, self.to_outbid(version, |coin| current(coin).is_none())));
        let dearest = rivals.max_by_key(|(_, package)| package.fee);
        let rule = FeeRule {
            rate,
            ancestors: self.ancestors(&survivors, &expected),
            replaces: dearest.map(|(_, package)| package),
            evicted_fees: self.descendant_fees(id),
            subsidy: dearest.map_or(0, |(version, package)| package.fee.saturating_sub(version.deducted(order))),
        };
        let draft = Builder::new(self.script(), order, rule, self.tip_height())?.build(&survivors, &extra)?;
        self.add_version(id, Version::new(draft, cancels, rate, self.tip_height()))
    }

    /// What a replacement must pay more than. A version whose parent is lost went with it, and what it paid for that
    /// parent may be any multiple of its own fee. If the two come back, they are mined at the rate that was meant.
    fn to_outbid(&self, version: &Version, is_lost: impl Fn(&Utxo) -> bool) -> Package {
        let is_change = |coin: &Utxo| self.store().get(tables::SIGNED, (self.account.id, coin.outpoint.txid)).is_some();
        let mut package = version.package();
        if version.draft.inputs.iter().any(|coin| is_lost(coin) && is_change(coin)) {
            package.fee = package.fee.min(fee_at(version.rate, package.vsize));
        }
        package
    }

    /// The newest version of a payment that is out and waiting to be mined.
    fn unmined(&self, id: PaymentId) -> Result<&Version> {
        let record = self.payments.get(&id).ok_or_else(|| Error::cannot_change("it has ended"))?;
        match record.stage {
            Stage::Mined(_) => Err(Error::cannot_change("it has been mined")),
            Stage::Suspended(_) => Err(Error::cannot_change("it is suspended")),
            _ => record
                .versions
                .last()
                .filter(|newest| newest.txid().is_some())
                .ok_or_else(|| Error::cannot_change("it is not signed yet")),
        }
    }

    fn higher_rate(&self, present: FeeRate, asked: Option<FeeRate>, estimate: FeeRate) -> Result<FeeRate> {
        let least = FeeRate::from_sat_per_kwu(present.to_sat_per_kwu() + 1);
        match asked {
            Some(rate) if rate < least => Err(Error::FeeRateTooLow { minimum: millisats(least) }),
            Some(rate) => self.config().check_fee_rate(rate),
            None => self
                .config()
                .check_fee_rate(step_above(present).max(estimate).min(self.config().max_fee_rate).max(least)),
        }
    }

    /// The open payment that spends the change of this one's newest transaction.
    fn child(&self, id: PaymentId) -> Option<&Record> {
        let change = self.payments.get(&id)?.newest_signed()?.change()?;
        self.payments.values().find(|record| record.reserved().any(|input| input == change))
    }

    fn descendant_fees(&self, id: PaymentId) -> u64 {
        let descendants =
            std::iter::successors(self.child(id), |parent| self.child(parent.id)).take(self.payments.len());
        descendants.filter_map(Record::newest_signed).map(|version| version.package().fee).sum()
    }
}

/// A quarter more, and at least the increment that nodes ask for.
fn step_above(rate: FeeRate) -> FeeRate {
    let rate = rate.to_sat_per_kwu();
    FeeRate::from_sat_per_kwu(rate + (rate / 4).max(RELAY_RATE.to_sat_per_kwu()))
}

fn sorted(mut coins: Vec<Utxo>) -> Vec<Utxo> {
    coins.sort_by_key(|coin| coin.outpoint);
    coins
}
