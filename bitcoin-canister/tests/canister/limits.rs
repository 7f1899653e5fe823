//! Chains that try to make the canister's memory grow without end.

use ic_btc_interface::Network;
use mooring_bitcoin_canister::Rules;

use crate::support::*;

#[test]
fn a_hundred_thousand_easy_blocks_after_a_hard_one_leave_a_bounded_window() {
    let mut world = World::with_unequal_work();
    // By work alone, the anchor would not move for over 18,000 easy blocks.
    let mut node = Node::new(&world, 144);
    let mut tip = world.mine(GENESIS, vec![]);
    node.feed(&world, &[tip]);
    for reply in 0..1_000 {
        let mut blocks = Vec::new();
        for n in 0..100 {
            if n % 50 == 0 {
                blocks.push(world.mine_easy(tip));
            }
            tip = world.mine_easy(tip);
            blocks.push(tip);
        }
        node.feed(&world, &blocks);
        assert!(node.held().1.len() < 700, "{} unstable blocks", node.held().1.len());
        if reply % 250 == 5 {
            node.upgrade();
        }
    }
    assert_eq!((node.best(), node.get_blockchain_info().utxos_length), (world.hash(tip), 100_001));
    assert_eq!(node.page(1_000, None).unwrap().utxos[0].height, 100_001);
    // A header, its hash and a coin in each table.
    assert!(node.memory.borrow().len() < 100_000 * 400);
}

#[test]
fn without_the_testnet_rule_only_work_makes_a_block_final() {
    assert_eq!(Rules::of(Network::Mainnet).depth_margin, None);
    // Once the rule has made an easy block the anchor, δ counts in easy blocks.
    for (depth_margin, anchor_height) in [(None, 0), (Some(500), 691)] {
        let mut world = World::with_unequal_work();
        world.rules.depth_margin = depth_margin;
        let mut node = Node::new(&world, 10);
        let mut blocks = vec![GENESIS];
        (0..700).for_each(|i| blocks.push(world.mine_easy(blocks[i])));
        node.feed(&world, &blocks[1..]);
        assert_eq!(node.metric("stable_height"), anchor_height);
    }
}

/// Stable memory after 250 and after 500 losing forks full of transactions, each sent twice.
fn memory_under_losing_forks(chain_grows: bool) -> Vec<usize> {
    let mut world = World::new();
    let mut node = Node::new(&world, 6);
    let mut tip = *world.extend(GENESIS, 3).last().unwrap();
    node.feed(&world, &world.branch(tip));
    let mut sizes = Vec::new();
    for fork in 0..500 {
        let (parent, mut txs) = (world.parent(world.parent(tip)), Vec::new());
        let mut coin = world.reward(parent);
        for n in 0..40 {
            txs.push(payment(&[coin], &[(0, 1_000 - n), (8 * (40 * fork + n as u32), 1), (3, 1)]));
            coin = outpoints(&txs[txs.len() - 1])[0];
        }
        let loser = world.mine(parent, txs);
        node.feed(&world, &[loser]);
        node.feed(&world, &[loser]);
        if chain_grows && fork % 2 == 0 {
            tip = world.mine(tip, vec![]);
            node.feed(&world, &[tip]);
        }
        if fork % 250 == 249 {
            sizes.push(node.memory.borrow().len());
        }
    }
    assert_eq!((node.best(), node.coins(3)), (world.hash(tip), vec![]));
    sizes
}

#[test]
fn memory_levels_off_under_losing_forks() {
    for chain_grows in [false, true] {
        let sizes = memory_under_losing_forks(chain_grows);
        // 250 forks bring 2.5 MB of entries. What may remain is the headers, in up to two pages of 64 KiB.
        assert!(sizes[1] - sizes[0] <= 2 << 16, "{sizes:?}");
    }
}

#[test]
fn a_flood_of_headers_is_cut_to_those_that_lead_to_most_work() {
    let mut world = World::new();
    let mut node = Node::new(&world, 6);
    let honest = world.extend(GENESIS, 4);
    let mut bases = vec![GENESIS];
    bases.extend(&honest[..2]);
    node.take(complete(&world, &[], &honest));
    let mut sizes = Vec::new();
    for _ in 0..8 {
        let flood: Vec<_> = (0..2_000).map(|n| world.mine(bases[n % 3], vec![])).collect();
        node.take(complete(&world, &[], &flood));
        sizes.push(node.memory.borrow().len());
    }
    assert_eq!((sizes[7], node.metric("header_height")), (sizes[5], 4));
    node.upgrade();
    node.feed(&world, &honest);
    assert_eq!(node.read(1, None).unwrap().0, world.hash(honest[3]));
}

#[test]
fn the_store_shrinks_when_its_coins_are_spent() {
    let mut world = World::new();
    let mut node = Node::new(&world, 2);
    let base = world.mine(GENESIS, vec![]);
    let many = payment(&[world.reward(base)], &[(1, 1); 5_000]);
    let sweep = payment(&outpoints(&many), &[(2, 1)]);
    let made = world.mine(base, vec![many]);
    node.feed(&world, &[base, made]);
    let in_use = |node: &Node| node.metric("stable_memory_size_in_bytes") - node.metric("stable_memory_free_bytes");
    let full = in_use(&node);
    let spent = world.mine(made, vec![sweep]);
    for block in [vec![spent], world.extend(spent, 200)].concat() {
        node.feed(&world, &[block]);
    }
    assert!(in_use(&node) < full / 2, "{} of {full} bytes are still in use", in_use(&node));
}
