//! Everything that the adapter decides, with no I/O: events and the time go in, [`Action`]s come out.

mod action;
mod blocks;
mod hangup;
mod headers;
mod peers;
mod status;
mod transactions;

use crate::{
    Config,
    config::Endpoint,
    metrics::Metrics,
    wire::{self, Message},
};
use action::Outbox;
pub use action::{Action, Now, PeerId};
use bitcoin::{
    BlockHash,
    block::Header,
    p2p::{message::NetworkMessage, message_blockdata::Inventory},
};
pub use blocks::Reply;
use blocks::{Downloads, ReplyLimits};
pub use hangup::Hangup;
use headers::HeaderTree;
use mooring_chain::HashedHeader;
use peers::{Discovery, NamedNodes, Peer, Peers, Role};
pub use status::Status;
use status::Trouble;
use std::{net::SocketAddr, time::Duration};
use tracing::{debug, info};
pub use transactions::Transaction;
use transactions::Transactions;

/// The adapter's state. After each call, carry out [`Protocol::take_actions`] in order.
pub struct Protocol {
    config: Config,
    tree: HeaderTree,
    peers: Peers,
    named: NamedNodes,
    discovery: Discovery,
    downloads: Downloads,
    transactions: Transactions,
    trouble: Trouble,
    last_request: Duration,
    idle: bool,
    out: Outbox,
    metrics: Metrics,
}

impl Protocol {
    /// How often [`Protocol::tick`] is to be called.
    pub const TICK: Duration = Duration::from_millis(100);

