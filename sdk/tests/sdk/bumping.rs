//! Rebroadcasts, fee bumps, cancellations and chains of unconfirmed change.

use std::time::Duration;

use bitcoin::consensus::encode::serialize_hex;
use futures_util::future::join_all;
use mooring_sdk::{Error, PaymentState, Policy, Spend};
use serde_json::{Value, json};

use crate::world::*;

#[test]
fn the_first_version_of_a_batch_is_mined_after_three_bumps() {
    let world = World::with(config().bump_after(None));
    let account = world.funded(Policy::P2wpkh, &[101_000]);
    let payees = [throwaway_address(), throwaway_address()];
    let first = world.pay(&account, "batch", to(&payees[0], 50_000).and(payees[1].to_string(), sats(50_000)));
    let first_transaction = world.node.transaction(txid(&first)).unwrap();

    for (round, sats_per_vbyte) in [3, 20, 100].into_iter().enumerate() {
        // Other coins come and go, and the batch stays out of every block.
        let coin = world.deposit(&account, &[40_000, 15_000]);
        world.node.mine_only(&[world.node.transaction(coin.txid).unwrap()]).unwrap();
        world.follow();
        let other =
            world.pay(&account, &round.to_string(), Spend::sweep(throwaway_address().to_string()).coins([coin]));
        world.node.mine_only(&[world.node.transaction(txid(&other)).unwrap()]).unwrap();
        world.follow();

        let bumped = world.ic.run(account.bump("batch", Some(rate(sats_per_vbyte)))).unwrap();
        world.relay();
        assert_eq!(world.node.mempool().unwrap(), [txid(&bumped)]);
    }
    world.node.mine_only(&[first_transaction]).unwrap();
    world.mine(5);

    let settled = account.payment("batch").unwrap();
    assert_eq!((settled.state, &settled.txid, settled.fee), (PaymentState::Settled, &first.txid, first.fee));
    assert_eq!(settled.txids.len(), 4);
    assert_eq!(payees.each_ref().map(|payee| world.holds(payee)), [50_000; 2]);
    assert_eq!(account.last_balance().confirmed, world.holds(account.address()), "the bumps' coins are free again");
}

#[test]
fn a_bump_replaces_or_is_refused_at_once() {
    let world = World::new();
    for (number, policy) in SINGLE_KEY_POLICIES.into_iter().enumerate() {
        let (account, key) = (world.funded(policy, &[100_000]), number.to_string());
        world.ic.set_fee_rate(Some(rate(20)));
        world.pay(&account, &key, to(&throwaway_address(), 10_000));
        world.ic.take_calls();
        assert_eq!(world.ic.run(account.bump(&key, Some(rate(20)))), Err(Error::FeeRateTooLow { minimum: 20_004 }));
        assert_eq!(signatures(&world.ic), 0);

        world.ic.set_fee_rate(Some(rate(1)));
        // Less than nodes ask of a replacement; then no rate at all, after estimates fell.
        for asked in [Some(mooring_sdk::FeeRate::from_sat_per_kwu(5_001)), None] {
            let bumped = world.ic.run(account.bump(&key, asked)).unwrap();
            world.relay();
            assert_eq!(world.node.mempool().unwrap(), [txid(&bumped)]);
        }
        world.mine(1);
        assert!(matches!(world.ic.run(account.bump(&key, None)), Err(Error::CannotChange { .. })));
    }
}

#[test]
fn policy_bumps_a_stuck_payment_up_to_a_ceiling_and_leaves_a_named_rate_alone() {
    let world = World::with(config().bump_after(Some(1)));
    let (account, payee) = (world.funded(Policy::P2tr, &[100_000, 100_000]), throwaway_address());
    world.pay(&account, "auto", to(&payee, 10_000));
    world.pay(&account, "named", to(&payee, 10_000).fee_rate(rate(2)));
    let fee_after_a_block = || {
        world.mine_empty(1);
        world.node.mempool_fee(txid(&account.payment("auto").unwrap())).unwrap().to_sat()
    };
    assert_eq!([(); 7].map(|()| fee_after_a_block()), [426, 568, 710, 888, 1_109, 1_251, 1_251]);
    world.ic.set_fee_rate(Some(rate(40)));
    assert_eq!(fee_after_a_block(), 40 * 142);
    assert_eq!(account.payment("named").unwrap().txids.len(), 1);
    world.mine(1);
    assert_eq!(world.holds(&payee), 20_000);
}

#[test]
fn a_child_speeds_up_its_parent_and_keeps_its_txid() {
    let world = World::new();
    let account = world.funded(Policy::P2tr, &[100_000]);
    let parent = world.pay(&account, "parent", to(&throwaway_address(), 10_000));
    let package_rate = || {
        let mempool = world.node.mempool().unwrap();
        assert!(mempool.len() == 2 && mempool.contains(&txid(&parent)));
        let fees: u64 = mempool.iter().map(|&txid| world.node.mempool_fee(txid).unwrap().to_sat()).sum();
        fees / mempool.iter().map(|&txid| world.node.transaction(txid).unwrap().vsize() as u64).sum::<u64>()
    };
    world.ic.run(account.bump_with_child("parent", Some(rate(10)))).unwrap();
    world.relay();
    assert_eq!(package_rate(), 10);
    // Replacing the parent would undo the child, so the child is replaced.
    world.ic.run(account.bump("parent", Some(rate(30)))).unwrap();
    world.relay();
    assert_eq!(package_rate(), 30);
    assert!(matches!(world.ic.run(account.cancel("parent")), Err(Error::CannotChange { .. })));

    world.mine(6);
    let settled = account.payment("parent").unwrap();
    assert_eq!((settled.state, settled.txid), (PaymentState::Settled, parent.txid));
    assert!(world.wallet.is_idle());
}

