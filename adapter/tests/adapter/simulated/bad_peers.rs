//! One honest peer is enough.

use super::{regtest, seconds};
use crate::support::{
    chain::{Chain, frame, transaction},
    follower::{Follower, header_of},
    node::{Conduct, Conduct::*, Node},
    simulation::{Simulation, address},
};
use bitcoin::{Network, p2p::message::NetworkMessage};
use serde_json::json;
use std::sync::{Arc, LazyLock};

/// Each way to misbehave, and what the adapter says of a node that it has left for it.
const BAD: [(Conduct, Option<&str>); 16] = [
    (Silent, Some("did not finish Bitcoin's handshake")),
    (SilentAfterHandshake, Some("did not answer a request for headers")),
    (Trickles, Some("did not answer a request for headers")),
    (WrongMagic, Some("another network: signet")),
    (WrongChecksum, Some("wrong checksum")),
    (AnnouncesHugeMessage, Some("of 4294967295 bytes, over the limit")),
    (BadHeaders, Some("median time past")),
    (UnconnectedHeaders, Some("connect to nothing")),
    (Forks, None),
    (RefusesBlocks, Some("no peer serves block")),
    (StallsOnBlocks, Some("it did not")),
    (MutatesBlocks, Some("repeats transactions")),
    (SwapsTransactions, Some("merkle root")),
    (AltersWitnesses, Some("witnesses do not match")),
    (StripsWitnesses, Some("commits to witnesses but has none")),
    (Flaps, Some("closed the connection")),
];

static CHAIN: LazyLock<Arc<Chain>> = LazyLock::new(|| Arc::new(Chain::regtest().grow(150)));

fn bad_node(conduct: Conduct) -> Arc<Node> {
    // Forks from genesis come first in a breadth-first walk, and so fill the list of upcoming headers.
    Node::new(conduct, if conduct == Forks { Arc::new(Chain::regtest()) } else { CHAIN.clone() })
}

fn assert_reaches_the_tip(mut simulation: Simulation) {
    let served = simulation.follow(&mut Follower::new(Network::Regtest), CHAIN.tip(), seconds(20));
    assert_eq!(served.len(), 150);
    assert!(served.iter().all(|block| *block == CHAIN.bytes(&header_of(block).block_hash())));
    assert!(simulation.status().headers <= 151 + 400);
}

#[test]
fn four_bad_peers_of_one_kind_do_not_stall_it() {
    for (seed, (conduct, _)) in (0..).zip(BAD) {
        println!("{conduct:?}");
        let mut nodes: Vec<_> = (0..4).map(|_| bad_node(conduct)).collect();
        nodes.push(Node::new(Honest, CHAIN.clone()));
        assert_reaches_the_tip(Simulation::named(regtest(), seed, &nodes));
        assert_reaches_the_tip(Simulation::seeded(regtest(), seed, &nodes));
    }
}

#[test]
fn nor_does_a_random_mix_that_had_a_head_start() {
    for seed in 0..24 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let conducts: Vec<_> = (0..6).map(|_| BAD[rng.usize(..BAD.len())].0).collect();
        println!("seed {seed}: {conducts:?}");
        let mut nodes: Vec<_> = conducts.into_iter().map(bad_node).collect();
        nodes.push(Node::new(Honest, CHAIN.clone()));
        let mut simulation = Simulation::named(regtest(), seed, &nodes);
        let all = std::mem::replace(&mut simulation.hosts, Simulation::named(regtest(), seed, &nodes[..6]).hosts);
        for _ in 0..rng.u32(1..8) {
            assert!(simulation.ask(CHAIN.hash(0), &[]).0.is_empty());
            simulation.run(seconds(1));
        }
        simulation.hosts = all;
        assert_reaches_the_tip(simulation);
    }
}

#[test]
fn it_says_what_is_wrong_with_its_only_node() {
    for (conduct, words) in BAD {
        let Some(words) = words else { continue };
        println!("{conduct:?}");
        Simulation::named(regtest(), 1, &[bad_node(conduct)]).run_until(seconds(40), |simulation| {
            assert!(simulation.ask(CHAIN.hash(0), &[]).0.is_empty());
            simulation.problem().contains(words)
        });
    }
}

#[test]
fn two_hundred_empty_forks_fill_the_header_list_and_hide_no_block() {
    let honest = Node::new(Honest, Chain::regtest());
    let mut simulation = Simulation::named(regtest(), 1, &[bad_node(Forks), honest.clone()]);
    simulation.run_until(seconds(5), |simulation| simulation.status().headers == 401);
    *honest.chain.write().unwrap() = CHAIN.clone();
    simulation.run_until(seconds(10), |simulation| simulation.ask(CHAIN.hash(0), &[]).0.len() == 100);
    let (_, next) = simulation.ask(CHAIN.hash(0), &[]);
    assert_eq!(next.len(), 100);
    assert!(next.iter().all(|header| CHAIN.height_of(&header.block_hash()).is_none()));
}

