//! An account's payments: making them, changing them and looking them up.

use std::ops::Bound;

use bitcoin::FeeRate;
use futures_util::future::join;

use super::ledger::Ledger;
use super::plan::OWN_KEYS;
use super::record::{PaymentId, Record, Signing, Stage, Version};
use super::store::tables;
use super::{Account, History, Payment, Quote, Resource, Wallet};
use crate::build::fee::{FeeRule, millisats};
use crate::build::{Builder, Order};
use crate::error::{at_most, excerpt};
use crate::{Error, Result, Spend};

const MAX_KEY_BYTES: usize = 128;
const MAX_PAGE_PAYMENTS: usize = 100;
/// Keeps a page well within the size of a reply.
const MAX_PAGE_PAYOUTS: usize = 5_000;

impl Wallet {
    /// The fee rate that a payment would pay now: the median of recent blocks, between the floor and the cap.
    pub async fn fee_rate(&self) -> Result<FeeRate> {
        Ok(self.config().estimate(&self.reader().fee_percentiles().await?))
    }
}

impl Account {
    /// Pays now, once for each idempotency `key` (1 to 128 bytes, not starting with `mooring/`).
    ///
    /// An error means that this call paid nobody and holds no coin. `Ok` means that the wallet has taken the payment on,
    /// and sees it through by itself. It is then usually [`Sent`](crate::PaymentState::Sent), with its txid; with over
    /// 128 inputs, or after a failure halfway, it is still being signed.
    ///
    /// The same key and spend again give the payment as it now stands, and make no call. So if the outcome of a call is
    /// unknown, repeat it.
    ///
    /// ```
    /// # use mooring_sdk::*;
    /// # async fn example(account: Account, to: &str) -> Result<()> {
    /// let payment = account.pay("invoice 17", Spend::to(to, Amount::from_sat(50_000))).await?;
    /// let is_final = payment.state == PaymentState::Settled;
    /// # Ok(()) }
    /// ```
    pub async fn pay(&self, key: &str, spend: Spend) -> Result<Payment> {
        let order = self.check(key, &spend)?;
        if let Some(earlier) = self.earlier(key, &order)? {
            return Ok(earlier);
        }
        let estimate = self.prepare(&order).await?;
        // Another call with this key may have got here first.
        if let Some(earlier) = self.earlier(key, &order)? {
            return Ok(earlier);
        }
        let id = self.edit(|ledger| {
            let id = ledger.enqueue(key.into(), order)?;
            ledger.start(id, estimate).map(|()| id)
        })?;
        self.carry_out(id).await?;
        self.payment(key)
    }

    /// Records a payment for the timer to make, once for each `key` as in [`Self::pay`].
    ///
    /// It makes no call, so it is committed together with the host's own change of state. Queued payments start in
    /// order, each when the account can afford it; until then its [`problem`](Payment::problem) says why not. If one
    /// needs more coins than fit in a transaction, they are consolidated first. A sweep takes the coins that can be
    /// spent when it starts. An account has at most 256 open payments.
    ///
    /// ```
    /// # use mooring_sdk::*;
    /// # async fn example(account: Account, to: &str) -> Result<()> {
    /// account.queue("refund 17", Spend::sweep(to))?;
    /// // Later, also in a query:
    /// let state = account.payment("refund 17")?.state;
    /// # Ok(()) }
    /// ```
    pub fn queue(&self, key: &str, spend: Spend) -> Result<Payment> {
        let order = self.check(key, &spend)?;
        if self.earlier(key, &order)?.is_none() {
            self.edit(|ledger| ledger.enqueue(key.into(), order))?;
        }
        self.payment(key)
    }

    /// What [`Self::pay`] would do now, or why it would refuse. It reserves and signs nothing.
    ///
    /// ```
    /// # use mooring_sdk::*;
    /// # async fn example(account: Account, to: &str) -> Result<()> {
    /// let spend = Spend::to(to, Amount::from_sat(50_000));
    /// let quote = account.quote(spend.clone()).await?;
    /// account.pay("invoice 17", spend.max_fee(Amount::from_sat(2 * quote.fee))).await?;
    /// # Ok(()) }
    /// ```
    pub async fn quote(&self, spend: Spend) -> Result<Quote> {
        let order = self.order(&spend)?;
        let estimate = self.prepare(&order).await?;
        let ledger = self.ledger();
        let rate = ledger.rate(&order, estimate)?;
        let version = Version::new(ledger.plan(&order, rate)?, false, rate, ledger.tip_height());
        Ok(Quote {
            fee: version.draft.fee().to_sat(),
            fee_rate: millisats(rate),
            cycles: self.cycles_to_send(&version.draft)?,
            vsize: version.draft.weight().to_vbytes_ceil(),
            inputs: version.draft.inputs.len() as u32,
            change: version.draft.change().map_or(0, |(_, value)| value.to_sat()),
            payouts: self.wallet.payouts(&order, &version),
        })
    }

