//! One account and its open payments, loaded to be read or changed as a whole.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::OutPoint;

use super::book::{Book, Depth};
use super::driver::Due;
use super::record::{NEVER, PaymentId, Record, Stage, Version};
use super::store::{Store, tables};
use super::{Account, Event};
use crate::build::Order;
use crate::error::at_most;
use crate::script::Script;
use crate::{Config, Error, Result};

const MAX_OPEN_PAYMENTS: usize = 256;

pub(super) struct Ledger<'a> {
    pub account: &'a Account,
    pub book: Book,
    pub depth: Option<Depth>,
    /// By id, which is by age.
    pub payments: BTreeMap<PaymentId, Record>,
    pub events: Vec<Event>,
}

impl Account {
    pub(super) fn ledger(&self) -> Ledger<'_> {
        let (store, script) = (self.wallet.store(), &self.script);
        let book =
            store.get(tables::BOOKS, self.id).unwrap_or_else(|| Book::new(script.name.clone(), script.policy.clone()));
        let payments = book.open.iter().filter_map(|&id| Some((id, store.get(tables::PAYMENTS, id)?))).collect();
        Ledger { account: self, book, depth: store.get(tables::DEPTHS, self.id), payments, events: vec![] }
    }

    /// Commits all that `change` did, or on an error nothing.
    pub(super) fn edit<T>(&self, change: impl FnOnce(&mut Ledger) -> Result<T>) -> Result<T> {
        self.edit_paced_if(false, change)
    }

    /// Only an edit that a read brought on may count toward the pace of reads. Others could prolong a rest for ever.
    pub(super) fn edit_paced_if<T>(&self, is_paced: bool, change: impl FnOnce(&mut Ledger) -> Result<T>) -> Result<T> {
        let mut ledger = self.ledger();
        // The timer signs all of a book's payments with the key of the account that began it.
        if !self.script.has_key_of(&ledger.book.name, &ledger.book.policy) {
            return Err(Error::invalid("another of the wallet's accounts has this address, with a key of its own"));
        }
        let before = ledger.payments.clone();
        let outcome = change(&mut ledger);
        self.meter().count_change(&ledger.book, is_paced);
        outcome.inspect(|_| ledger.commit(&before, is_paced))
    }

    /// An edit that cannot fail, for an account that has its address to itself.
    pub(super) fn amend<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> T {
        self.edit(|ledger| Ok(change(ledger))).unwrap_or_else(|error| panic!("{error}"))
    }
}