    /// `seed` decides which peers are chosen, so outside tests no one must be able to guess it.
    pub fn new(config: Config, metrics: Metrics, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            tree: HeaderTree::new(config.network, config.min_chain_work),
            peers: Peers::default(),
            named: NamedNodes::new(&config.nodes),
            discovery: Discovery::new(&config, rng.fork()),
            downloads: Downloads::new(&config),
            transactions: Transactions::new(metrics.transactions.clone()),
            trouble: Trouble::default(),
            last_request: Duration::ZERO,
            idle: false,
            out: Outbox::new(config.network),
            metrics,
            config,
        }
    }

    /// Takes back a header from an earlier run's [`Action::Store`]. Returns whether it is valid and connects.
    pub fn restore(&mut self, header: &Header) -> bool {
        self.tree.restore(header)
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        self.out.take()
    }

    /// Algorithm 1. Never waits: what is missing is fetched for a later request.
    pub fn get_successors(&mut self, anchor: BlockHash, processed: &[BlockHash], now: Now) -> Reply {
        self.wake(now);
        let found = self.tree.find(&anchor);
        self.trouble.unknown_anchor = found.is_none().then_some(anchor);
        let Some(anchor) = found else { return Reply::default() };
        let limits = ReplyLimits::new(&self.config, self.tree[anchor].height());
        let reply = self.downloads.serve(anchor, processed, &limits, &self.tree);
        self.metrics.blocks_served.inc_by(reply.blocks.len() as u64);
        self.request_blocks(now);
        reply
    }

    /// Holds a transaction and announces it. `None` stands for one that could not be parsed: it only wakes us.
    pub fn send_transaction(&mut self, transaction: Option<Transaction>, now: Now) {
        self.wake(now);
        if let Some(transaction) = transaction {
            self.transactions.add(transaction, &mut self.peers, now.uptime, &mut self.out);
        }
    }

    /// An [`Action::Dial`] succeeded.
    pub fn connected(&mut self, id: PeerId, now: Now) {
        if let Some(peer) = self.peers.get_mut(id) {
            peer.link.connected(now.uptime);
            self.out.send(id, wire::version(self.tree[self.tree.best()].height(), now.unix));
        }
    }

    /// An [`Action::Dial`] failed, or its connection ended.
    pub fn closed(&mut self, id: PeerId, reason: Hangup, now: Now) {
        self.hang_up(id, reason, now);
        self.request_blocks(now);
    }

    /// The outcome of an [`Action::Resolve`].
    pub fn resolved(&mut self, seed: &Endpoint, addresses: Result<Vec<SocketAddr>, String>) {
        if !self.idle {
            self.discovery.resolved(seed, addresses);
        }
    }

    /// Asks for the batch after `headers`, so that the peer works while [`Protocol::received`] checks this one.
    /// Only speed depends on calling it.
    pub fn anticipate(&mut self, id: PeerId, headers: &[HashedHeader], now: Now) {
        if let Some(peer) = self.peers.get_mut(id).filter(|peer| peer.serves()) {
            peer.headers.anticipate(headers, &self.tree, now, &mut self.out);
        }
    }

    pub fn received(&mut self, id: PeerId, message: Message, now: Now) {
        if let Err(reason) = self.handle(id, message, now) {
            self.closed(id, reason, now);
        }
    }

    pub fn tick(&mut self, now: Now) {
        self.transactions.expire(now.uptime, &mut self.peers);
        if !self.idle && now.uptime.saturating_sub(self.last_request) >= self.config.idle_after {
            self.fall_asleep(now);
        }
        if self.idle {
            return;
        }
        let mut leaving = self.discovery.surplus(&self.peers, now.uptime);
        for peer in self.peers.iter_mut() {
            if let Err(reason) = peer.tick(&self.tree, self.config.request_timeout, now.uptime, &mut self.out) {
                leaving.push((peer.id, reason));
            } else if peer.serves() {
                self.transactions.announce_due(peer, now.uptime, &mut self.out);
            }
        }
        for (id, reason) in leaving {
            self.hang_up(id, reason, now);
        }
        self.dial(now);
        self.downloads.forget_old_requests(now.uptime);
        self.request_blocks(now);
        self.report(now.uptime);
    }

    fn handle(&mut self, id: PeerId, message: Message, now: Now) -> Result<(), Hangup> {
        let Some(peer) = self.peers.get_mut(id) else { return Ok(()) };
        if !peer.link.is_ready() {
            if peer.greet(message, &self.tree, now.uptime, &mut self.out)? {
                self.welcome(id, now);
            }
            return Ok(());
        }
        match message {
            Message::Ping(nonce) => self.out.send(id, NetworkMessage::Pong(nonce)),
            Message::Addresses(addresses) => self.discovery.heard(peer, &addresses),
            _ if !peer.serves() => {}
            Message::Pong(nonce) => {
                peer.link.ponged(nonce);
                if peer.blocks.passed_over(nonce, now.uptime)? {
                    self.request_blocks(now);
                }
            }
            Message::NotFound(items) => {
                let blocks = items.iter().filter_map(block_hash).filter_map(|hash| self.tree.find(hash)).collect();
                if peer.blocks.not_found(&blocks, now.uptime)? {
                    self.request_blocks(now);
                }
            }
            Message::Inv(items) => {
                if let Some(hash) = items.iter().rev().find_map(block_hash) {
                    peer.headers.announced(hash, &self.tree, now.uptime, &mut self.out);
                    self.downloads.outdate_plan();
                }
            }
            Message::Headers(headers) => {
                let (known, tip) = (self.tree.len(), peer.headers.tip());
                let outcome = peer.headers.received(&headers, &mut self.tree, now, &mut self.out);
                if peer.headers.tip() != tip {
                    self.downloads.outdate_plan();
                }
                // Only news is worth planning for at once: a peer can change its tip for free.
                if self.tree.len() > known {
                    self.request_blocks(now);
                }
                outcome?;
            }
            Message::Block(block) => {
                let room_for_more = self.downloads.received(id, block, &mut self.peers, &self.tree, now.uptime)?;
                self.metrics.blocks_received.inc();
                if room_for_more {
                    self.request_blocks(now);
                }
            }
            Message::GetData(items) => self.transactions.serve(peer, &items, &mut self.out),
            Message::Version(_) | Message::Verack | Message::WtxidRelay | Message::Other => {}
        }
        Ok(())
    }

    /// Puts a peer to work once its handshake is over.
    fn welcome(&mut self, id: PeerId, now: Now) {
        let Some(peer) = self.peers.get_mut(id) else { return };
        self.discovery.greeted(peer, &mut self.out);
        if peer.serves() {
            self.out.send(id, NetworkMessage::SendHeaders);
            peer.headers.ask(&self.tree, now.uptime, &mut self.out);
            self.transactions.announce_due(peer, now.uptime, &mut self.out);
        }
    }

    fn request_blocks(&mut self, now: Now) {
        self.downloads.request(&mut self.peers, &self.tree, now.uptime, &mut self.out);
    }

    fn dial(&mut self, now: Now) {
        self.named.dial(&mut self.peers, now.uptime, &mut self.out);
        self.discovery.dial(&mut self.peers, now.uptime, &mut self.out);
    }

    fn hang_up(&mut self, id: PeerId, reason: Hangup, now: Now) {
        let Some(peer) = self.peers.remove(id) else { return };
        self.out.push(Action::Disconnect(id));
        self.metrics.hangups.with_label_values(&[reason.kind()]).inc();
        if peer.serves() {
            self.downloads.outdate_plan();
        }
        match peer.role {
            Role::Named(index) => self.named.closed(index, &peer, reason, now.uptime),
            _ => {
                log_departure(&peer, &reason);
                self.discovery.closed(&peer, reason, now.uptime);
            }
        }
    }

    fn wake(&mut self, now: Now) {
        self.last_request = now.uptime;
        if self.idle {
            info!("a request came; waking up");
            self.idle = false;
            self.trouble.woke(now.uptime);
            self.dial(now);
        }
    }

    fn fall_asleep(&mut self, now: Now) {
        info!("idle: no request for {:?}, so all peers are dropped until the next one", self.config.idle_after);
        self.idle = true;
        for id in self.peers.iter().map(|peer| peer.id).collect::<Vec<_>>() {
            self.hang_up(id, Hangup::Unneeded, now);
        }
        self.discovery.reset();
        self.downloads = Downloads::new(&self.config);
    }
}

fn log_departure(peer: &Peer, reason: &Hangup) {
    if peer.serves() && *reason != Hangup::Unneeded {
        info!("lost the peer {}: {reason}", peer.endpoint);
    } else {
        debug!("done with {}: {reason}", peer.endpoint);
    }
}

fn block_hash(item: &Inventory) -> Option<&BlockHash> {
    match item {
        Inventory::Block(hash) | Inventory::WitnessBlock(hash) => Some(hash),
        _ => None,
    }
}