    /// At most the cycles for signing and once sending a payment with so many inputs and outputs. It makes no call.
    ///
    /// That is no bound on the payment's whole cost. Each bump or rebuild costs as much again, and while it is unmined
    /// it is sent again: seven times in the first 70 minutes, and in the end every 320. So charge a multiple, and hold
    /// the account to it with [`Self::add_allowance`].
    pub fn cycles_for(&self, inputs: u32, outputs: u32) -> Result<u128> {
        const FRAME_BYTES: u64 = 16;
        const LONGEST_OUTPUT_BYTES: u64 = 51;
        let bytes = FRAME_BYTES
            + u64::from(inputs) * self.script.unlock()?.input_bytes()
            + u64::from(outputs) * LONGEST_OUTPUT_BYTES;
        Ok(self.signer().cost(self.script.scheme)? * u128::from(inputs) + self.reader().send_cost(bytes))
    }

    /// Replaces an unmined payment with one that pays a higher `rate`; by default the estimate, and at least a quarter
    /// more than before. It pays at least what nodes ask of a replacement.
    ///
    /// The extra fee comes from the change or from more coins; in a sweep, or with the fee taken from the recipients,
    /// from them. If a later payment spends this one's change, that one is replaced instead, and pays for both.
    ///
    /// ```
    /// # use mooring_sdk::*;
    /// # async fn example(account: Account) -> Result<()> {
    /// let replacement = account.bump("invoice 17", Some(FeeRate::from_sat_per_vb_u32(30))).await?;
    /// # Ok(()) }
    /// ```
    pub async fn bump(&self, key: &str, rate: Option<FeeRate>) -> Result<Payment> {
        self.revise(key, |ledger, id, estimate| ledger.bump(id, rate, estimate).map(|()| id), true).await
    }

    /// Speeds up an unmined payment and keeps its txid: a child transaction spends its change, and brings the two
    /// together to `rate`. The child is a payment of its own, whose key starts with `mooring/child/`.
    pub async fn bump_with_child(&self, key: &str, rate: Option<FeeRate>) -> Result<Payment> {
        self.revise(key, |ledger, id, estimate| ledger.add_child(id, rate, estimate), true).await
    }

    /// Cancels a payment: at once if it has not been signed, and else by a replacement that pays the coins back.
    ///
    /// Either transaction may then be mined, so wait for [`Cancelled`](crate::PaymentState::Cancelled). A suspended
    /// payment with no coin left that all its versions share cannot be cancelled; its other coins are freed.
    pub async fn cancel(&self, key: &str) -> Result<Payment> {
        if let Ok(withdrawn) = self.withdraw(key) {
            return Ok(withdrawn);
        }
        self.revise(key, |ledger, id, estimate| ledger.cancel(id, estimate).map(|()| id), false).await
    }

    /// Cancels a payment that has not been signed. It makes no call, so an event handler can use it.
    pub fn withdraw(&self, key: &str) -> Result<Payment> {
        let record = self.own_record(key)?;
        if record.stage != Stage::Withdrawn && !self.edit(|ledger| ledger.withdraw(record.id))? {
            return Err(Error::cannot_change("it may have been signed"));
        }
        self.payment(key)
    }

    /// The payment with this key, from any account of this name.
    pub fn payment(&self, key: &str) -> Result<Payment> {
        self.record(key).map(|record| self.wallet.report(record))
    }

    /// Up to `limit` payments (at most 100) of the accounts of this name, newest first. Begin with no `cursor`.
    ///
    /// ```
    /// # use mooring_sdk::*;
    /// # async fn example(account: Account) -> Result<()> {
    /// let newest = account.history(None, 20);
    /// let older = newest.next.map(|cursor| account.history(Some(cursor), 20));
    /// # Ok(()) }
    /// ```
    pub fn history(&self, cursor: Option<u64>, limit: usize) -> History {
        let (store, limit) = (self.wallet.store(), limit.clamp(1, MAX_PAGE_PAYMENTS));
        let (from, to) = ((self.owner, !cursor.unwrap_or(u64::MAX)), (self.owner, u64::MAX));
        let mut ids = store.scan(tables::HISTORY, Bound::Included(from), Bound::Included(to), limit + 1).into_iter();
        let (mut payments, mut payouts) = (vec![], 0);
        while payments.len() < limit
            && payouts < MAX_PAGE_PAYOUTS
            && let Some(record) = ids.next().and_then(|id| store.get(tables::PAYMENTS, id))
        {
            payouts += record.order.recipients().count();
            payments.push(self.wallet.report(record));
        }
        History { payments, next: ids.next() }
    }

