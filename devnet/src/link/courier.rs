//! Carries the relay's requests to an adapter and posts the replies, as a replica would.
//!
//! A failure here is not the caller's error: the request waits, as it would on the IC, and the status shows why.

use super::AdapterSlot;
use crate::{AdapterStatus, Bitcoind, Canister, Error};
use bitcoin::{Transaction, Txid, consensus};
use mooring_relay::{Pending, Ticket, paginate};
use serde_bytes::ByteBuf;
use std::time::{Duration, Instant};
use std::{collections::VecDeque, thread};

const TRANSACTIONS_KEPT: usize = 10_000;
const PAUSE: Duration = Duration::from_millis(1);
/// A request starts the download of the blocks that it lacks; on loopback they come within moments.
const DOWNLOAD_TRIES: usize = 20;
const DELIVERY_LIMIT: Duration = Duration::from_secs(5);

/// Whose turn it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exchange {
    /// The Bitcoin canister has yet to ask, to collect a reply, or to digest it.
    CanistersTurn,
    /// No adapter has a block for it now.
    NothingNew,
}

/// The reply that was last posted.
struct Posted {
    ticket: Ticket,
    /// The relay's count of requests once this reply has been collected.
    collected_at: u64,
    has_blocks: bool,
    next: Vec<Vec<u8>>,
}

pub(crate) struct Courier {
    adapters: Vec<AdapterSlot>,
    block_makers: fastrand::Rng,
    posted: Option<Posted>,
    sent: VecDeque<(Txid, Transaction)>,
    /// False while the user has stopped or cut off the node.
    pub(crate) node_is_reachable: bool,
}

impl Courier {
    pub(crate) fn new(adapters: Vec<AdapterSlot>, seed: u64) -> Self {
        let block_makers = fastrand::Rng::with_seed(seed);
        Self { adapters, block_makers, posted: None, sent: VecDeque::new(), node_is_reachable: true }
    }

    pub(crate) fn adapter(&mut self, index: usize) -> Result<&mut AdapterSlot, Error> {
        let count = self.adapters.len();
        self.adapters.get_mut(index).ok_or(Error::NoSuchAdapter { index, count })
    }

    pub(crate) fn adapter_statuses(&self) -> Vec<AdapterStatus> {
        self.adapters.iter().map(AdapterSlot::status).collect()
    }

    /// Whether the user has left a way from the node to the relay.
    pub(crate) fn has_path_to_node(&self) -> bool {
        self.node_is_reachable && self.adapters.iter().any(AdapterSlot::is_intact)
    }

    /// Whether every adapter that can reach the node has.
    pub(crate) fn is_connected(&self) -> bool {
        self.adapters.iter().filter(|adapter| adapter.is_intact()).all(|adapter| adapter.status().peers > 0)
    }

    pub(crate) fn sent(&self) -> impl Iterator<Item = &(Txid, Transaction)> {
        self.sent.iter()
    }

    pub(crate) fn carry_blocks(&mut self, relay: Canister) -> Exchange {
        let Ok(pending) = relay.query::<Pending>("pending", ()) else { return Exchange::NothingNew };
        let Some(request) = &pending.request else { return Exchange::CanistersTurn };
        let last = self.posted.take().filter(|last| last.ticket == pending.ticket);
        if last.as_ref().is_some_and(|last| last.has_blocks && (pending.answered || pending.polls == last.collected_at))
        {
            self.posted = last;
            return Exchange::CanistersTurn;
        }
        let is_news = |next: &Vec<Vec<u8>>| !next.is_empty() && last.as_ref().is_none_or(|last| last.next != *next);
        let Some(adapter) = self.block_maker() else { return Exchange::NothingNew };
        let (mut blocks, mut next) = adapter.successors(request);
        for _ in 0..DOWNLOAD_TRIES {
            if !blocks.is_empty() || !is_news(&next) {
                break;
            }
            thread::sleep(PAUSE);
            (blocks, next) = adapter.successors(request);
        }
        let has_blocks = !blocks.is_empty();
        if !has_blocks && !is_news(&next) {
            self.posted = last;
            return Exchange::NothingNew;
        }
        let post = |page| relay.update_directly::<bool>("post", (pending.ticket, page)).unwrap_or(false);
        if paginate(blocks, next.clone()).into_iter().all(post) {
            // Posting took rounds, in which the canister may have asked again.
            let now = relay.query::<Pending>("pending", ()).unwrap_or_default();
            let collected_at = now.polls + u64::from(now.answered);
            self.posted = Some(Posted { ticket: pending.ticket, collected_at, has_blocks, next });
        }
        Exchange::CanistersTurn
    }

    pub(crate) fn carry_transactions(&mut self, relay: Canister, node: &Bitcoind) {
        let is_waiting = || relay.query::<Pending>("pending", ()).is_ok_and(|pending| pending.transactions > 0);
        while self.adapters.iter().any(AdapterSlot::is_running) && is_waiting() {
            let Ok(batch) = relay.update_directly::<Vec<ByteBuf>>("take_transactions", ()) else { return };
            batch.iter().for_each(|bytes| self.deliver(bytes, node));
        }
    }

    /// Waits for the node's verdict, so that a test which mines next does not race the transaction.
    fn deliver(&mut self, bytes: &[u8], node: &Bitcoind) {
        let node_is_reachable = self.node_is_reachable;
        let Some(adapter) = self.block_maker() else { return };
        let is_on_its_way = adapter.send(bytes) && adapter.is_intact() && node_is_reachable;
        let Ok(tx) = consensus::deserialize::<Transaction>(bytes) else { return };
        // Once the node has a transaction it would refuse it too, as a duplicate.
        let since = Instant::now();
        while is_on_its_way && matches!(node.refusal(&tx), Ok(None)) && since.elapsed() < DELIVERY_LIMIT {
            thread::sleep(PAUSE);
        }
        let txid = tx.compute_txid();
        if self.sent.iter().all(|(known, _)| *known != txid) {
            self.sent.drain(..self.sent.len().saturating_sub(TRANSACTIONS_KEPT - 1));
            self.sent.push_back((txid, tx));
        }
    }

    fn block_maker(&mut self) -> Option<&mut AdapterSlot> {
        let running: Vec<_> = self.adapters.iter_mut().filter(|adapter| adapter.is_running()).collect();
        self.block_makers.choice(running)
    }
}
