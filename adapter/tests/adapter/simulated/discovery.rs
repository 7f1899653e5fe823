use super::seconds;
use crate::support::{
    node::{Conduct, Conduct::*, Node},
    population::{Population, empty_mainnet},
    simulation::{Simulation, address, index_of},
};
use bitcoin::{BlockHash, hashes::Hash};
use serde_json::{Value, json};
use std::{collections::HashSet, net::SocketAddr, sync::Arc};

const HONEST: Population = Population { nodes: 10_000, corrupt: 0, collude: false };

fn mainnet() -> Value {
    json!({"network": "bitcoin"})
}

/// The seed knows one node, which tells of `addresses`. They all answer, and tell of none.
fn told_of(config: Value, conduct: Conduct, addresses: Vec<SocketAddr>) -> Simulation {
    let teller = Node::gossiping(conduct, empty_mainnet(), Some(Arc::new(move |_| addresses.clone())));
    let mut simulation = Simulation::seeded(config, 1, std::slice::from_ref(&teller));
    let other = Node::new(Honest, empty_mainnet());
    simulation.hosts = Box::new(move |at| Some(if at == address(0) { teller.clone() } else { other.clone() }));
    simulation
}

fn parse(addresses: &[&str]) -> Vec<SocketAddr> {
    addresses.iter().map(|address| address.parse().unwrap()).collect()
}

#[test]
fn it_serves_while_it_collects_and_then_keeps_five_peers() {
    let mut simulation = HONEST.adapter(1);
    simulation.run_until(seconds(5), |simulation| simulation.status().peers > 0);
    assert!(simulation.status().addresses < 2000);
    assert_eq!(simulation.lookups.len(), 7);
    assert!(simulation.lookups.contains(&"seed.bitcoin.sprovoost.nl.:8333".to_owned()));

    simulation.run(seconds(60));
    let (peers, dials, lookups) = (simulation.connected(), simulation.dials.len(), simulation.lookups.len());
    assert_eq!((simulation.status().addresses, peers.len()), (2000, 5));
    simulation.run(seconds(900));
    assert_eq!((simulation.connected(), simulation.dials.len()), (peers.clone(), dials));

    simulation.cut(peers[0]);
    simulation.run(seconds(2));
    assert_eq!((simulation.status().peers, simulation.lookups.len()), (5, lookups));
    assert!(!simulation.connected().contains(&peers[0]));
}

#[test]
fn it_collects_again_only_below_the_lower_threshold() {
    let world = HONEST.adapter(0);
    let config = json!({"network": "bitcoin", "address_limits": [40, 64]});
    let mut simulation = Simulation::new(config, 1, world.hosts);
    simulation.seeds = world.seeds;
    simulation.run(seconds(60));
    assert_eq!(simulation.status().addresses, 64);

    let (up, lookups) = (std::mem::replace(&mut simulation.hosts, Box::new(|_| None)), simulation.lookups.len());
    simulation.cut(simulation.connected()[0]);
    simulation.run_until(seconds(60), |simulation| simulation.status().addresses <= 42);
    assert_eq!(simulation.lookups.len(), lookups);
    simulation.run_until(seconds(60), |simulation| simulation.lookups.len() > lookups);
    simulation.hosts = up;
    simulation
        .run_until(seconds(60), |simulation| (simulation.status().addresses, simulation.status().peers) == (64, 5));
}

#[test]
fn it_finds_its_peers_although_most_addresses_are_dead() {
    let mut simulation = HONEST.adapter(1);
    let all = simulation.hosts;
    simulation.hosts = Box::new(move |at| all(at).filter(|_| index_of(at).is_some_and(|index| index % 8 == 0)));
    simulation.run_until(seconds(20), |simulation| simulation.status().peers == 5);
    simulation.run(seconds(300));
    assert_eq!(simulation.connected().len(), 5);
}

#[test]
fn peers_are_drawn_evenly() {
    let peers: Vec<_> = (0..20).flat_map(|seed| HONEST.peers_of(seed)).collect();
    assert_eq!(peers[..5], HONEST.peers_of(0), "a seed gives the same run again");
    assert!(peers.iter().collect::<HashSet<_>>().len() >= 96);
    for quarter in 0..4 {
        let count = peers.iter().filter(|&&index| index / 2500 == quarter).count();
        assert!((12..=38).contains(&count), "{count} of 100 in one quarter is three deviations off");
    }
}

#[test]
fn one_peer_fills_a_sixteenth_of_the_book_by_addr_or_addrv2() {
    for conduct in [Honest, Old] {
        let mut simulation = told_of(mainnet(), conduct, (1..=1000).map(address).collect());
        for _ in 0..5 {
            simulation.run(seconds(30));
            assert_eq!(simulation.status().addresses, 1 + 63);
        }
    }
}

#[test]
fn one_machine_gets_one_entry_however_many_ports_and_addresses_it_has() {
    let ports = (2000..2400).map(|port| SocketAddr::new(address(1).ip(), port));
    let subnet = (1..400).map(|host| SocketAddr::from(([0x2a01, 1, 2, 3, 0, 0, 0, host], 8333)));
    let mut simulation = told_of(mainnet(), Honest, ports.chain(subnet).collect());
    simulation.run(seconds(10));
    assert_eq!(simulation.status().addresses, 3);
}

