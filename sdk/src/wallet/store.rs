//! The stored format: typed tables in one stable B-tree, with values in postcard.
//!
//! Postcard writes fields and variants by position. Any change to a stored type other than a new last variant needs a
//! new [`FORMAT`] and a migration in [`Store::open`].

use std::cell::RefCell;
use std::marker::PhantomData;
use std::ops::{Bound, RangeInclusive};

use bitcoin::hashes::Hash;
use bitcoin::{OutPoint, Txid};
use ic_stable_structures::{Memory, StableBTreeMap};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Network, Result};

const FORMAT: u32 = 1;
/// The B-tree rewrites all values of a node when one changes, so a longer value is cut into pieces. A piece of exactly
/// this length has another after it.
const PIECE_BYTES: usize = 4_000;
/// Starts the key of each piece but the first, before the value's key and the piece's number.
const PIECES: u8 = 0xff;

pub(super) mod tables {
    use bitcoin::{OutPoint, Txid};

    use super::Table;
    use crate::keys::CanisterKeys;
    use crate::wallet::allowance::Remainder;
    use crate::wallet::book::{AccountId, Book, Depth, Held};
    use crate::wallet::driver::{Due, Round};
    use crate::wallet::pace::Lead;
    use crate::wallet::record::{PaymentId, Record};
    use crate::{CoinState, Event, Network};

    /// The hash of an account's name.
    pub type Owner = [u8; 32];

    pub const FORMAT: Table<(), u32> = Table::new(0);
    /// The network and the key name.
    pub const IDENTITY: Table<(), (Network, String)> = Table::new(1);
    pub const KEYS: Table<(), CanisterKeys> = Table::new(2);
    /// The last number given to a payment or an event.
    pub const SERIAL: Table<(), u64> = Table::new(3);
    pub const BOOKS: Table<AccountId, Book> = Table::new(4);
    pub const DEPTHS: Table<AccountId, Depth> = Table::new(5);
    pub const PAYMENTS: Table<PaymentId, Record> = Table::new(6);
    /// Each payment's newest signed transaction.
    pub const TRANSACTIONS: Table<PaymentId, Vec<u8>> = Table::new(7);
    pub const BY_KEY: Table<(Owner, Vec<u8>), PaymentId> = Table::new(8);
    /// Keyed by the complement of the id, so that the newest comes first.
    pub const HISTORY: Table<(Owner, u64), PaymentId> = Table::new(9);
    /// Every transaction that an account has signed.
    pub const SIGNED: Table<(AccountId, Txid), PaymentId> = Table::new(10);
    /// The coins that settled payments spent, and that parked ones wait for.
    pub const SPENT: Table<OutPoint, PaymentId> = Table::new(11);
    /// The accounts with open payments.
    pub const AGENDA: Table<AccountId, Due> = Table::new(12);
    pub const WATCHED: Table<AccountId, AccountId> = Table::new(13);
    pub const WATCH_ROUND: Table<(), Round> = Table::new(14);
    pub const EVENTS: Table<u64, (u64, Event)> = Table::new(15);
    /// When each alarm rings, and the same by time.
    pub const ALARMS: Table<Vec<u8>, u64> = Table::new(16);
    pub const ALARM_QUEUE: Table<(u64, Vec<u8>), (u64, Vec<u8>)> = Table::new(17);
    pub const ALLOWED: Table<Vec<u8>, ()> = Table::new(18);
    pub const CREDIT: Table<Vec<u8>, u128> = Table::new(19);
    /// The coins signed for in a PSBT, each with the txid of the last unsigned transaction, or zero if signing failed
    /// or the host has frozen the coin since.
    pub const COSIGNED: Table<OutPoint, Txid> = Table::new(20);
    pub const ALLOWANCES: Table<AccountId, Remainder> = Table::new(21);
    /// The tip's height at the last poll.
    pub const HEIGHT: Table<(), u32> = Table::new(22);
    /// Of the timer's reads, for accounts without an allowance.
    pub const LEADS: Table<AccountId, Lead> = Table::new(23);
    /// The largest coins of each large book.
    pub const LARGEST: Table<AccountId, Vec<(Held, CoinState)>> = Table::new(24);
    /// The canister whose keys the wallet has.
    pub const HOME: Table<(), Vec<u8>> = Table::new(25);
}

/// The entries whose keys start with one byte.
pub(super) struct Table<K, V>(u8, PhantomData<(K, V)>);

impl<K: Key, V> Table<K, V> {
    const fn new(prefix: u8) -> Self {
        Self(prefix, PhantomData)
    }

