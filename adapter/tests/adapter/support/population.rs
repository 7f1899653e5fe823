//! A simulated mainnet of many nodes, for discovery.

use super::{
    chain::Chain,
    node::{Conduct, Gossip, Node},
    simulation::{Simulation, address, index_of},
};
use bitcoin::{Network, constants::genesis_block};
use fastrand::Rng;
use serde_json::json;
use std::{net::SocketAddr, sync::Arc, time::Duration};

/// Nodes below the index `corrupt` are corrupt.
#[derive(Clone, Copy)]
pub struct Population {
    pub nodes: usize,
    pub corrupt: usize,
    /// Whether corrupt nodes tell only of each other. Otherwise all tell of a uniform sample, as the paper assumes.
    pub collude: bool,
}

impl Population {
    /// An adapter with mainnet's defaults. Each DNS seed answers with 25 random nodes, and each node with 1,000.
    pub fn adapter(self, seed: u64) -> Simulation {
        let node = |among: usize| {
            let gossip: Gossip = Arc::new(move |rng| sample(1000, among, rng));
            Node::gossiping(Conduct::Honest, empty_mainnet(), Some(gossip))
        };
        let (honest, corrupt) = (node(self.nodes), node(if self.collude { self.corrupt } else { self.nodes }));
        let host = move |address| {
            let index = index_of(address).filter(|&index| index < self.nodes)?;
            Some(if index < self.corrupt { corrupt.clone() } else { honest.clone() })
        };
        let mut simulation = Simulation::new(json!({"network": "bitcoin"}), seed, Box::new(host));
        simulation.seeds = Box::new(move |rng| Ok(sample(25, self.nodes, rng)));
        simulation
    }

    /// The indices of the peers that an adapter settles on.
    pub fn peers_of(self, seed: u64) -> Vec<usize> {
        let mut simulation = self.adapter(seed);
        simulation.run_until(Duration::from_secs(600), |simulation| simulation.status().addresses == 2000);
        simulation.run(Duration::from_secs(1));
        let peers: Vec<_> = simulation.connected().into_iter().filter_map(index_of).collect();
        assert_eq!((peers.len(), simulation.status().peers), (5, 5));
        peers
    }
}

pub fn empty_mainnet() -> Chain {
    Chain::of_headers(Network::Bitcoin, [genesis_block(Network::Bitcoin).header])
}

fn sample(count: usize, among: usize, rng: &mut Rng) -> Vec<SocketAddr> {
    (0..count).map(|_| address(rng.usize(..among))).collect()
}