#[test]
fn neither_gossip_nor_a_seed_makes_it_dial_a_private_address() {
    let private = parse(&[
        "127.0.0.1:8333",
        "0.0.0.0:8333",
        "10.1.2.3:8333",
        "100.64.0.1:8333",
        "169.254.7.7:8333",
        "172.31.0.1:8333",
        "192.168.1.1:8333",
        "224.0.0.1:8333",
        "255.255.255.255:8333",
        "12.0.0.1:22",
        "[::1]:8333",
        "[fe80::1]:8333",
        "[fd00::1]:8333",
        "[64:ff9b::a00:1]:8333",
        "[2002:a00:1::1]:8333",
        "[2001::1]:8333",
    ]);
    let mapped = parse(&["[::ffff:127.0.0.1]:8333"]);
    for conduct in [Honest, Old] {
        let mut simulation = told_of(mainnet(), conduct, [&private[..], &[address(1)]].concat());
        let from_seed = [&private[..], &mapped, &[address(0)]].concat();
        simulation.seeds = Box::new(move |_| Ok(from_seed.clone()));
        simulation.run(seconds(60));
        let dialled: HashSet<_> = simulation.dials.iter().map(|&(_, address)| address).collect();
        assert_eq!(dialled, HashSet::from([address(0), address(1)]));
    }
}

#[test]
fn ipv6_only_leaves_ipv4_alone() {
    let ipv6 = parse(&["[2a01:1::1]:8333", "[2a02:1::1]:8333"]);
    let mut simulation = told_of(json!({"network": "bitcoin", "ipv6_only": true}), Honest, Vec::new());
    let from_seed = [&ipv6[..], &[address(0), "[::ffff:12.0.0.1]:8333".parse().unwrap()]].concat();
    simulation.seeds = Box::new(move |_| Ok(from_seed.clone()));
    simulation.run(seconds(60));
    assert_eq!(simulation.status().peers, 2);
    assert!(simulation.dials.iter().all(|(_, address)| ipv6.contains(address)));
}

#[test]
fn with_nodes_and_no_seeds_it_talks_to_those_alone() {
    let node = Node::gossiping(Honest, empty_mainnet(), Some(Arc::new(|_| vec![address(9)])));
    let mut simulation = Simulation::named(mainnet(), 1, &vec![node.clone(); 7]);
    simulation.run(seconds(300));
    assert_eq!((simulation.status().peers, simulation.dials.len()), (7, 7));
    assert_eq!((simulation.lookups.len(), node.record().address_requests), (0, 0));
}

#[test]
fn a_pruned_stranger_is_passed_over() {
    let mut simulation = Simulation::seeded(mainnet(), 1, &[Node::new(Pruned, empty_mainnet())]);
    simulation.run_until(seconds(2), |simulation| simulation.problem().contains("does not serve all blocks"));
}

#[test]
fn offline_it_backs_off_says_why_and_recovers() {
    let (mut simulation, online) = (HONEST.adapter(1), HONEST.adapter(1));
    simulation.hosts = Box::new(|_| None);
    simulation.run(seconds(1800));
    assert!(simulation.dials.iter().filter(|(at, _)| *at > seconds(1200)).count() <= 8 * 60);
    assert!(simulation.lookups.len() <= 7 * 10);
    assert!(simulation.problem().contains("cannot connect: refused"));
    simulation.hosts = online.hosts;
    simulation.run_until(seconds(660), |simulation| simulation.status().peers == 5);

    let mut simulation = Simulation::new(mainnet(), 1, Box::new(|_| None));
    simulation.run_until(seconds(1), |simulation| simulation.problem().contains("no such name"));
}

#[test]
fn it_idles_without_requests_and_either_kind_wakes_it() {
    let mut simulation = HONEST.adapter(1);
    let wakers: [fn(&mut Simulation); 2] = [
        |simulation| drop(simulation.ask(BlockHash::all_zeros(), &[])),
        |simulation| simulation.send(&crate::support::chain::transaction(1, 70)),
    ];
    for wake in wakers {
        simulation.run(seconds(3590));
        assert_eq!(simulation.status().peers, 5);
        simulation.run(seconds(11));
        let (status, dials) = (simulation.status(), simulation.dials.len());
        assert_eq!((status.idle, status.addresses, simulation.connected().len()), (true, 0, 0));
        simulation.run(seconds(100));
        assert_eq!(simulation.dials.len(), dials);
        wake(&mut simulation);
        simulation.run_until(seconds(5), |simulation| simulation.status().peers == 5);
    }
}

#[test]
fn colluding_gossip_does_not_feed_on_itself() {
    let population = Population { nodes: 10_000, corrupt: 2000, collude: true };
    let peers: Vec<_> = (0..40).flat_map(|seed| population.peers_of(seed)).collect();
    // A fifth of the informants are corrupt, and so is a fifth of what the others tell: 36%, or 72 of 200.
    let corrupt = peers.iter().filter(|&&peer| peer < population.corrupt).count();
    assert!((50..=92).contains(&corrupt), "{corrupt} of 200");
}