    fn key(&self, key: &K) -> Vec<u8> {
        let mut bytes = vec![self.0];
        key.append_to(&mut bytes);
        bytes
    }
}

/// Bytes that sort as the key does.
pub(super) trait Key {
    fn append_to(&self, bytes: &mut Vec<u8>);
}

impl Key for () {
    fn append_to(&self, _: &mut Vec<u8>) {}
}

impl Key for u64 {
    fn append_to(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.to_be_bytes());
    }
}

impl Key for [u8; 32] {
    fn append_to(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self);
    }
}

impl Key for Vec<u8> {
    fn append_to(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self);
    }
}

impl Key for Txid {
    fn append_to(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.as_byte_array());
    }
}

impl Key for OutPoint {
    fn append_to(&self, bytes: &mut Vec<u8>) {
        self.txid.append_to(bytes);
        bytes.extend(self.vout.to_be_bytes());
    }
}

impl<A: Key, B: Key> Key for (A, B) {
    fn append_to(&self, bytes: &mut Vec<u8>) {
        self.0.append_to(bytes);
        self.1.append_to(bytes);
    }
}

/// Keeps the type of the host's memory out of the wallet's.
struct Lent(Box<dyn Memory>);

impl Memory for Lent {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn grow(&self, pages: u64) -> i64 {
        self.0.grow(pages)
    }

    fn read(&self, offset: u64, into: &mut [u8]) {
        self.0.read(offset, into);
    }

    fn write(&self, offset: u64, from: &[u8]) {
        self.0.write(offset, from);
    }
}

type Tree = StableBTreeMap<Vec<u8>, Vec<u8>, Lent>;

pub(super) struct Store(RefCell<Tree>);

impl Store {
    pub fn open(memory: Box<dyn Memory>, network: Network, key_name: &str) -> Result<Self> {
        let incompatible = |reason: String| Err(Error::Incompatible { reason });
        let mut magic = [0; 3];
        if memory.size() > 0 {
            memory.read(0, &mut magic);
        }
        // The B-tree would overwrite whatever it does not recognise.
        if magic != [0; 3] && magic != *b"BTR" {
            return incompatible("the memory holds other data".into());
        }
        let store = Self(RefCell::new(StableBTreeMap::init(Lent(memory))));
        if store.0.borrow().is_empty() {
            store.put(tables::FORMAT, (), &FORMAT);
            store.put(tables::IDENTITY, (), &(network, key_name.into()));
        }
        match store.get(tables::FORMAT, ()) {
            Some(FORMAT) => {}
            Some(other) => return incompatible(format!("it has format {other}, and this SDK reads up to {FORMAT}")),
            None => return incompatible("the memory holds other data".into()),
        }
        match store.get(tables::IDENTITY, ()) {
            Some((stored_network, stored_key)) if stored_network != network || stored_key != key_name => {
                incompatible(format!(
                    "its addresses are on {stored_network} with key {stored_key:?}, not on {network} with key {key_name:?}"
                ))
            }
            _ => Ok(store),
        }
    }

    pub fn get<K: Key, V: DeserializeOwned>(&self, table: Table<K, V>, key: K) -> Option<V> {
        let key = table.key(&key);
        self.0.borrow().get(&key).map(|first| self.decode(&key, first))
    }

    /// Whether the table has each of `keys`, which are in ascending order.
    ///
    /// One search rules out all keys up to the next entry, so many keys cost no more than the table has entries.
    pub fn contains_each<K: Key, V>(&self, table: Table<K, V>, keys: impl Iterator<Item = K>) -> Vec<bool> {
        let (tree, end) = (self.0.borrow(), vec![table.0 + 1]);
        let mut next_entry = vec![];
        let contains = |key: Vec<u8>| {
            if key > next_entry {
                next_entry = tree.keys_range(key.clone()..end.clone()).next().unwrap_or_else(|| end.clone());
            }
            key == next_entry
        };
        keys.map(|key| table.key(&key)).map(contains).collect()
    }

    /// Writes nothing if the value is already there.
    pub fn put<K: Key, V: Serialize>(&self, table: Table<K, V>, key: K, value: &V) {
        let (key, value) = (table.key(&key), postcard::to_allocvec(value).expect("stored types always encode"));
        let mut tree = self.0.borrow_mut();
        let last = value.len() / PIECE_BYTES;
        let mut had_more = false;
        for number in 0..=last {
            let (key, piece) =
                (piece_key(&key, number), &value[number * PIECE_BYTES..value.len().min((number + 1) * PIECE_BYTES)]);
            let old = tree.get(&key);
            had_more = old.as_ref().is_some_and(|old| old.len() == PIECE_BYTES);
            if old.as_deref() != Some(piece) {
                tree.insert(key, piece.to_vec());
            }
        }
        if had_more {
            remove_pieces(&mut tree, &key, last + 1);
        }
    }

