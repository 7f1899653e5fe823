//! Choosing the coins for a payment's first version.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{FeeRate, OutPoint};

use super::book::Held;
use super::ledger::Ledger;
use super::record::{NEVER, PaymentId, Record, Stage, Version};
use crate::build::fee::{FeeRule, Package};
use crate::build::{Builder, Draft, Options, Order, Rest, Utxo};
use crate::{Error, Result};

/// Starts the keys of the payments that the SDK makes by itself.
pub(super) const OWN_KEYS: &str = "mooring/";
const MERGE_KEYS: &str = "mooring/merge/";

impl Ledger<'_> {
    /// Whether the coin is sure enough to build on: confirmed, or mined change that has no rival version.
    pub fn is_firm(&self, held: &Held) -> bool {
        held.confirmed
            || held.own
                && !self.script().is_malleable()
                && self.maker(held.coin.outpoint).is_none_or(|(parent, _)| parent.versions.len() == 1)
    }

    /// The mined coins that a payment may take, sorted by outpoint.
    pub fn spendable(&self) -> Vec<Utxo> {
        let reserved = self.reservations();
        let free = self.book.coins.iter().filter(|held| self.is_free(held.coin.outpoint, &reserved));
        free.filter(|held| self.is_firm(held)).map(|held| held.coin).collect()
    }

    fn is_free(&self, outpoint: OutPoint, reserved: &BTreeMap<OutPoint, PaymentId>) -> bool {
        !reserved.contains_key(&outpoint) && !self.book.frozen.contains(&outpoint)
    }

    /// Unmined change that a payment may take, largest first. A parent with several versions is passed over, since any
    /// of them may be the one that is mined.
    fn spendable_change(&self, expected: &BTreeMap<OutPoint, PaymentId>) -> Vec<Utxo> {
        let reserved = self.reservations();
        let unmined = expected.iter().filter(|(change, _)| self.is_free(**change, &reserved));
        let mut coins: Vec<Utxo> = unmined
            .filter_map(|(&change, id)| match &self.payments[id].versions[..] {
                [only] if !self.script().is_malleable() => {
                    Some(Utxo::new(change, only.draft.change()?.1, self.tip_height() + 1))
                }
                _ => None,
            })
            .collect();
        coins.sort_by_key(|coin| Reverse(coin.value));
        coins
    }

    /// The unmined payments that a transaction with these inputs depends on, given [`Self::expected_change`].
    pub fn ancestors(&self, inputs: &[Utxo], expected: &BTreeMap<OutPoint, PaymentId>) -> Package {
        let mut unvisited: Vec<OutPoint> = inputs.iter().map(|coin| coin.outpoint).collect();
        let mut found = BTreeMap::new();
        while let Some(input) = unvisited.pop() {
            if let Some(id) = expected.get(&input)
                && let Some(version) = self.payments[id].newest_signed()
                && found.insert(id, version.package()).is_none()
            {
                unvisited.extend(version.draft.outpoints());
            }
        }
        found.into_values().collect()
    }

    /// The rate to pay: the order's own, or else `estimate`.
    pub fn rate(&self, order: &Order, estimate: FeeRate) -> Result<FeeRate> {
        order.options.fee_rate.map_or(Ok(estimate), |rate| self.config().check_fee_rate(rate))
    }

    /// Builds from mined coins if they are enough, and else adds unmined change.
    pub fn plan(&self, order: &Order, rate: FeeRate) -> Result<Draft> {
        let expected = self.expected_change();
        let rule = |inputs: &[Utxo]| FeeRule { ancestors: self.ancestors(inputs, &expected), ..FeeRule::at(rate) };
        let build = |required: &[Utxo], optional: &[Utxo]| {
            Builder::new(self.script(), order, rule(required), self.tip_height())?.build(required, optional)
        };
        let (mined, mut unmined) = (self.spendable(), self.spendable_change(&expected));
        if order.options.coins.is_some() {
            let mut all = [mined, unmined].concat();
            all.sort_by_key(|coin| coin.outpoint);
            return build(&order.chosen(&all)?.unwrap_or_default(), &[]);
        }
        let input_weight = self.script().unlock()?.input_weight();
        // Change has one spender at most, so no two of these coins share an ancestor.
        let cost = |coin: &Utxo| rule(&[*coin]).fee(input_weight);
        unmined.retain(|coin| coin.value >= order.options.min_coin && coin.value.to_sat() > cost(coin));
        if let Some(most) = order.options.max_coins {
            let rank = |(at, coin): (usize, &Utxo)| at + mined.iter().filter(|other| other.value >= coin.value).count();
            unmined.truncate(unmined.iter().enumerate().map(rank).take_while(|&rank| rank < most).count());
        }
        match order.rest {
            Rest::Shares | Rest::Claims => build(&unmined, &mined),
            Rest::MergeSmallest | Rest::MergeLargest => build(&[], &mined),
            Rest::Change => {
                let mut outcome = build(&[], &mined);
                for count in 1..=unmined.len() {
                    if matches!(outcome, Err(Error::InsufficientFunds { .. } | Error::TooLarge { .. })) {
                        outcome = build(&unmined[..count], &mined);
                    }
                }
                outcome
            }
        }
    }

    /// Gives a queued payment its first version, which reserves the coins.
    pub fn start(&mut self, id: PaymentId, estimate: FeeRate) -> Result<()> {
        let order = &self.payments[&id].order;
        let rate = self.rate(order, estimate)?;
        let draft = self.plan(order, rate)?;
        self.add_version(id, Version::new(draft, false, rate, self.tip_height()))
    }

    pub fn add_version(&mut self, id: PaymentId, version: Version) -> Result<()> {
        self.afford(self.account.cycles_to_send(&version.draft)?, Some(id))?;
        // The coins may have been read long ago.
        let now_at = version.made_at.max(self.account.wallet.last_height().unwrap_or(0));
        let record = self.record(id)?;
        record.released.retain(|input| !version.draft.outpoints().any(|taken| taken == *input));
        record.drop_private_version();
        record.waiting_since = now_at;
        record.versions.push(version);
        record.enter(Stage::Pending);
        (record.due_at, record.problem) = (0, None);
        // An older checkpoint may be about a coin that the versions no longer share.
        let record = &self.payments[&id];
        let shared: BTreeSet<OutPoint> = record.shared_inputs();
        assert!(!shared.is_empty(), "the versions of a payment must exclude each other");
        let checkpoint =
            self.checkpoint(record).or(record.checkpoint.filter(|old| shared.contains(&old.coin.outpoint)));
        self.record(id)?.checkpoint = checkpoint;
        Ok(())
    }

    /// Starts queued payments in their order. One that has too many coins to fit has them merged first.
    pub fn start_queued(&mut self, estimate: FeeRate) {
        let account = self.account;
        let queued: Vec<PaymentId> =
            self.payments.values().filter(|record| record.stage == Stage::Queued).map(|r| r.id).collect();
        let mut blocked = self.payments.values().any(|record| self.is_unfinished_merge(record));
        for id in queued {
            let is_merge = self.payments[&id].key.starts_with(MERGE_KEYS);
            let outcome = if blocked && !is_merge { Ok(()) } else { self.start_or_merge(id, estimate) };
            let Some(record) = self.payments.get_mut(&id).filter(|record| record.stage == Stage::Queued) else {
                continue;
            };
            record.due_at = match &outcome {
                Err(error @ Error::InsufficientCycles { .. }) => account.retry_at(record, error),
                _ => NEVER,
            };
            // A later payment must not take the money that an earlier one is waiting for.
            blocked |= record.order.options.coins.is_none()
                && match outcome {
                    Ok(())
                    | Err(Error::ChainTooLong | Error::InsufficientCycles { .. } | Error::OverAllowance { .. }) => true,
                    Err(Error::InsufficientFunds { .. }) => record.order.rest == Rest::Change,
                    Err(_) => false,
                };
            record.problem = outcome.err();
            if is_merge {
                record.enter(Stage::Withdrawn);
            }
        }
    }

    fn start_or_merge(&mut self, id: PaymentId, estimate: FeeRate) -> Result<()> {
        let Options { coins, min_coin, fee_rate, max_fee, .. } = self.payments[&id].order.options.clone();
        match self.start(id, estimate) {
            Err(Error::TooLarge { .. }) if coins.is_none() => {
                let order =
                    Order::merge(Rest::MergeLargest, Options { min_coin, fee_rate, max_fee, ..Options::default() });
                self.start_own(MERGE_KEYS, order, estimate).map(drop)
            }
            outcome => outcome,
        }
    }

    /// Starts a payment of the SDK's own, whose key is `prefix` and its id.
    pub fn start_own(&mut self, prefix: &str, order: Order, estimate: FeeRate) -> Result<PaymentId> {
        let id = self.enqueue(String::new(), order)?;
        self.record(id)?.key = format!("{prefix}{id}");
        self.start(id, estimate).map(|()| id).inspect_err(|_| drop(self.payments.remove(&id)))
    }

    fn is_unfinished_merge(&self, record: &Record) -> bool {
        let merged = || self.book.held(record.mined_version()?.change()?);
        record.key.starts_with(MERGE_KEYS)
            && match record.stage {
                Stage::Pending => true,
                Stage::Mined(_) => merged().is_some_and(|held| !self.is_firm(held)),
                _ => false,
            }
    }
}
