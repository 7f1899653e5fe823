//! Which branch the canister follows, and how it counts confirmations.

use ic_btc_interface::{Flag, GetBlockHeadersRequest, NetworkInRequest::Regtest, SetConfigRequest};
use mooring_bitcoin_canister::Error;
use mooring_chain::Height;

use crate::support::*;

fn heights(node: &Node, owner: u32) -> Vec<u32> {
    node.coins(owner).iter().map(|coin| coin.0).collect()
}

#[test]
fn a_transaction_in_two_branches_is_listed_once_at_its_current_height() {
    let mut world = World::new();
    let mut node = Node::new(&world, 20);
    let base = world.mine(GENESIS, vec![]);
    let tx = payment(&[world.reward(base)], &[(1, 7)]);
    let a2 = world.mine(base, vec![tx.clone()]);
    let b2 = world.mine(base, vec![]);
    let mut tips = [a2, world.mine(b2, vec![tx])];
    node.feed(&world, &[base, a2]);
    assert_eq!(heights(&node, 1), [2]);
    node.feed(&world, &[b2, tips[1]]);
    for (side, height) in [(1, 3), (0, 2), (1, 3), (0, 2)] {
        let blocks = world.extend(tips[side], 3 + side);
        node.feed(&world, &blocks);
        tips[side] = blocks[blocks.len() - 1];
        while node.best() != world.hash(tips[side]) {
            tips[side] = world.mine(tips[side], vec![]);
            node.feed(&world, &[tips[side]]);
        }
        assert_eq!(heights(&node, 1), [height]);
        assert_eq!(node.get_blockchain_info().utxos_length, world.ledger(tips[side]).utxos.len() as u64);
    }
}

#[test]
fn of_equal_tips_the_first_block_stays_also_across_an_upgrade() {
    let mut world = World::new();
    let mut node = Node::new(&world, 6);
    let base = world.mine(GENESIS, vec![]);
    let (announced_first, sent_first) = (world.mine(base, vec![]), world.mine(base, vec![]));
    node.take(complete(&world, &[base], &[announced_first]));
    node.feed(&world, &[sent_first, announced_first]);
    for _ in 0..2 {
        assert_eq!((node.best(), node.get_blockchain_info().height), (world.hash(sent_first), 2));
        assert_eq!(node.read(1, None).unwrap().0, world.hash(sent_first));
        assert_eq!(node.read(1, Some(1)).unwrap().0, world.hash(base));
        node.upgrade();
    }
}

#[test]
fn two_hard_blocks_beat_five_easy_ones_in_every_endpoint() {
    let mut world = World::with_unequal_work();
    let mut node = Node::new(&world, 6);
    let mut easy = vec![world.mine_easy(GENESIS)];
    (0..4).for_each(|i| easy.push(world.mine_easy(easy[i])));
    let first = world.mine(GENESIS, vec![]);
    let second = world.mine(first, vec![payment(&[world.reward(first)], &[(1, 7)])]);
    node.feed(&world, &easy);
    node.feed(&world, &[first, second]);

    let ledger = world.ledger(second);
    assert_eq!(node.best(), world.hash(second));
    assert_eq!(node.read(1, None).unwrap(), (world.hash(second), ledger.coins(1)));
    assert_eq!(node.percentiles(), ledger.fee_percentiles());
    let headers =
        node.get_block_headers(GetBlockHeadersRequest { network: Regtest, start_height: 1, end_height: None });
    assert_eq!(headers.unwrap().block_headers, [first, second].map(|id| world.header_bytes(id).into_vec()));
    // The longer rival keeps both from having a confirmation.
    assert_eq!(node.read(1, Some(1)).unwrap(), (world.hash(GENESIS), vec![]));
}

#[test]
fn announced_headers_count_as_rivals() {
    let mut world = World::new();
    let mut node = Node::new(&world, 10);
    let (held, rival) = (world.extend(GENESIS, 5), world.extend(GENESIS, 3));
    node.take(complete(&world, &held, &rival));
    assert_eq!(node.read(1, Some(2)).unwrap().0, world.hash(held[3]));
    assert_eq!(node.read(1, Some(3)).unwrap().0, world.hash(GENESIS));
}

#[test]
fn a_block_is_stable_only_with_a_lead_of_delta_over_its_rivals() {
    let mut world = World::new();
    let mut node = Node::new(&world, 3);
    let (main, rival) = (world.extend(GENESIS, 5), world.extend(GENESIS, 2));
    node.feed(&world, &[&rival[..], &main[..4]].concat());
    assert_eq!(node.held().0, world.hash(GENESIS));
    node.feed(&world, &main[4..]);
    assert_eq!(node.held(), (world.hash(main[2]), vec![world.hash(main[3]), world.hash(main[4])]));
}

#[test]
fn the_api_closes_while_headers_are_over_two_ahead() {
    let mut world = World::new();
    let mut node = Node::new(&world, 6);
    let blocks = world.extend(GENESIS, 4);
    node.take(complete(&world, &blocks[..1], &blocks[1..]));
    node.upgrade();
    assert_eq!(node.read(1, None), Err(Error::NotSynced { held: Height::new(1), known: Height::new(4) }));
    assert_eq!((node.get_blockchain_info().height, node.metric("is_synced")), (1, 0));

    for (flag, is_open) in [(Flag::Disabled, true), (Flag::Enabled, false)] {
        node.set_config(SetConfigRequest { disable_api_if_not_fully_synced: Some(flag), ..Default::default() })
            .unwrap();
        assert_eq!(node.read(1, None).is_ok(), is_open);
    }
    node.feed(&world, &blocks[1..2]);
    assert_eq!(node.read(1, None).unwrap().0, world.hash(blocks[1]));
}