#[test]
fn a_cancellation_races_its_payment_and_either_may_win() {
    let world = World::new();
    for (cancellation_wins, end, paid) in [(true, PaymentState::Cancelled, 0), (false, PaymentState::Settled, 10_000)] {
        let (account, payee, key) = (world.funded(Policy::P2wpkh, &[100_000]), throwaway_address(), paid.to_string());
        let original = world.node.transaction(txid(&world.pay(&account, &key, to(&payee, 10_000)))).unwrap();
        let cancelling = world.ic.run(account.cancel(&key)).unwrap();
        world.relay();
        assert_eq!(
            (cancelling.state, world.node.mempool().unwrap()),
            (PaymentState::Cancelling, vec![txid(&cancelling)])
        );
        if !cancellation_wins {
            world.node.mine_only(&[original]).unwrap();
        }
        world.mine(6);
        let ended = account.payment(&key).unwrap();
        assert_eq!((ended.state, ended.payouts[0].amount, world.holds(&payee)), (end, paid, paid));
        assert_eq!(account.last_balance().confirmed, world.holds(account.address()));
        assert_eq!(world.ic.run(account.pay(&key, to(&payee, 10_000))), Ok(ended));
    }
}

#[test]
fn three_sends_in_one_round_share_two_coins_of_one_transaction() {
    let world = World::new();
    let (account, payee) = (world.funded(Policy::P2wpkh, &[50_000, 50_000]), throwaway_address());
    let sends = ["a", "b", "c", "a"].map(|key| account.pay(key, to(&payee, 30_000)));
    let outcomes = world.ic.run(join_all(sends));
    assert!(matches!(outcomes[..], [Ok(_), Ok(_), Err(Error::InsufficientFunds { .. }), Ok(_)]), "{outcomes:?}");
    assert_eq!(world.relay().len(), 2);

    // The refused send locked nothing, and both payments' change can be spent before it is mined.
    world.pay(&account, "c", to(&payee, 30_000));
    world.mine(6);
    assert_eq!(world.holds(&payee), 90_000);
    assert!(account.history(None, 9).payments.iter().all(|payment| payment.state == PaymentState::Settled));
    assert_eq!(account.last_balance().confirmed, world.holds(account.address()));
}

#[test]
fn unconfirmed_change_is_spent_25_deep_but_never_for_p2pkh() {
    let world = World::new();
    let (account, payee) = (world.funded(Policy::P2tr, &[1_000_000]), throwaway_address());
    for number in 0..25 {
        world.pay(&account, &number.to_string(), to(&payee, 1_000));
    }
    assert_eq!(world.ic.run(account.pay("25", to(&payee, 1_000))), Err(Error::ChainTooLong));
    account.queue("25", to(&payee, 1_000)).unwrap();
    world.mine(1);
    world.mine(6);
    assert_eq!(world.holds(&payee), 26_000);
    for payment in account.history(None, 100).payments {
        assert_eq!((payment.state, payment.txids.first()), (PaymentState::Settled, payment.txid.as_ref()));
    }

    let legacy = world.funded(Policy::P2pkh, &[1_000_000]);
    world.pay(&legacy, "legacy", to(&payee, 1_000));
    assert!(matches!(world.ic.run(legacy.pay("next", to(&payee, 1_000))), Err(Error::InsufficientFunds { .. })));
}

#[test]
fn a_payment_arrives_although_the_node_was_down_for_20_minutes() {
    let mut world = World::new();
    let account = world.funded(Policy::P2tr, &[100_000]);
    let payment = world.ic.run(account.pay("key", to(&throwaway_address(), 10_000))).unwrap();
    world.upgrade();
    let sent_in = |minutes| {
        for _ in 0..minutes {
            world.ic.advance_time(Duration::from_secs(59));
            world.tick();
        }
    };
    sent_in(20);
    assert_eq!(world.ic.take_sent().len(), 3, "these never reach the node");
    sent_in(10);
    world.relay();
    assert_eq!(world.node.mempool().unwrap(), [txid(&payment)]);
    sent_in(24 * 60);
    assert!((8..16).contains(&world.relay().len()), "it backs off, and never stops");
}

#[test]
fn a_parent_that_the_node_refuses_for_its_fee_is_sent_again_with_its_child_and_taken_with_it() {
    let world = World::new();
    let (account, payee) = (world.funded(Policy::P2tr, &[100_000]), throwaway_address());
    let parent = world.ic.run(account.pay("key", to(&payee, 10_000))).unwrap();
    // To the node it now pays nothing, as if the mempool's minimum had risen above it.
    world.node.call::<bool>("prioritisetransaction", json!([parent.txid, 0, -(parent.fee as i64)])).unwrap();
    assert!(world.node.refusal(&world.ic.take_sent()[0]).unwrap().unwrap().contains("fee not met"));
    world.mine(1);

    world.ic.run(account.bump_with_child("key", Some(rate(10)))).unwrap();
    world.tick();
    let package: Vec<_> = world.ic.take_sent().iter().rev().map(serialize_hex).collect();
    assert_eq!(world.node.call::<Value>("submitpackage", json!([package])).unwrap()["package_msg"], "success");
    world.mine(1);
    assert_eq!(world.holds(&payee), 10_000);
}