impl Ledger<'_> {
    pub fn store(&self) -> &Store {
        self.account.wallet.store()
    }

    pub fn config(&self) -> &Config {
        self.account.wallet.config()
    }

    pub fn script(&self) -> &Script {
        &self.account.script
    }

    pub fn tip_height(&self) -> u32 {
        self.depth.map_or(0, |depth| depth.tip.height)
    }

    pub fn record(&mut self, id: PaymentId) -> Result<&mut Record> {
        self.payments.get_mut(&id).ok_or_else(|| Error::cannot_change("it has ended"))
    }

    pub fn enqueue(&mut self, key: String, order: Order) -> Result<PaymentId> {
        at_most(MAX_OPEN_PAYMENTS, "open payments of one account", self.payments.len() + 1)?;
        // Numbered only when committed, so that a refused payment writes nothing.
        let id = self.payments.keys().copied().chain(self.store().get(tables::SERIAL, ())).max().unwrap_or(0) + 1;
        let record = Record {
            id,
            key,
            account: self.account.id,
            order,
            created_at: self.account.wallet.now(),
            stage: Stage::Queued,
            versions: vec![],
            released: BTreeSet::new(),
            checkpoint: None,
            problem: None,
            due_at: 0,
            waiting_since: 0,
            broadcasts: 0,
            resend_at: 0,
        };
        self.payments.insert(id, record);
        Ok(id)
    }

    /// Each reserved coin, and whose it is. A coin is reserved just by being in an open payment.
    pub fn reservations(&self) -> BTreeMap<OutPoint, PaymentId> {
        self.payments.values().flat_map(|record| record.reserved().map(|outpoint| (outpoint, record.id))).collect()
    }

    /// The payments, each after those whose change it spends. Age will not do: a queued payment starts late.
    pub fn parents_first(&self) -> Vec<PaymentId> {
        let changes = |record: &Record| record.versions.iter().filter_map(Version::change).collect::<Vec<_>>();
        let makers: BTreeMap<OutPoint, PaymentId> = self
            .payments
            .values()
            .flat_map(|record| changes(record).into_iter().map(|change| (change, record.id)))
            .collect();
        let (mut order, mut entered) = (vec![], BTreeSet::new());
        let mut stack: Vec<(PaymentId, bool)> = self.payments.keys().rev().map(|&id| (id, false)).collect();
        while let Some((id, parents_done)) = stack.pop() {
            if parents_done {
                order.push(id);
            } else if entered.insert(id) {
                let inputs = self.payments[&id].versions.iter().flat_map(|version| version.draft.outpoints());
                stack.push((id, true));
                stack.extend(inputs.filter_map(|input| makers.get(&input)).map(|&parent| (parent, false)));
            }
        }
        order
    }

    /// Whether a transaction outside the coin's present payment may spend it, so that its going says nothing.
    pub fn is_contested(&self, coin: OutPoint) -> bool {
        self.book.contested.contains(&coin) || self.store().get(tables::COSIGNED, coin).is_some()
    }

    /// The change of the payments that can be mined as they stand, and whose it is.
    pub fn expected_change(&self) -> BTreeMap<OutPoint, PaymentId> {
        let mut expected = BTreeMap::new();
        let records = self.parents_first().into_iter().map(|id| &self.payments[&id]);
        for record in records.filter(|record| record.stage == Stage::Pending) {
            if let Some(version) = record.newest_signed()
                && let Some(change) = version.change()
                && version.draft.outpoints().all(|input| self.book.holds(input) || expected.contains_key(&input))
            {
                expected.insert(change, record.id);
            }
        }
        expected
    }

    /// The open payment and the version that made `outpoint` as its change.
    pub fn maker(&self, outpoint: OutPoint) -> Option<(&Record, usize)> {
        let made = |version: &Version| version.change() == Some(outpoint);
        self.payments.values().find_map(|record| Some((record, record.versions.iter().position(made)?)))
    }

    fn commit(mut self, before: &BTreeMap<PaymentId, Record>, is_paced: bool) {
        let (account, store) = (self.account, self.account.wallet.store());
        for record in self.payments.values().filter(|record| before.get(&record.id) != Some(record)) {
            let old = before.get(&record.id);
            self.index(record, old.is_none());
            store.put(tables::PAYMENTS, record.id, record);
            if old.is_none_or(|old| old.headline() != record.headline()) {
                let (name, key) = (self.book.name.clone(), record.key.clone());
                self.events.push(Event::Payment { name, key, state: record.state() });
            }
        }
        self.payments.retain(|_, record| record.is_open());
        self.book.open = self.payments.keys().copied().collect();
        store.put(tables::BOOKS, account.id, &self.book);
        self.store_largest();
        if let Some(depth) = &self.depth {
            store.put(tables::DEPTHS, account.id, depth);
        }
        let mut has_new_work = self.payments.keys().any(|id| !before.contains_key(id));
        if self.payments.is_empty() && (!self.book.watched || self.book.served.is_some()) {
            store.remove(tables::AGENDA, account.id);
        } else {
            has_new_work |= store.get(tables::AGENDA, account.id).is_none();
            let at = self.payments.values().map(|record| record.due_at).min().unwrap_or(NEVER);
            store.put(tables::AGENDA, account.id, &Due { account: account.id, at, served: self.book.served });
        }
        let published = account.wallet.publish(self.events);
        if published > 0 {
            account.meter().count_events(published, is_paced);
        }
        if published > 0 || has_new_work {
            account.wallet.wake();
        }
    }

    fn index(&self, record: &Record, is_new: bool) {
        let store = self.store();
        if is_new && store.get(tables::HISTORY, (self.account.owner, !record.id)).is_none() {
            store.put(tables::SERIAL, (), &record.id);
            store.put(tables::BY_KEY, (self.account.owner, record.key.clone().into()), &record.id);
            store.put(tables::HISTORY, (self.account.owner, !record.id), &record.id);
        }
        if let Some(txid) = record.newest_signed().and_then(Version::txid) {
            store.put(tables::SIGNED, (record.account, txid), &record.id);
        }
        if matches!(record.stage, Stage::Settled(_)) {
            self.consumed(record).into_iter().for_each(|input| store.put(tables::SPENT, input, &record.id));
        } else if matches!(record.stage, Stage::Parked(_)) {
            record.claimed().for_each(|input| store.put(tables::SPENT, input, &record.id));
        }
    }

    /// The coins that a mined payment spent, or may have if its version is not known.
    pub fn consumed(&self, record: &Record) -> BTreeSet<OutPoint> {
        self.possible_inputs(record).into_iter().flatten().collect()
    }

    /// The coins that a mined payment spent, whichever of its versions it was.
    pub fn surely_consumed(&self, record: &Record) -> BTreeSet<OutPoint> {
        self.possible_inputs(record).into_iter().reduce(|some, others| &some & &others).unwrap_or_default()
    }

    /// The inputs of each version that may be the mined one.
    fn possible_inputs(&self, record: &Record) -> Vec<BTreeSet<OutPoint>> {
        let inputs = |version: &Version| version.draft.outpoints().collect();
        match record.mined_version() {
            Some(version) => vec![inputs(version)],
            None if record.inclusion().is_some() => {
                self.candidates(record).map(|index| inputs(&record.versions[index])).collect()
            }
            None => vec![],
        }
    }

    /// The versions that may have been mined, since none of their inputs is left.
    pub fn candidates<'r>(&'r self, record: &'r Record) -> impl Iterator<Item = usize> + 'r {
        (0..record.versions.len()).filter(|&index| {
            let version = &record.versions[index];
            !version.is_private() && !version.draft.outpoints().any(|input| self.book.holds(input))
        })
    }
}
