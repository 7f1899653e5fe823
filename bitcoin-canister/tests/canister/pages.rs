//! Listings that take several pages.

use ic_btc_interface::{Network, NetworkInRequest::Regtest, UtxosFilterInRequest::Page};
use mooring_bitcoin_canister::types::{GetBalanceBatchRequest, GetUtxosBatchRequest};
use mooring_bitcoin_canister::{Error, Rules};

use crate::support::*;

/// A funding block, and then a block with 2,500 coins for owner 1.
fn rich_owner(delta: u32) -> (World, Node, BlockId) {
    let mut world = World::new();
    let mut node = Node::new(&world, delta);
    let base = world.mine(GENESIS, vec![]);
    let outputs: Vec<_> = (0..2_500).map(|n| (1, 1_000 + n)).collect();
    let tip = world.mine(base, vec![payment(&[world.reward(base)], &outputs)]);
    node.feed(&world, &[base, tip]);
    (world, node, tip)
}

#[test]
fn pages_are_one_snapshot_whatever_arrives_between_them() {
    let (mut world, mut node, tip) = rich_owner(10);
    let (expected, first) = (world.ledger(tip).coins(1), node.page(1, None).unwrap());
    assert_eq!(first.utxos.len(), 1_000);

    let coins = outpoints(&world.block(tip).txdata[1]);
    let spending = world.mine(tip, vec![payment(&coins[900..2_000], &[(1, 5)])]);
    node.feed(&world, &[spending]);
    assert_eq!(node.remaining_coins(1, first.clone()).unwrap(), expected);

    let rival = world.extend(world.parent(tip), 3);
    node.feed(&world, &rival);
    node.upgrade();
    assert_eq!(node.coins(1), []);
    assert_eq!(node.remaining_coins(1, first.clone()).unwrap(), expected);

    let more = world.extend(rival[2], 10);
    node.feed(&world, &more);
    assert_eq!(node.remaining_coins(1, first), Err(Error::UnknownTipBlockHash { tip: world.hash(tip) }));
}

#[test]
fn a_token_outlives_its_tip_becoming_stable_by_six_blocks() {
    let (mut world, mut node, tip) = rich_owner(2);
    let (expected, first) = (world.ledger(tip).coins(1), node.page(1, None).unwrap());
    let coins = outpoints(&world.block(tip).txdata[1]);
    let spending = world.mine(tip, vec![payment(&coins, &[(2, 5)])]);
    let later = [vec![spending], world.extend(spending, 7)].concat();
    for &block in &later[..7] {
        node.feed(&world, &[block]);
        assert_eq!(node.remaining_coins(1, first.clone()).unwrap(), expected);
    }
    node.feed(&world, &later[7..]);
    assert_eq!(node.remaining_coins(1, first), Err(Error::UnknownTipBlockHash { tip: world.hash(tip) }));
}

#[test]
fn a_damaged_token_is_refused_or_yields_coins_of_the_snapshot() {
    let (world, node, tip) = rich_owner(10);
    let (all, token) = (world.ledger(tip).coins(1), node.page(1, None).unwrap().next_page.unwrap());
    for len in (0..100).filter(|len| ![72, 74].contains(len)) {
        assert!(matches!(node.page(1, Some(Page(vec![0; len].into()))), Err(Error::MalformedPage(_))));
    }
    for at in 0..token.len() {
        let mut damaged = token.clone();
        damaged[at] ^= 0x81;
        match node.page(1, Some(Page(damaged))) {
            Ok(page) => assert!(at >= 36 && all.ends_with(&node.remaining_coins(1, page).unwrap())),
            Err(Error::UnknownTipBlockHash { .. }) => assert!(at < 32),
            Err(error) => assert_eq!(error, Error::MalformedPage("it points above its own tip")),
        }
    }
}

#[test]
fn a_page_ends_early_rather_than_pass_over_too_many_spent_coins() {
    let mut world = World::with_rules(Rules::of(Network::Regtest));
    let mut node = Node::new(&world, 144);
    let base = world.mine(GENESIS, vec![]);
    let mut tip = world.mine(base, vec![payment(&[world.reward(base)], &[(5, 7)])]);
    node.feed(&world, &[base, tip]);
    for _ in 0..5 {
        let many = payment(&[world.reward(tip)], &[(5, 1); 21_000]);
        let coins = outpoints(&many);
        let made = world.mine(tip, vec![many]);
        tip = world.mine(made, vec![payment(&coins, &[(2, 1)])]);
        node.feed(&world, &[made, tip]);
    }
    let first = node.page(5, None).unwrap();
    assert!(first.utxos.is_empty() && first.next_page.is_some());
    assert_eq!(node.coins(5).iter().map(|coin| coin.3).collect::<Vec<_>>(), [7]);
}

#[test]
fn a_batch_lists_many_addresses_at_one_tip() {
    let (mut world, mut node, tip) = rich_owner(10);
    let owners = [1_000, 7, 1, 1_000, 1];
    let addresses = || owners.map(address).to_vec();
    let ledger = world.ledger(tip);
    let balances = GetBalanceBatchRequest { network: Regtest, addresses: addresses(), min_confirmations: Some(1) };
    let balances = node.get_balance_batch(balances).unwrap();
    assert_eq!(balances.balances, owners.map(|owner| ledger.coins(owner).iter().map(|coin| coin.3).sum::<u64>()));

    let (mut filter, mut listed, mut newest) = (None, owners.map(|_| Vec::new()), tip);
    for pages in 1.. {
        let page =
            node.get_utxos_batch(GetUtxosBatchRequest { network: Regtest, addresses: addresses(), filter }).unwrap();
        assert_eq!((page.tip_height, &page.tip_block_hash), (2, &balances.tip_block_hash));
        listed.iter_mut().zip(page.utxos).for_each(|(all, more)| all.extend(more.into_iter().map(|utxo| utxo.value)));
        newest = world.mine(newest, vec![]);
        node.feed(&world, &[newest]);
        filter = page.next_page.map(Page);
        if filter.is_none() {
            assert_eq!(pages, 6);
            break;
        }
    }
    assert_eq!(listed, owners.map(|owner| ledger.coins(owner).iter().map(|coin| coin.3).collect::<Vec<_>>()));
}

#[test]
fn a_page_also_ends_early_among_the_coins_of_a_losing_branch() {
    let mut world = World::with_rules(Rules::of(Network::Regtest));
    let mut node = Node::new(&world, 144);
    let base = world.mine(GENESIS, vec![]);
    let paying = world.mine(base, vec![payment(&[world.reward(base)], &[(5, 7)])]);
    let mut loser = paying;
    for _ in 0..2 {
        loser = world.mine(loser, vec![payment(&[world.reward(loser)], &[(5, 1); 60_000])]);
    }
    let winner = world.extend(paying, 3)[2];
    node.feed(&world, &[world.branch(loser), world.branch(winner)].concat());
    let first = node.page(5, None).unwrap();
    assert!(first.utxos.is_empty() && first.next_page.is_some());
    assert_eq!(node.coins(5), world.ledger(winner).coins(5));
}
