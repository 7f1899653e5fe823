//! Algorithm 1.

use super::{regtest, seconds};
use crate::support::{
    chain::{Chain, frame, transaction},
    follower::{Follower, header_of},
    node::{Conduct::*, Node},
    simulation::{Simulation, address},
};
use bitcoin::{BlockHash, Network, block::Header, hashes::Hash, p2p::message::NetworkMessage};
use serde_json::{Value, json};
use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

fn synced(config: Value, chain: &Chain) -> Simulation {
    let mut simulation = Simulation::named(config, 1, &[Node::new(Honest, chain.clone())]);
    simulation.run_until(seconds(5), |simulation| simulation.status().tip_hash == chain.tip());
    simulation
}

/// The reply to a request that has been repeated until all that can be fetched for it is there.
fn settled(simulation: &mut Simulation, anchor: BlockHash, processed: &[BlockHash]) -> (Vec<BlockHash>, Vec<Header>) {
    simulation.ask(anchor, processed);
    simulation.run(seconds(10));
    let (blocks, next) = simulation.ask(anchor, processed);
    (blocks.iter().map(|block| header_of(block).block_hash()).collect(), next)
}

/// The paper's pseudocode, line by line, with no limit on headers.
fn algorithm_1(
    tree: &[Header],
    available: &HashSet<BlockHash>,
    anchor: BlockHash,
    processed: &[BlockHash],
    max_blocks: usize,
) -> (Vec<BlockHash>, Vec<Header>) {
    let held = |hash: &BlockHash| *hash == anchor || processed.contains(hash);
    let children = |parent| tree.iter().filter(move |header| header.prev_blockhash == parent);
    let (mut blocks, mut next, mut queue) = (Vec::new(), Vec::new(), children(anchor).collect::<VecDeque<_>>());
    while let Some(header) = queue.pop_front() {
        let (hash, parent) = (header.block_hash(), header.prev_blockhash);
        let follows = held(&parent) || blocks.contains(&parent);
        if !held(&hash) && follows && available.contains(&hash) && blocks.len() < max_blocks {
            blocks.push(hash);
        }
        if !held(&hash) && !blocks.contains(&hash) {
            next.push(*header);
        }
        queue.extend(children(hash));
    }
    (blocks, next)
}

#[test]
fn replies_are_those_of_the_papers_pseudocode_on_random_trees() {
    for seed in 0..25 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut branches, mut available) = (vec![Chain::regtest()], HashSet::new());
        for salt in 1..=8 {
            let parent = &branches[rng.usize(..branches.len())];
            let (base, has_blocks) = (rng.usize(..=parent.height()), rng.u8(..4) > 0);
            let (fork, length) = (parent.fork(base, salt), rng.usize(1..6));
            let branch = if has_blocks { fork.grow(length) } else { fork.grow_headers(length) };
            available.extend(branch.headers[base + 1..].iter().map(Header::block_hash).filter(|_| has_blocks));
            branches.push(branch);
        }
        let (max_blocks, max_headers) = (rng.usize(1..20), rng.usize(1..12));
        let config = json!({"network": "regtest", "max_reply_blocks": max_blocks, "max_next_headers": max_headers});
        let nodes: Vec<_> = branches.iter().map(|branch| Node::new(Honest, branch.clone())).collect();
        let mut simulation = Simulation::named(config, seed, &nodes);
        simulation.run(seconds(2));
        let tree = simulation.stored.clone();

        let branch = &branches[rng.usize(1..branches.len())];
        let anchor = rng.usize(..=branch.height().min(2));
        let processed: Vec<_> =
            (anchor + 1..=rng.usize(..=branch.height())).map(|height| branch.hash(height)).collect();
        let (blocks, mut next) = algorithm_1(&tree, &available, branch.hash(anchor), &processed, max_blocks);
        next.truncate(max_headers);
        assert_eq!(settled(&mut simulation, branch.hash(anchor), &processed), (blocks, next), "seed {seed}");
    }
}

#[test]
fn by_default_a_reply_has_a_hundred_blocks_and_the_hundred_headers_after_them() {
    let chain = Chain::regtest().grow(250);
    let (blocks, next) = settled(&mut synced(regtest(), &chain), chain.hash(0), &[]);
    assert_eq!(blocks, (1..=100).map(|height| chain.hash(height)).collect::<Vec<_>>());
    assert_eq!(next, chain.headers[101..=200]);
}