    fn check(&self, key: &str, spend: &Spend) -> Result<Order> {
        at_most(MAX_KEY_BYTES, "bytes in an idempotency key", key.len())?;
        if key.is_empty() || key.starts_with(OWN_KEYS) {
            return Err(Error::invalid("an idempotency key may not be empty or start with \"mooring/\""));
        }
        let order = self.order(spend)?;
        Builder::new(&self.script, &order, FeeRule::at(FeeRate::ZERO), 0)?.check_room()?;
        Ok(order)
    }

    pub(super) fn order(&self, spend: &Spend) -> Result<Order> {
        let order = spend.order(self.wallet.network())?;
        order.options.fee_rate.map(|rate| self.wallet.config().check_fee_rate(rate)).transpose()?;
        Ok(order)
    }

    pub(super) async fn fee_rate(&self) -> Result<FeeRate> {
        Ok(self.wallet.config().estimate(&self.reader().fee_percentiles().await?))
    }

    /// Reads the coins and the fee estimate, side by side.
    pub(super) async fn prepare(&self, order: &Order) -> Result<FeeRate> {
        let estimate = async {
            match order.options.fee_rate {
                Some(rate) => Ok(rate),
                None => self.fee_rate().await,
            }
        };
        let (refreshed, estimate) = join(self.refresh(), estimate).await;
        refreshed.and(estimate)
    }

    fn earlier(&self, key: &str, order: &Order) -> Result<Option<Payment>> {
        match self.record(key).ok().filter(|record| record.stage != Stage::Failed) {
            Some(record) if record.account != self.id || record.order != *order => {
                Err(Error::KeyReused { key: key.into() })
            }
            record => {
                Ok(record.inspect(|record| self.wallet.promise(record.id)).map(|record| self.wallet.report(record)))
            }
        }
    }

    fn record(&self, key: &str) -> Result<Record> {
        let store = self.wallet.store();
        let id = store.get(tables::BY_KEY, (self.owner, key.into()));
        id.and_then(|id| store.get(tables::PAYMENTS, id)).ok_or_else(|| Error::UnknownPayment { key: excerpt(key) })
    }

    fn own_record(&self, key: &str) -> Result<Record> {
        let record = self.record(key)?;
        if record.account == self.id {
            Ok(record)
        } else {
            Err(Error::cannot_change("another account of this name made it"))
        }
    }

    async fn revise(
        &self,
        key: &str,
        change: impl FnOnce(&mut Ledger, PaymentId, FeeRate) -> Result<PaymentId>,
        through_descendant: bool,
    ) -> Result<Payment> {
        let id = self.own_record(key)?.id;
        self.ledger().record(id)?;
        let (synced, estimate) = join(self.sync(), self.fee_rate()).await;
        let estimate = synced.and(estimate)?;
        let changed = self.edit(|ledger| {
            let is_mined = ledger.record(id)?.inclusion().is_some();
            let target = if through_descendant && !is_mined { ledger.bump_target(id) } else { id };
            let _unused_elsewhere = self.wallet.lock(Resource::Payment(target))?;
            change(ledger, target, estimate)
        })?;
        self.carry_out(changed).await?;
        self.payment(key)
    }

    /// Signs and sends a version that a caller is waiting for. If not one signature was bought, it is taken back and the
    /// caller gets the error; otherwise the driver finishes it.
    async fn carry_out(&self, id: PaymentId) -> Result<()> {
        let lock = self.wallet.lock(Resource::Payment(id))?;
        let Err(error) = self.dispatch(id, &lock).await else { return Ok(()) };
        let taken_back = self.edit(|ledger| {
            let Some(record) = ledger.payments.get_mut(&id) else { return Ok(false) };
            let untouched = |version: &mut Version| {
                matches!(&version.signing, Signing::Unfinished { signatures, in_doubt: false } if signatures.iter().all(Vec::is_empty))
            };
            if record.versions.len() == 1 && lock.is_promised() || record.versions.pop_if(untouched).is_none() {
                return Ok(false);
            }
            if record.versions.is_empty() {
                record.enter(Stage::Failed);
                record.problem = Some(error.clone());
            } else if record.stage == Stage::Pending && !record.needs_signing() {
                (record.problem, record.due_at) = (None, record.resend_at);
            }
            ledger.book.served = None;
            Ok(true)
        })?;
        if taken_back { Err(error) } else { Ok(()) }
    }
}