    pub fn remove<K: Key, V>(&self, table: Table<K, V>, key: K) {
        let (key, mut tree) = (table.key(&key), self.0.borrow_mut());
        if tree.contains_key(&key) {
            remove_pieces(&mut tree, &key, 0);
        }
    }

    pub fn first<K: Key, V: DeserializeOwned>(&self, table: Table<K, V>) -> Option<V> {
        self.scan(table, Bound::Unbounded, Bound::Unbounded, 1).pop()
    }

    /// Up to `limit` values, in the order of their keys.
    pub fn scan<K: Key, V: DeserializeOwned>(
        &self,
        table: Table<K, V>,
        from: Bound<K>,
        to: Bound<K>,
        limit: usize,
    ) -> Vec<V> {
        let bound = |bound: Bound<K>, edge| match bound {
            Bound::Unbounded => edge,
            bound => bound.map(|key| table.key(&key)),
        };
        let range = (bound(from, Bound::Included(vec![table.0])), bound(to, Bound::Excluded(vec![table.0 + 1])));
        self.0.borrow().range(range).take(limit).map(|entry| self.decode(entry.key(), entry.value())).collect()
    }

    /// Takes so many numbers that have never been given out.
    pub fn take_serials(&self, count: usize) -> RangeInclusive<u64> {
        let last = self.get(tables::SERIAL, ()).unwrap_or(0);
        self.put(tables::SERIAL, (), &(last + count as u64));
        last + 1..=last + count as u64
    }

    fn decode<V: DeserializeOwned>(&self, key: &[u8], mut bytes: Vec<u8>) -> V {
        for number in 1.. {
            if bytes.len() != number * PIECE_BYTES {
                break;
            }
            bytes.extend(self.0.borrow().get(&piece_key(key, number)).unwrap_or_default());
        }
        postcard::from_bytes(&bytes).expect("the store holds only what this format wrote")
    }
}

fn piece_key(key: &[u8], number: usize) -> Vec<u8> {
    if number == 0 { key.into() } else { [&[PIECES], key, &(number as u32).to_be_bytes()].concat() }
}

fn remove_pieces(tree: &mut Tree, key: &[u8], mut number: usize) {
    while tree.remove(&piece_key(key, number)).is_some_and(|piece| piece.len() == PIECE_BYTES) {
        number += 1;
    }
}

#[test]
fn values_of_any_length_come_back_whole_and_leave_no_piece_behind() {
    let store = Store::open(Box::new(ic_stable_structures::VectorMemory::default()), Network::Regtest, "key").unwrap();
    let entries = store.0.borrow().len();
    // Postcard puts two bytes of length before these.
    for length in [20_000, 3_997, 3_998, 3_999, 7_998, 0, 7_998, 12_000] {
        let value: Vec<u8> = (0..length).map(|at| (at % 251) as u8).collect();
        store.put(tables::TRANSACTIONS, 1, &value);
        assert_eq!(store.0.borrow().len(), entries + 1 + (length + 2) / PIECE_BYTES as u64);
        assert_eq!(
            (store.get(tables::TRANSACTIONS, 1), store.first(tables::TRANSACTIONS)),
            (Some(value.clone()), Some(value))
        );
    }
    store.remove(tables::TRANSACTIONS, 1);
    assert_eq!(store.0.borrow().len(), entries);
}

#[test]
fn a_batch_of_look_ups_agrees_with_single_ones() {
    let store = Store::open(Box::new(ic_stable_structures::VectorMemory::default()), Network::Regtest, "key").unwrap();
    let mut random = fastrand::Rng::with_seed(5);
    let mut outpoint = || OutPoint::new(Txid::from_byte_array([random.u8(..20); 32]), 1 << random.u32(..20));
    store.put(tables::AGENDA, [0; 32], &super::driver::Due { account: [0; 32], at: 0, served: None });
    for _ in 0..100 {
        let mut keys: Vec<OutPoint> = (0..100).map(|_| outpoint()).collect();
        keys.sort();
        let singly: Vec<bool> = keys.iter().map(|&key| store.get(tables::SPENT, key).is_some()).collect();
        assert_eq!(store.contains_each(tables::SPENT, keys.into_iter()), singly);
        store.put(tables::SPENT, outpoint(), &1);
    }
}