#[test]
fn the_size_limit_is_soft_but_two_blocks_never_exceed_a_page_of_the_replica() {
    let sized = |bytes| [transaction(0, bytes)];
    let chain = Chain::regtest().grow_with(3, &sized(900_000)).grow_with(1, &sized(3_990_000)).grow(1);
    let mut simulation = synced(regtest(), &chain);
    for (anchor, count) in [(0, 2), (2, 1), (3, 1), (4, 1)] {
        assert_eq!(settled(&mut simulation, chain.hash(anchor), &[]).0.len(), count, "above block {anchor}");
    }
    let small = Chain::regtest().grow_with(5, &sized(600));
    let mut simulation = synced(json!({"network": "regtest", "max_reply_bytes": 1000}), &small);
    assert_eq!(settled(&mut simulation, small.hash(0), &[]).0.len(), 2);
}

#[test]
fn above_the_set_height_blocks_come_one_at_a_time() {
    let chain = Chain::regtest().grow(10);
    let mut simulation = synced(json!({"network": "regtest", "single_block_height": 4}), &chain);
    assert_eq!(settled(&mut simulation, chain.hash(4), &[]).0.len(), 6);
    assert_eq!(settled(&mut simulation, chain.hash(5), &[]), (vec![chain.hash(6)], chain.headers[7..].to_vec()));
}

#[test]
fn an_unknown_anchor_gets_an_empty_reply_and_is_named_as_the_problem() {
    let chain = Chain::regtest().grow(3);
    let (mut simulation, unknown) = (synced(regtest(), &chain), BlockHash::all_zeros());
    assert_eq!(settled(&mut simulation, unknown, &[]), Default::default());
    assert!(simulation.problem().contains("no peer has the anchor"));
    assert_eq!(settled(&mut simulation, chain.hash(0), &[unknown]).0.len(), 3);
    assert_eq!(simulation.status().problem, None);
}

#[test]
fn a_new_block_is_fetched_before_it_is_asked_for() {
    let chain = Chain::regtest().grow(4);
    let node = Node::new(Honest, chain.fork(3, 0));
    let mut simulation = Simulation::named(regtest(), 1, std::slice::from_ref(&node));
    simulation.run(seconds(1));
    simulation.ask(chain.hash(3), &[]);
    *node.chain.write().unwrap() = Arc::new(chain.clone());
    simulation.inject(address(0), frame(Network::Regtest, NetworkMessage::Headers(vec![chain.headers[4]])));
    simulation.run(seconds(1) / 2);
    assert_eq!(simulation.ask(chain.hash(3), &[]).0, [chain.bytes(&chain.tip())]);
}

#[test]
fn a_stale_fork_is_served_although_no_peer_is_on_it() {
    let stale = Chain::regtest().grow(30);
    let node = Node::new(Honest, stale.clone());
    let mut simulation = Simulation::named(regtest(), 1, std::slice::from_ref(&node));
    simulation.run(seconds(1));
    *node.chain.write().unwrap() = Arc::new(stale.fork(5, 1).grow(40));
    simulation.run(seconds(5));
    simulation.follow(&mut Follower::new(Network::Regtest), stale.tip(), seconds(5));
}

#[test]
fn two_canisters_at_different_heights_share_one_adapter() {
    let chain = Chain::regtest().grow(400);
    let mut simulation = synced(regtest(), &chain);
    let mut followers = [0, 300].map(|height| Follower::at(chain.hash(height)).advancing());
    simulation.run_until(seconds(10), |simulation| {
        for follower in &mut followers {
            follower.take(&simulation.ask(follower.anchor, &[]).0);
        }
        followers.iter().all(|follower| follower.has(chain.tip()))
    });
}

#[test]
fn large_blocks_further_on_do_not_push_small_near_ones_out_of_the_cache() {
    let chain = Chain::regtest().grow(150).grow_with(12, &[transaction(0, 1_000_000)]);
    let node = Node::new(Honest, chain.clone());
    let config = json!({"network": "regtest", "block_cache_bytes": 8 << 20});
    let mut simulation = Simulation::named(config, 1, std::slice::from_ref(&node));
    simulation.run(seconds(1));
    for _ in 0..3 {
        assert_eq!(settled(&mut simulation, chain.hash(0), &[]).0.len(), 100);
    }
    assert!(node.record().blocks_served <= 162, "none is fetched twice");
}