#[test]
fn confirmations_go_up_to_delta_and_never_overstate() {
    let mut world = World::new();
    let mut node = Node::new(&world, 3);
    assert_eq!(node.read(1, Some(3)).unwrap().0, world.hash(GENESIS));
    let blocks = world.extend(GENESIS, 30);
    node.feed(&world, &blocks);
    assert_eq!(node.read(1, Some(3)).unwrap().0, world.hash(blocks[27]));
    assert_eq!(node.read(1, Some(4)), Err(Error::MinConfirmationsTooLarge { given: 4, max: 3 }));

    // A higher δ cannot bring back the sets that are gone.
    node.set_config(SetConfigRequest { stability_threshold: Some(20), ..Default::default() }).unwrap();
    assert_eq!(node.read(1_000, Some(9)).unwrap(), (world.hash(blocks[21]), world.ledger(blocks[21]).coins(1_000)));
    assert_eq!(node.read(1, Some(10)), Err(Error::MinConfirmationsTooLarge { given: 10, max: 9 }));
}

#[test]
fn a_heavier_chain_that_forks_below_the_anchor_closes_the_api_until_it_is_overtaken() {
    for fork_height in [0, 1, 17] {
        let mut world = World::new();
        let mut node = Node::new(&world, 2);
        let main = [vec![GENESIS], world.extend(GENESIS, 22)].concat();
        let fork = world.extend(main[fork_height], 21 - fork_height);
        node.feed(&world, &main[1..=20]);
        let (equal, heavier) = fork.split_at(fork.len() - 1);
        node.take(complete(&world, &equal[..1], &equal[1..]));
        node.upgrade();
        assert!(node.read(1, None).is_ok());

        node.take(complete(&world, &[], heavier));
        node.upgrade();
        let (tip, height, anchor) = (world.hash(heavier[0]), Height::new(21), Height::new(19));
        assert_eq!(node.read(1, None), Err(Error::ForkBelowAnchor { tip, height, anchor }));
        assert_eq!(node.metric("fork_below_anchor"), 1);
        node.feed(&world, &main[21..]);
        assert_eq!(node.read(1, None).unwrap().0, world.hash(main[22]));
    }
}

#[test]
fn a_branch_that_the_anchor_cut_off_is_still_watched() {
    let mut world = World::new();
    let mut node = Node::new(&world, 2);
    let (fork, main) = (world.extend(GENESIS, 5), world.extend(GENESIS, 4));
    node.feed(&world, &[&fork[..1], &main].concat());
    node.feed(&world, &fork[1..]);
    assert!(matches!(node.read(1, None), Err(Error::ForkBelowAnchor { .. })));
}

#[test]
fn a_fork_below_the_anchor_may_have_a_stale_block_of_its_own() {
    let mut world = World::new();
    let mut node = Node::new(&world, 2);
    let (main, fork) = (world.extend(GENESIS, 6), world.extend(GENESIS, 3));
    let winner = world.extend(fork[1], 5);
    node.feed(&world, &main);
    node.take(complete(&world, &[], &fork));
    node.upgrade();
    node.take(complete(&world, &[], &winner));
    assert!(matches!(node.read(1, None), Err(Error::ForkBelowAnchor { .. })));
}

#[test]
fn a_shelved_fork_is_fetched_again_when_it_leads() {
    let mut world = World::new();
    let mut node = Node::new(&world, 144);
    let base = world.mine(GENESIS, vec![]);
    let forks: Vec<_> = (0..40).map(|n| world.mine(base, vec![payment(&[world.reward(base)], &[(n, 7)])])).collect();
    node.feed(&world, &[&[base], &forks[..]].concat());
    assert_eq!((node.metric("shelved_blocks"), node.held().1.len()), (8, 41));

    // Each in turn takes the lead, so branches are shelved and come back.
    let mut height = 2;
    for owner in (0..40).rev().chain(30..40) {
        height += 1;
        let tip = *world.extend(forks[owner], height - 2).last().unwrap();
        for _ in 0..2 {
            let (_, held) = node.held();
            let missing: Vec<_> =
                world.branch(tip).into_iter().skip(1).filter(|&id| !held.contains(&world.hash(id))).collect();
            node.take(complete(&world, &missing, &[]));
        }
        assert_eq!(node.best(), world.hash(tip));
        let paid: Vec<_> = (0..40).filter(|&n| !node.coins(n).is_empty()).collect();
        assert_eq!(paid, [owner as u32]);
    }
}

/// Each fork has a block and a header whose block never comes. The source sends the lowest blocks that are not named.
#[test]
fn more_leading_forks_than_the_store_holds_do_not_stop_syncing() {
    for (forks, blocks_per_reply) in [(34, 1), (200, 100)] {
        let mut world = World::new();
        let mut node = Node::new(&world, 144);
        let forks: Vec<_> = (0..forks).map(|_| world.extend(GENESIS, 2)).collect();
        let real = world.extend(GENESIS, 5);
        node.take(complete(&world, &[], &forks.concat()));
        let walk: Vec<_> = forks.iter().map(|fork| fork[0]).chain(real.clone()).collect();
        for _ in 0..100 {
            let (_, named) = node.held();
            let lacking = walk.iter().copied().filter(|&block| !named.contains(&world.hash(block)));
            node.take(complete(&world, &lacking.take(blocks_per_reply).collect::<Vec<_>>(), &[]));
        }
        assert_eq!(node.best(), world.hash(real[4]), "{} forks", forks.len());
    }
}
