//! Outgoing transactions: held for a while, announced to every peer, and served on request.

use super::{
    Action, Outbox,
    peers::{Peer, Peers},
};
use crate::wire;
use bitcoin::{
    Network, Txid, Wtxid, consensus,
    p2p::{message::NetworkMessage, message_blockdata::Inventory},
};
use bytes::Bytes;
use mooring_chain::block::MAX_WEIGHT;
use prometheus::IntCounterVec;
use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Duration,
};
use tracing::{debug, warn};

const HOLD: Duration = Duration::from_secs(600);
/// Bitcoin Core tracks no more announcements than this from one peer.
const MAX_COUNT: usize = 5000;
const MAX_BYTES: usize = 16 << 20;
/// Longer than the 4 s for which Bitcoin Core may put off a request to an inbound peer.
const FIRST_REMINDER: Duration = Duration::from_secs(5);
const MAX_REMINDER: Duration = Duration::from_secs(60);
/// Keeps a small `getdata` from costing us much.
const MAX_DELIVERIES: u8 = 3;
const MAX_NOT_FOUND: usize = 100;

/// A well-formed transaction, ready to send.
pub struct Transaction {
    txid: Txid,
    wtxid: Wtxid,
    frame: Bytes,
}

impl Transaction {
    pub fn parse(bytes: &[u8], network: Network) -> Result<Self, String> {
        if bytes.len() > MAX_WEIGHT {
            return Err(format!("its {} bytes fit in no block", bytes.len()));
        }
        let parsed: bitcoin::Transaction = consensus::deserialize(bytes).map_err(|error| match error {
            consensus::encode::Error::Io(_) => "it ends too early".into(),
            error => error.to_string(),
        })?;

        if parsed.input.is_empty() || parsed.output.is_empty() {
            return Err("it has no inputs or no outputs".into());
        }
        let frame = wire::frame_payload(network, b"tx\0\0\0\0\0\0\0\0\0\0", bytes);
        Ok(Self { txid: parsed.compute_txid(), wtxid: parsed.compute_wtxid(), frame })
    }
}

/// Numbers transactions as they arrive, which puts parents before children.
type Serial = u64;

struct Held {
    transaction: Transaction,
    expires: Duration,
    fetched: bool,
}

/// What one peer has been told.
#[derive(Default)]
pub struct Offers {
    offers: HashMap<Serial, Offer>,
    /// Nothing needs announcing before this.
    next_due: Duration,
}

struct Offer {
    remind_at: Duration,
    interval: Duration,
    deliveries: u8,
}

pub struct Transactions {
    held: BTreeMap<Serial, Held>,
    by_wtxid: HashMap<Wtxid, Serial>,
    /// Versions that differ only in their witnesses share a txid.
    by_txid: BTreeSet<(Txid, Serial)>,
    by_expiry: BTreeSet<(Duration, Serial)>,
    next_serial: Serial,
    bytes: usize,
    operations: IntCounterVec,
}

impl Transactions {
    pub fn new(operations: IntCounterVec) -> Self {
        let (held, by_wtxid, by_txid, by_expiry) = Default::default();
        Self { held, by_wtxid, by_txid, by_expiry, next_serial: 0, bytes: 0, operations }
    }

    pub fn len(&self) -> usize {
        self.held.len()
    }

    /// One that is sent again is held and announced anew: a node may have dropped it since.
    pub fn add(&mut self, transaction: Transaction, peers: &mut Peers, now: Duration, out: &mut Outbox) {
        debug!("holding the transaction {}", transaction.txid);
        self.count("add");
        let serial = self.by_wtxid.get(&transaction.wtxid).copied().unwrap_or(self.next_serial);
        self.next_serial += 1;
        self.remove(serial, peers);
        while self.held.len() >= MAX_COUNT || self.bytes + transaction.frame.len() > MAX_BYTES {
            self.evict(peers);
        }
        for peer in peers.serving_mut() {
            out.send(peer.id, NetworkMessage::Inv(vec![inventory(&transaction, peer)]));
            let offer = Offer { remind_at: now + FIRST_REMINDER, interval: FIRST_REMINDER * 2, deliveries: 0 };
            peer.offers.next_due = peer.offers.next_due.min(offer.remind_at);
            peer.offers.offers.insert(serial, offer);
        }
        self.bytes += transaction.frame.len();
        self.by_wtxid.insert(transaction.wtxid, serial);
        self.by_txid.insert((transaction.txid, serial));
        self.by_expiry.insert((now + HOLD, serial));
        self.held.insert(serial, Held { transaction, expires: now + HOLD, fetched: false });
    }

