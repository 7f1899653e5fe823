//! The real protocol and wire code in a seeded world, with no sockets, no resolver and no clock.

use super::{
    follower::Follower,
    node::{Node, Session},
};
use bitcoin::{BlockHash, Network, block::Header, consensus::serialize};
use bytes::{Buf, Bytes, BytesMut};
use fastrand::Rng;
use mooring_adapter::{
    Config, Status,
    internals::{Action, Endpoint, Envelope, Hangup, Message, Metrics, Now, PeerId, Protocol, Transaction},
};
use mooring_chain::Timestamp;
use serde_json::Value;
use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

const TRICKLE: Duration = Duration::from_millis(500);

/// Who answers at an address.
pub type Hosts = Box<dyn Fn(SocketAddr) -> Option<Arc<Node>>>;
/// What a DNS seed answers.
pub type Seeds = Box<dyn Fn(&mut Rng) -> Result<Vec<SocketAddr>, String>>;

pub struct Simulation {
    pub hosts: Hosts,
    pub seeds: Seeds,
    pub now: Duration,
    /// The Unix time at the start.
    pub epoch: u64,
    pub dials: Vec<(Duration, SocketAddr)>,
    pub lookups: Vec<String>,
    pub stored: Vec<Header>,
    protocol: Protocol,
    network: Network,
    links: BTreeMap<PeerId, Link>,
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
    rng: Rng,
}

struct Link {
    address: SocketAddr,
    session: Session,
    inbox: BytesMut,
    /// When the last bytes arrive, which later ones cannot overtake.
    busy_until: Duration,
}

enum Event {
    Tick,
    Connected(PeerId),
    Bytes(PeerId, Bytes),
    /// The first of these bytes; the rest follow one by one.
    Trickle(PeerId, Bytes),
    Closed(PeerId, Hangup),
    Resolved(Endpoint),
}

