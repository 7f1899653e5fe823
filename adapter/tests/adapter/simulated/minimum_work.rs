//! The one exception to keeping every fork.

use super::seconds;
use crate::support::{
    chain::{Chain, frame},
    node::{Conduct::*, Node},
    simulation::{Simulation, address},
};
use bitcoin::{Network, consensus::deserialize, p2p::message::NetworkMessage};
use serde_json::{Value, json};
use std::{
    fs,
    sync::{Arc, LazyLock},
};

static CHAIN: LazyLock<Arc<Chain>> = LazyLock::new(|| Arc::new(Chain::regtest().grow_headers(7000)));

/// A regtest block has a work of 2.
fn requiring(blocks: u32) -> Value {
    json!({"network": "regtest", "min_chain_work": format!("{:x}", 2 * blocks)})
}

fn real_chain(network: Network, file: &str) -> Option<Arc<Chain>> {
    let bytes = fs::read(mooring_toolchain::test_data()?.join(file)).unwrap();
    Some(Arc::new(Chain::of_headers(network, bytes.chunks(80).map(|header| deserialize(header).unwrap()))))
}

#[test]
fn mainnets_cheap_early_headers_are_kept_from_a_named_node_and_not_from_a_stranger() {
    let Some(chain) = real_chain(Network::Bitcoin, "mainnet/headers_0_32260.bin") else { return };
    let nodes = [Node::new(Honest, chain.clone())];

    let mut simulation = Simulation::seeded(json!({"network": "bitcoin"}), 1, &nodes);
    simulation.run_until(seconds(10), |simulation| simulation.problem().contains("too little work"));
    assert_eq!((simulation.status().headers, simulation.stored.len()), (1, 0));

    let mut simulation = Simulation::named(json!({"network": "bitcoin"}), 1, &nodes);
    simulation.run_until(seconds(10), |simulation| simulation.status().tip_hash == chain.tip());
    assert_eq!(simulation.stored, chain.headers[1..]);
}

#[test]
fn the_real_headers_of_each_test_network_sync() {
    for (network, file) in [
        (Network::Testnet, "testnet3/headers_0_35141.bin"),
        (Network::Testnet4, "testnet4/headers_0_100.bin"),
        (Network::Signet, "signet/headers_0_2015.bin"),
    ] {
        let Some(chain) = real_chain(network, file) else { return };
        let config = json!({"network": network.to_string()});
        Simulation::named(config, 1, &[Node::new(Honest, chain.clone())])
            .run_until(seconds(10), |simulation| simulation.status().tip_hash == chain.tip());
    }
}

#[test]
fn endless_cheap_headers_take_no_memory_while_a_named_node_syncs() {
    let mut config = requiring(u32::MAX / 2);
    config["nodes"] = json!([address(2)]);
    let endless = Node::new(EndlessHeaders, Chain::regtest());
    let mut simulation = Simulation::seeded(config, 1, &[endless.clone(), endless]);
    let (strangers, honest) = (simulation.hosts, Node::new(Honest, CHAIN.clone()));
    simulation.hosts = Box::new(move |at| if at == address(2) { Some(honest.clone()) } else { strangers(at) });
    simulation.run(seconds(2));
    let status = simulation.status();
    assert_eq!((status.tip_hash, status.headers, status.peers), (CHAIN.tip(), 7001, 3));
}

#[test]
fn a_strangers_chain_is_stored_only_after_it_has_shown_its_work() {
    for (seed, required) in (0..).zip([3999, 4002, 6500, 7001]) {
        let cheap = Node::new(Honest, CHAIN.fork(0, 1).grow_headers(2500));
        let nodes = [cheap, Node::new(Honest, CHAIN.clone()), Node::new(Honest, CHAIN.clone())];
        let mut simulation = Simulation::seeded(requiring(required), seed, &nodes);
        simulation.run_until(seconds(10), |simulation| simulation.status().tip_hash == CHAIN.tip());
        assert_eq!(simulation.stored, CHAIN.headers[1..]);
    }
}

#[test]
fn showing_one_chain_and_then_sending_another_stores_nothing() {
    let node = Node::new(Honest, CHAIN.clone());
    let mut simulation = Simulation::seeded(requiring(6500), 1, std::slice::from_ref(&node));
    // Four requests weigh the chain. The fourth is answered as it is sent, and the fifth only follows that answer.
    while node.record().header_requests < 4 {
        simulation.run(std::time::Duration::from_millis(1));
    }
    *node.chain.write().unwrap() = Arc::new(CHAIN.fork(0, 1).grow_headers(2500));
    simulation.run_until(seconds(2), |simulation| simulation.problem().contains("too little work"));
    assert_eq!(simulation.status().headers, 1);
}

#[test]
fn a_recent_fork_is_kept_and_one_from_long_ago_is_not() {
    let mut simulation = Simulation::seeded(requiring(10), 1, &[Node::new(Honest, CHAIN.clone())]);
    simulation.run_until(seconds(10), |simulation| simulation.status().tip_hash == CHAIN.tip());
    for (height, headers) in [(7000 - 2017, 7002), (7000 - 2018, 7002)] {
        let fork = CHAIN.fork(height, 1).grow_headers(1).headers[height + 1];
        simulation.inject(address(0), frame(Network::Regtest, NetworkMessage::Headers(vec![fork])));
        simulation.run(seconds(1));
        assert_eq!(simulation.status().headers, headers);
    }
}

#[test]
fn without_the_rule_a_long_fork_of_less_work_is_followed_to_its_end() {
    let rival = CHAIN.fork(100, 1).grow_headers(4500);
    let nodes = [Node::new(Honest, CHAIN.clone()), Node::new(Honest, rival)];
    let mut simulation = Simulation::seeded(super::regtest(), 1, &nodes);
    simulation.run_until(seconds(10), |simulation| simulation.status().headers == 7001 + 4500);
    assert_eq!(simulation.status().tip_hash, CHAIN.tip());
}