    /// Announces what the peer has not heard of, and reminds it of what it has not fetched.
    pub fn announce_due(&self, peer: &mut Peer, now: Duration, out: &mut Outbox) {
        if now < peer.offers.next_due {
            return;
        }
        let (mut items, mut next_due) = (Vec::new(), Duration::MAX);
        for (serial, held) in &self.held {
            let item = inventory(&held.transaction, peer);
            let fresh = Offer { remind_at: now, interval: FIRST_REMINDER, deliveries: 0 };
            let offer = peer.offers.offers.entry(*serial).or_insert(fresh);
            if offer.deliveries > 0 {
                continue;
            }
            if now >= offer.remind_at {
                (offer.remind_at, offer.interval) = (now + offer.interval, MAX_REMINDER.min(offer.interval * 2));
                items.push(item);
            }
            next_due = next_due.min(offer.remind_at);
        }
        peer.offers.next_due = next_due;
        if !items.is_empty() {
            out.send(peer.id, NetworkMessage::Inv(items));
        }
    }

    /// Witnesses go with every kind of request. Bitcoin Core asks a peer that offers no services with plain `MSG_TX`,
    /// and without them the transaction would be invalid.
    pub fn serve(&mut self, peer: &mut Peer, items: &[Inventory], out: &mut Outbox) {
        let mut not_found = Vec::new();
        for item in items {
            let found =
                self.find(item).and_then(|serial| self.held.get_mut(&serial).zip(peer.offers.offers.get_mut(&serial)));
            match found {
                Some((held, offer)) if offer.deliveries < MAX_DELIVERIES => {
                    offer.deliveries += 1;
                    held.fetched = true;
                    out.push(Action::Send(peer.id, held.transaction.frame.clone()));
                    self.count("serve");
                }
                _ if not_found.len() < MAX_NOT_FOUND => not_found.push(*item),
                _ => {}
            }
        }
        if !not_found.is_empty() {
            out.send(peer.id, NetworkMessage::NotFound(not_found));
        }
    }

    pub fn expire(&mut self, now: Duration, peers: &mut Peers) {
        while let Some(&(_, serial)) = self.by_expiry.first().filter(|(expires, _)| now >= *expires) {
            self.count("expire");
            if let Some(held) = self.remove(serial, peers).filter(|held| !held.fetched) {
                debug!("no peer fetched the transaction {} in {HOLD:?}", held.transaction.txid);
            }
        }
    }

    fn find(&self, item: &Inventory) -> Option<Serial> {
        match item {
            Inventory::WTx(wtxid) => self.by_wtxid.get(wtxid).copied(),
            Inventory::Transaction(txid) | Inventory::WitnessTransaction(txid) => {
                self.by_txid.range((*txid, 0)..=(*txid, Serial::MAX)).next_back().map(|&(_, serial)| serial)
            }
            _ => None,
        }
    }

    /// Drops the oldest that some peer has fetched, or else the oldest.
    fn evict(&mut self, peers: &mut Peers) {
        let oldest = self.held.iter().find(|(_, held)| held.fetched).or(self.held.first_key_value());
        let Some((&serial, _)) = oldest else { return };
        self.count("evict");
        if let Some(held) = self.remove(serial, peers).filter(|held| !held.fetched) {
            warn!("too many transactions: dropped {} before any peer fetched it", held.transaction.txid);
        }
    }

    fn remove(&mut self, serial: Serial, peers: &mut Peers) -> Option<Held> {
        let held = self.held.remove(&serial)?;
        self.bytes -= held.transaction.frame.len();
        self.by_wtxid.remove(&held.transaction.wtxid);
        self.by_txid.remove(&(held.transaction.txid, serial));
        self.by_expiry.remove(&(held.expires, serial));
        for peer in peers.iter_mut() {
            peer.offers.offers.remove(&serial);
        }
        Some(held)
    }

    fn count(&self, operation: &str) {
        self.operations.with_label_values(&[operation]).inc();
    }
}

fn inventory(transaction: &Transaction, peer: &Peer) -> Inventory {
    if peer.link.relays_by_wtxid { Inventory::WTx(transaction.wtxid) } else { Inventory::Transaction(transaction.txid) }
}
