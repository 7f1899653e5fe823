//! The paper's discovery: collect t_u addresses, draw ℓ peers from them, and collect again below t_l.

use super::{
    Peer, Peers, Role,
    address_book::{AddressBook, Entry, Source},
    peer::serves_whole_blocks,
    routing,
};
use crate::{
    Config,
    config::Endpoint,
    protocol::{Action, Hangup, Outbox, PeerId},
};
use bitcoin::p2p::{ServiceFlags, message::NetworkMessage};
use fastrand::Rng;
use std::{net::SocketAddr, time::Duration};
use tracing::{info, warn};

const SCOUTS: usize = 3;
/// Bitcoin Core sends addresses on a timer that averages 30 s.
const SCOUT_TIMEOUT: Duration = Duration::from_secs(45);
const SCOUT_AGAIN: Duration = Duration::from_secs(3600);
/// Up to this many addresses in a message are gossip; more are the answer to `getaddr`.
const MAX_GOSSIP: usize = 10;
/// How long to wait for all seeds, so that the quickest does not choose the first peers alone.
const SEED_WAIT: Duration = Duration::from_secs(2);
const FIRST_SEED_RETRY: Duration = Duration::from_secs(5);
const MAX_SEED_RETRY: Duration = Duration::from_secs(600);
/// Many gossiped addresses are dead. Only a longer run of failures suggests that we are the ones offline.
const FREE_FAILURES: u32 = 32;
const MAX_DIAL_PAUSE: Duration = Duration::from_secs(10);
const STEADY: Duration = Duration::from_secs(600);

pub struct Discovery {
    seeds: Vec<Endpoint>,
    connections: usize,
    limits: (usize, usize),
    book: AddressBook,
    collecting: bool,
    /// Whether the book has reached t_u. Until then it is small and skewed, and its peers are only stand-ins.
    was_full: bool,
    resolve_at: Duration,
    seed_retry: Duration,
    awaited_seeds: usize,
    await_seeds_until: Duration,
    failures: u32,
    dial_at: Duration,
    last_failure: Option<String>,
    rng: Rng,
}

impl Discovery {
    pub fn new(config: &Config, rng: Rng) -> Self {
        let seeds = config.seeds();
        Self {
            collecting: !seeds.is_empty(),
            seeds,
            connections: config.connections,
            limits: config.address_limits,
            book: AddressBook::new(config),
            was_full: false,
            resolve_at: Duration::ZERO,
            seed_retry: FIRST_SEED_RETRY,
            awaited_seeds: 0,
            await_seeds_until: Duration::ZERO,
            failures: 0,
            dial_at: Duration::ZERO,
            last_failure: None,
            rng,
        }
    }

    /// Starts afresh, as after idling.
    pub fn reset(&mut self) {
        self.book.clear();
        (self.collecting, self.was_full, self.last_failure) = (!self.seeds.is_empty(), false, None);
        (self.resolve_at, self.seed_retry) = (Duration::ZERO, FIRST_SEED_RETRY);
        (self.failures, self.dial_at) = (0, Duration::ZERO);
    }

    pub fn addresses(&self) -> usize {
        self.book.len()
    }

    /// Why it has found no peer, if it is looking for any.
    pub fn problem(&self) -> Option<String> {
        let state = if self.book.len() == 0 { "no usable address from the DNS seeds" } else { "dialling addresses" };
        let failure = self.last_failure.as_ref().map(|failure| format!(" (last: {failure})")).unwrap_or_default();
        (!self.seeds.is_empty()).then(|| format!("{state}{failure}"))
    }

    /// Looks up seeds and dials, as far as there is need.
    pub fn dial(&mut self, peers: &mut Peers, now: Duration, out: &mut Outbox) {
        if self.seeds.is_empty() {
            return;
        }
        if !self.collecting && self.book.len() < self.limits.0 {
            info!("down to {} addresses; collecting more", self.book.len());
            (self.collecting, self.resolve_at, self.seed_retry) = (true, self.resolve_at.max(now), FIRST_SEED_RETRY);
            peers.serving().for_each(|peer| out.send(peer.id, NetworkMessage::GetAddr));
        }
        let role = if self.was_full { Role::Drawn } else { Role::StandIn };
        if now >= self.dial_at && (self.awaited_seeds == 0 || now >= self.await_seeds_until) {
            self.fill(role, self.connections, peers, now, out);
            self.fill(Role::Scout, if self.collecting { SCOUTS } else { 0 }, peers, now, out);
        }
        if (self.collecting || self.book.len() < self.connections) && now >= self.resolve_at {
            self.seeds.iter().for_each(|seed| out.push(Action::Resolve(seed.clone())));
            if self.book.len() == 0 {
                (self.awaited_seeds, self.await_seeds_until) = (self.seeds.len(), now + SEED_WAIT);
            }
            self.resolve_at = now + self.seed_retry;
            self.seed_retry = MAX_SEED_RETRY.min(self.seed_retry * 2);
        }
    }

