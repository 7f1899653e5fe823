//! The addresses that peers are drawn from.

use super::routing;
use crate::Config;
use bitcoin::Network;
use fastrand::Rng;
use std::{
    collections::{BTreeSet, HashMap, HashSet, VecDeque},
    hash::Hash,
    net::SocketAddr,
    time::Duration,
};

/// No source, and no neighbourhood of addresses, gets more than this part of the book.
const SHARES: usize = 16;
const MAX_FAILURES: u32 = 3;
const FIRST_BACK_OFF: Duration = Duration::from_secs(5);
const MAX_BANS: usize = 4096;

/// Who told us of an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Seed(usize),
    Named(usize),
    Neighbourhood(SocketAddr),
}

pub struct Entry {
    pub address: SocketAddr,
    source: Source,
    /// Whether it ever completed a handshake.
    pub reached: bool,
    failures: u32,
    dial_at: Duration,
    /// Not to be asked for addresses before this.
    pub scout_at: Duration,
}

pub struct AddressBook {
    entries: Vec<Entry>,
    hosts: HashSet<SocketAddr>,
    by_source: Tally<Source>,
    by_neighbourhood: Tally<SocketAddr>,
    /// Hosts that misbehaved, oldest first, and the same as a set.
    bans: (VecDeque<SocketAddr>, HashSet<SocketAddr>),
    capacity: usize,
    /// The least that a seed may add, since a small book may have no other source.
    connections: usize,
    public_only: bool,
    ipv6_only: bool,
}

impl AddressBook {
    pub fn new(config: &Config) -> Self {
        Self {
            entries: Vec::new(),
            hosts: HashSet::new(),
            by_source: Tally(HashMap::new()),
            by_neighbourhood: Tally(HashMap::new()),
            bans: Default::default(),
            capacity: config.address_limits.1.max(config.connections),
            connections: config.connections,
            public_only: config.network != Network::Regtest,
            ipv6_only: config.ipv6_only,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Adds a random choice of `addresses`, as many as the source's share allows.
    pub fn add(&mut self, source: Source, mut addresses: Vec<SocketAddr>, rng: &mut Rng) {
        let share = self.capacity.div_ceil(SHARES);
        let source_share = if matches!(source, Source::Seed(_)) { share.max(self.connections) } else { share };
        rng.shuffle(&mut addresses);
        for address in addresses {
            if self.len() >= self.capacity || self.by_source.get(source) >= source_share {
                break;
            }
            let address = SocketAddr::new(address.ip().to_canonical(), address.port());
            let neighbourhood = routing::neighbourhood(address);
            if self.accepts(address)
                && self.by_neighbourhood.get(neighbourhood) < share
                && self.hosts.insert(routing::host(address))
            {
                self.by_source.add(source);
                self.by_neighbourhood.add(neighbourhood);
                let never = Duration::ZERO;
                self.entries.push(Entry {
                    address,
                    source,
                    reached: false,
                    failures: 0,
                    dial_at: never,
                    scout_at: never,
                });
            }
        }
    }

    /// Draws uniformly from the entries that are not backing off and that `suits`.
    pub fn draw(&mut self, suits: impl Fn(&Entry) -> bool, now: Duration, rng: &mut Rng) -> Option<&mut Entry> {
        let candidates: Vec<_> = self.entries.iter_mut().filter(|entry| now >= entry.dial_at && suits(entry)).collect();
        rng.choice(candidates)
    }

    /// Draws a seed, and then one of its entries. If no seed's entry suits, it is as [`AddressBook::draw`].
    ///
    /// Corrupt nodes tell only of each other. Asking the nodes that we were told of would compound that with each answer.
    pub fn draw_informant(
        &mut self,
        suits: impl Fn(&Entry) -> bool,
        now: Duration,
        rng: &mut Rng,
    ) -> Option<&mut Entry> {
        let seed_of = |entry: &Entry| if let Source::Seed(index) = entry.source { Some(index) } else { None };
        let seeds: BTreeSet<_> =
            self.entries.iter().filter(|entry| now >= entry.dial_at && suits(entry)).filter_map(seed_of).collect();
        let seed = rng.choice(seeds);
        self.draw(|entry| seed_of(entry) == seed && suits(entry), now, rng)
    }

    pub fn get_mut(&mut self, address: SocketAddr) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.address == address)
    }

    /// An address that never worked is forgotten at once; another backs off, and is forgotten at its third failure
    /// since it last gave steady service.
    pub fn failed(&mut self, address: SocketAddr, was_steady: bool, now: Duration) {
        let Some(entry) = self.get_mut(address) else { return };
        entry.failures = if was_steady { 1 } else { entry.failures + 1 };
        entry.dial_at = now + FIRST_BACK_OFF * 4u32.pow(entry.failures - 1);
        if !entry.reached || entry.failures >= MAX_FAILURES {
            self.remove(address);
        }
    }

    pub fn remove(&mut self, address: SocketAddr) {
        if let Some(at) = self.entries.iter().position(|entry| entry.address == address) {
            let entry = self.entries.swap_remove(at);
            self.hosts.remove(&routing::host(address));
            self.by_source.remove(entry.source);
            self.by_neighbourhood.remove(routing::neighbourhood(address));
        }
    }

    pub fn ban(&mut self, address: SocketAddr) {
        self.remove(address);
        let (queue, set) = &mut self.bans;
        if set.insert(routing::host(address)) {
            queue.push_back(routing::host(address));
        }
        if queue.len() > MAX_BANS
            && let Some(oldest) = queue.pop_front()
        {
            set.remove(&oldest);
        }
    }

    /// Forgets all but the bans.
    pub fn clear(&mut self) {
        self.entries.clear();
        self.hosts.clear();
        self.by_source.0.clear();
        self.by_neighbourhood.0.clear();
    }

    fn accepts(&self, address: SocketAddr) -> bool {
        let reachable = if self.public_only {
            routing::is_public(address)
        } else {
            address.port() != 0 && !address.ip().is_unspecified()
        };
        reachable && (address.is_ipv6() || !self.ipv6_only) && !self.bans.1.contains(&routing::host(address))
    }
}

struct Tally<K>(HashMap<K, usize>);

impl<K: Copy + Eq + Hash> Tally<K> {
    fn get(&self, key: K) -> usize {
        self.0.get(&key).copied().unwrap_or(0)
    }

    fn add(&mut self, key: K) {
        *self.0.entry(key).or_default() += 1;
    }

    fn remove(&mut self, key: K) {
        match self.get(key) {
            0 | 1 => self.0.remove(&key),
            count => self.0.insert(key, count - 1),
        };
    }
}