impl Simulation {
    pub fn new(config: Value, seed: u64, hosts: Hosts) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            hosts,
            seeds: Box::new(|_| Err("no such name".into())),
            now: Duration::ZERO,
            epoch: 1_800_000_000,
            dials: Vec::new(),
            lookups: Vec::new(),
            stored: Vec::new(),
            protocol: Protocol::new(Config::from_json(config.to_string()).unwrap(), Metrics::default(), rng.u64(..)),
            network: config["network"].as_str().unwrap().parse().unwrap(),
            links: BTreeMap::new(),
            events: BTreeMap::from([((Duration::ZERO, 0), Event::Tick)]),
            scheduled: 1,
            rng,
        }
    }

    /// Names all of `nodes` in the configuration.
    pub fn named(mut config: Value, seed: u64, nodes: &[Arc<Node>]) -> Self {
        config["nodes"] = (0..nodes.len()).map(|index| address(index).to_string()).collect();
        Self::new(config, seed, hosts(nodes))
    }

    /// Makes `nodes` strangers, which a DNS seed tells of.
    pub fn seeded(mut config: Value, seed: u64, nodes: &[Arc<Node>]) -> Self {
        config["dns_seeds"] = ["seed.invalid"].into();
        config["address_limits"] = [1, 1000].into();
        let addresses: Vec<_> = (0..nodes.len()).map(address).collect();
        Self { seeds: Box::new(move |_| Ok(addresses.clone())), ..Self::new(config, seed, hosts(nodes)) }
    }

    pub fn status(&self) -> Status {
        self.protocol.status(self.now)
    }

    pub fn problem(&self) -> String {
        self.status().problem.unwrap_or_default()
    }

    pub fn connected(&self) -> Vec<SocketAddr> {
        self.links.values().map(|link| link.address).collect()
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= end) {
            let ((at, _), event) = entry.remove_entry();
            self.now = at;
            self.happen(event);
            self.act();
        }
        self.now = end;
    }

    #[track_caller]
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&mut Self) -> bool) {
        let deadline = self.now + limit;
        while !done(self) {
            assert!(self.now < deadline, "not done in {limit:?}: {:?}", self.status());
            self.run(Duration::from_millis(200));
        }
    }

    pub fn ask(&mut self, anchor: BlockHash, processed: &[BlockHash]) -> (Vec<Bytes>, Vec<Header>) {
        let reply = self.protocol.get_successors(anchor, processed, self.clock());
        self.act();
        (reply.blocks, reply.next)
    }

    /// Asks five times a second until the follower has `block`. Returns what was served on the way.
    #[track_caller]
    pub fn follow(&mut self, follower: &mut Follower, block: BlockHash, limit: Duration) -> Vec<Bytes> {
        let mut served = Vec::new();
        self.run_until(limit, |simulation| {
            let (blocks, _) = simulation.ask(follower.anchor, &follower.processed);
            follower.take(&blocks);
            served.extend(blocks);
            follower.has(block)
        });
        served
    }

    pub fn send(&mut self, transaction: &bitcoin::Transaction) {
        let transaction = Transaction::parse(&serialize(transaction), self.network).unwrap();
        self.protocol.send_transaction(Some(transaction), self.clock());
        self.act();
    }

    /// Has the node at `address` say something of its own accord.
    pub fn inject(&mut self, address: SocketAddr, bytes: Bytes) {
        if let Some(peer) = self.peer_at(address) {
            self.deliver(peer, |peer| Event::Bytes(peer, bytes));
        }
    }

    pub fn cut(&mut self, address: SocketAddr) {
        if let Some(peer) = self.peer_at(address) {
            self.deliver(peer, |peer| Event::Closed(peer, Hangup::Closed));
        }
    }

    fn peer_at(&self, address: SocketAddr) -> Option<PeerId> {
        self.links.iter().find(|(_, link)| link.address == address).map(|(&peer, _)| peer)
    }

    fn clock(&self) -> Now {
        Now { uptime: self.now, unix: Timestamp::from_secs(self.epoch + self.now.as_secs()) }
    }

    fn happen(&mut self, event: Event) {
        let now = self.clock();
        match event {
            Event::Tick => {
                self.protocol.tick(now);
                self.schedule(self.now + Protocol::TICK, Event::Tick);
            }
            Event::Connected(peer) => self.protocol.connected(peer, now),
            Event::Closed(peer, reason) => self.protocol.closed(peer, reason, now),
            Event::Resolved(seed) => self.protocol.resolved(&seed, (self.seeds)(&mut self.rng)),
            Event::Bytes(peer, bytes) => self.receive(peer, &bytes),
            Event::Trickle(peer, mut bytes) => {
                self.receive(peer, &bytes.split_to(1));
                if !bytes.is_empty() && self.links.contains_key(&peer) {
                    self.schedule(self.now + TRICKLE, Event::Trickle(peer, bytes));
                }
            }
        }
    }

    fn receive(&mut self, peer: PeerId, bytes: &[u8]) {
        let now = self.clock();
        let Some(Link { inbox, .. }) = self.links.get_mut(&peer) else { return };
        inbox.extend_from_slice(bytes);
        while let Some(envelope) = inbox.first_chunk() {
            let message = match Envelope::parse(envelope, self.network) {
                Ok(envelope) if inbox.len() < Envelope::BYTES + envelope.payload_length() => return,
                Ok(envelope) => {
                    inbox.advance(Envelope::BYTES);
                    let payload = inbox.split_to(envelope.payload_length());
                    envelope.open(payload.freeze())
                }
                Err(error) => Err(error),
            };
            if let Ok(Message::Headers(headers)) = &message {
                self.protocol.anticipate(peer, headers, now);
            }
            match message {
                Ok(message) => self.protocol.received(peer, message, now),
                Err(error) => return self.protocol.closed(peer, error.into(), now),
            }
        }
    }

    fn act(&mut self) {
        for action in self.protocol.take_actions() {
            match action {
                Action::Dial { peer, endpoint: Endpoint::Address(address), .. } => self.dial(peer, address),
                Action::Dial { endpoint, .. } => panic!("the simulation has no host {endpoint}"),
                Action::Send(peer, frame) => self.transmit(peer, &frame),
                Action::Disconnect(peer) => drop(self.links.remove(&peer)),
                Action::Resolve(seed) => {
                    self.lookups.push(seed.to_string());
                    let at = self.now + self.latency();
                    self.schedule(at, Event::Resolved(seed));
                }
                Action::Store(headers) => self.stored.extend(headers),
            }
        }
    }

    fn dial(&mut self, peer: PeerId, address: SocketAddr) {
        self.dials.push((self.now, address));
        let at = self.now + self.latency();
        let Some(node) = (self.hosts)(address) else {
            return self.schedule(at, Event::Closed(peer, Hangup::Unreachable("refused".into())));
        };
        let session = node.accept(self.rng.u64(..));
        self.links.insert(peer, Link { address, session, inbox: BytesMut::new(), busy_until: at });
        self.schedule(at, Event::Connected(peer));
    }

    fn transmit(&mut self, peer: PeerId, frame: &[u8]) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let (answer, trickles) = (link.session.answer(frame), link.session.trickles());
        let Some(frames) = answer else { return self.deliver(peer, |peer| Event::Closed(peer, Hangup::Closed)) };
        for frame in frames {
            let length = frame.len() as u32;
            self.deliver(peer, |peer| if trickles { Event::Trickle(peer, frame) } else { Event::Bytes(peer, frame) });
            if trickles && let Some(link) = self.links.get_mut(&peer) {
                link.busy_until += TRICKLE * length;
            }
        }
    }

    fn deliver(&mut self, peer: PeerId, event: impl FnOnce(PeerId) -> Event) {
        let earliest = self.now + self.latency();
        let Some(link) = self.links.get_mut(&peer) else { return };
        link.busy_until = link.busy_until.max(earliest);
        let at = link.busy_until;
        self.schedule(at, event(peer));
    }

    fn latency(&mut self) -> Duration {
        Duration::from_millis(self.rng.u64(2..150))
    }

    fn schedule(&mut self, at: Duration, event: Event) {
        self.events.insert((at, self.scheduled), event);
        self.scheduled += 1;
    }
}

/// The address of the node with this index: a public one, in a /16 of its own for the first 20,000. Only a
/// simulation may use it.
pub fn address(index: usize) -> SocketAddr {
    ([11 + (index / 256 % 80) as u8, index as u8, (index / 20_480) as u8, 1], 8333).into()
}

pub fn index_of(address: SocketAddr) -> Option<usize> {
    let SocketAddr::V4(v4) = address else { return None };
    let [a, b, c, _] = v4.ip().octets().map(usize::from);
    Some(a.checked_sub(11)? * 256 + b + c * 20_480).filter(|&index| self::address(index) == address)
}

fn hosts(nodes: &[Arc<Node>]) -> Hosts {
    let nodes = nodes.to_vec();
    Box::new(move |address| nodes.get(index_of(address)?).cloned())
}