    /// Scouts that are done, and stand-ins whose relief has come.
    pub fn surplus(&self, peers: &Peers, now: Duration) -> Vec<(PeerId, Hangup)> {
        let is_done = |peer: &&Peer| {
            let has_reported = peer.gave_addresses || now >= peer.link.since + SCOUT_TIMEOUT;
            peer.role == Role::Scout && (!self.collecting || (peer.link.is_ready() && has_reported))
        };
        let places = self.connections.saturating_sub(peers.serving().filter(|peer| peer.role == Role::Drawn).count());
        let relieved = peers.iter().filter(|peer| peer.role == Role::StandIn).skip(places);
        peers.iter().filter(is_done).chain(relieved).map(|peer| (peer.id, Hangup::Unneeded)).collect()
    }

    pub fn resolved(&mut self, seed: &Endpoint, addresses: Result<Vec<SocketAddr>, String>) {
        self.awaited_seeds = self.awaited_seeds.saturating_sub(1);
        match (addresses, self.seeds.iter().position(|known| known == seed)) {
            (Ok(addresses), Some(index)) => self.add(Source::Seed(index), addresses),
            (Ok(_), None) => {}
            (Err(error), _) => {
                warn!("the DNS seed {seed}: {error}");
                self.last_failure = Some(format!("{seed}: {error}"));
            }
        }
    }

    pub fn greeted(&mut self, peer: &Peer, out: &mut Outbox) {
        if let Some(entry) = peer.endpoint.address().and_then(|address| self.book.get_mut(address)) {
            entry.reached = true;
            (self.failures, self.dial_at) = (0, Duration::ZERO);
        }
        if self.collecting {
            out.send(peer.id, NetworkMessage::GetAddr);
        }
    }

    /// Gossip is taken only while collecting, so that a full book cannot be changed from outside.
    pub fn heard(&mut self, peer: &mut Peer, addresses: &[(SocketAddr, ServiceFlags)]) {
        peer.gave_addresses |= addresses.len() > MAX_GOSSIP;
        let source = match (peer.role, peer.endpoint.address()) {
            _ if !self.collecting => return,
            (Role::Named(index), _) => Source::Named(index),
            (_, Some(address)) => Source::Neighbourhood(routing::neighbourhood(address)),
            (_, None) => return,
        };
        let useful = addresses.iter().filter(|(_, services)| serves_whole_blocks(*services));
        self.add(source, useful.map(|&(address, _)| address).collect());
    }

    pub fn closed(&mut self, peer: &Peer, reason: Hangup, now: Duration) {
        let Some(address) = peer.endpoint.address().filter(|_| reason != Hangup::Unneeded) else { return };
        if reason.is_misbehaviour() {
            self.book.ban(address);
        } else if reason.is_unfit() {
            self.book.remove(address);
        } else {
            self.book.failed(address, peer.link.is_ready() && now >= peer.link.since + STEADY, now);
        }
        self.last_failure = Some(format!("{address}: {reason}"));
        self.failures = self.failures.saturating_add(1);
        if let Some(excess) = self.failures.checked_sub(FREE_FAILURES) {
            self.dial_at = now + MAX_DIAL_PAUSE.min(Duration::from_millis(250) * excess.min(1000));
        }
    }

    fn add(&mut self, source: Source, addresses: Vec<SocketAddr>) {
        self.book.add(source, addresses, &mut self.rng);
        if self.collecting && self.book.len() >= self.limits.1 {
            info!("collected {} addresses", self.book.len());
            (self.collecting, self.was_full) = (false, true);
        }
    }

    /// Dials random addresses until `count` connections have this role.
    fn fill(&mut self, role: Role, count: usize, peers: &mut Peers, now: Duration, out: &mut Outbox) {
        for _ in peers.iter().filter(|peer| peer.role == role).count()..count {
            // Stand-ins and scouts take part in the draw like any other address, or it would not be uniform.
            let is_taken = |peer: &&Peer| role != Role::Drawn || !matches!(peer.role, Role::StandIn | Role::Scout);
            let taken: Vec<_> = peers.iter().filter(is_taken).filter_map(|peer| peer.endpoint.address()).collect();
            let suits =
                |entry: &Entry| !taken.contains(&entry.address) && (role != Role::Scout || now >= entry.scout_at);
            let entry = match role {
                Role::Drawn => self.book.draw(suits, now, &mut self.rng),
                _ => self.book.draw_informant(suits, now, &mut self.rng),
            };
            let Some(entry) = entry else { return };
            if self.collecting {
                entry.scout_at = now + SCOUT_AGAIN;
            }
            let endpoint = Endpoint::from(entry.address);
            let stand_in = peers.iter_mut().find(|peer| peer.role == Role::StandIn && peer.endpoint == endpoint);
            match stand_in {
                Some(peer) => peer.role = role,
                None => peers.dial(endpoint, role, false, now, out),
            }
        }
    }
}