#[test]
fn a_stranger_that_misbehaved_is_not_dialled_again() {
    let (bad, honest) = (bad_node(MutatesBlocks), Node::new(Honest, Chain::regtest()));
    let mut simulation = Simulation::seeded(regtest(), 1, &[bad.clone(), honest]);
    simulation.run_until(seconds(10), |simulation| {
        simulation.ask(CHAIN.hash(0), &[]);
        bad.record().blocks_served > 0
    });
    let connections = bad.record().connections;
    simulation.run(seconds(900));
    assert_eq!(bad.record().connections, connections);
    assert!(simulation.lookups.len() > 5, "the seed offered it again and again");
}

#[test]
fn a_node_that_drops_and_comes_back_starts_afresh() {
    let node = Node::new(Honest, CHAIN.clone());
    let mut simulation = Simulation::named(regtest(), 1, std::slice::from_ref(&node));
    let mut follower = Follower::new(Network::Regtest);
    for height in [1, 20, 150] {
        simulation.follow(&mut follower, CHAIN.hash(height), seconds(10));
        simulation.cut(address(0));
    }
    let up = std::mem::replace(&mut simulation.hosts, Box::new(|_| None));
    simulation.run(seconds(600));
    simulation.hosts = up;
    simulation.run_until(seconds(2), |simulation| simulation.status().peers == 1);
}

#[test]
fn blocks_come_from_several_peers_and_rarely_twice() {
    let chain = Arc::new(Chain::regtest().grow(1000));
    let nodes: Vec<_> = (0..4).map(|_| Node::new(Honest, chain.clone())).collect();
    let mut simulation = Simulation::named(regtest(), 1, &nodes);
    simulation.run(seconds(2));
    simulation.follow(&mut Follower::new(Network::Regtest).advancing(), chain.tip(), seconds(20));
    let served: Vec<_> = nodes.iter().map(|node| node.record().blocks_served).collect();
    assert!(served.iter().all(|&count| count >= 100) && served.iter().sum::<usize>() <= 1100, "{served:?}");
}

#[test]
fn blocks_whose_parents_are_withheld_cannot_crowd_the_cache() {
    let heavy = [transaction(0, 3_000_000)];
    let honest = Chain::regtest().grow_with(3, &heavy);
    let fork = |salt| Node::new(Honest, Chain::regtest().fork(0, salt).grow_headers(1).grow_with(1, &heavy));
    let late = Node::new(Honest, Chain::regtest());
    let nodes = [fork(1), fork(2), fork(3), late.clone()];
    let mut simulation = Simulation::named(json!({"network": "regtest", "block_cache_bytes": 8 << 20}), 1, &nodes);
    for _ in 0..20 {
        simulation.ask(honest.hash(0), &[]);
        simulation.run(seconds(1));
        assert!(simulation.status().cached_block_bytes <= 8 << 20);
    }
    assert_eq!(nodes.iter().map(|node| node.record().blocks_served).sum::<usize>(), 3, "none is fetched in a loop");
    *late.chain.write().unwrap() = Arc::new(honest.clone());
    simulation.follow(&mut Follower::new(Network::Regtest), honest.tip(), seconds(10));
}

#[test]
fn a_flood_of_blocks_that_nobody_asked_for_is_not_kept() {
    let mut simulation = Simulation::named(regtest(), 1, &[Node::new(Honest, CHAIN.clone())]);
    simulation.run(seconds(2));
    for _ in 0..300 {
        simulation.inject(address(0), frame(Network::Regtest, NetworkMessage::Block(CHAIN.block(&CHAIN.tip()))));
    }
    simulation.run_until(seconds(1), |simulation| simulation.problem().contains("blocks unasked"));
    assert_eq!(simulation.status().cached_block_bytes, 0);
}

#[test]
fn a_slow_clock_is_named_and_costs_no_peer() {
    let node = Node::new(Honest, CHAIN.clone());
    let mut simulation = Simulation::named(regtest(), 1, std::slice::from_ref(&node));
    simulation.epoch = u64::from(CHAIN.headers[100].time) - 7200;
    simulation.run_until(seconds(2), |simulation| simulation.problem().contains("clock"));
    simulation.run_until(seconds(55), |simulation| simulation.status().tip_hash == CHAIN.tip());
    assert_eq!((simulation.status().problem, node.record().connections), (None, 1));
}

#[test]
fn a_node_that_is_still_starting_is_asked_again() {
    Simulation::named(regtest(), 1, &[Node::new(Starting, CHAIN.clone())])
        .run_until(seconds(3), |simulation| simulation.status().tip_hash == CHAIN.tip());
}

#[test]
fn endless_headers_with_more_work_and_no_blocks_do_not_stall_it() {
    let nodes = [Node::new(EndlessHeaders, Chain::regtest()), Node::new(Honest, CHAIN.clone())];
    let mut simulation = Simulation::named(regtest(), 1, &nodes);
    simulation.follow(&mut Follower::new(Network::Regtest), CHAIN.tip(), seconds(10));
    assert!(simulation.status().tip_height.to_u32() >= 4000);
}
