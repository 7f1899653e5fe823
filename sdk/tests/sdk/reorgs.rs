//! Payments through reorganisations, and with little evidence of what became of them.

use bitcoin::script::{Instruction, PushBytes};
use bitcoin::{ScriptBuf, Transaction};
use mooring_sdk::{Error, Event, PaymentState, Policy, Spend, Suspension};
use serde_json::{Value, json};

use crate::world::*;

#[test]
fn confirmations_follow_a_reorganisation_even_past_finality() {
    let world = World::new();
    let (account, payee) = (world.funded(Policy::P2tr, &[100_000]), throwaway_address());
    let sent = world.pay(&account, "key", to(&payee, 10_000));
    let standing = || account.payment("key").map(|payment| (payment.state, payment.confirmations)).unwrap();
    for (depth, state) in [(3, PaymentState::Mined), (6, PaymentState::Settled)] {
        world.mine(depth);
        assert_eq!(standing(), (state, depth));
        world.node.reorg(depth).unwrap();
        world.import_blocks();
        // Nothing else may take the coin that came back.
        assert!(world.ic.run(account.pay("other", to(&payee, 95_000))).is_err());
        world.tick();
        assert_eq!(standing(), (PaymentState::Sent, 0));
        assert_eq!(world.relay().iter().map(Transaction::compute_txid).collect::<Vec<_>>(), [txid(&sent)]);
    }
    world.mine(6);
    assert_eq!((standing(), world.holds(&payee)), ((PaymentState::Settled, 6), 10_000));
}

#[test]
fn a_payment_whose_deposit_is_double_spent_is_rebuilt_around_a_surviving_input() {
    let world = World::new();
    let (account, payee) = (world.account(Policy::P2wpkh), throwaway_address());
    let (survivor, doomed) = (world.fund(&account, &[60_000]), world.fund(&account, &[60_000]));
    let first = world.pay(&account, "key", to(&payee, 100_000));
    world.node.reorg_with(1, &[world.node.double_spend(doomed.txid).unwrap()]).unwrap();
    world.follow();
    let short = account.payment("key").unwrap();
    assert_eq!(short.state, PaymentState::Suspended(Suspension::CannotRebuild));
    assert!(matches!(short.problem, Some(Error::InsufficientFunds { .. })));

    world.fund(&account, &[70_000]);
    let rebuilt = account.payment("key").unwrap();
    assert_ne!(rebuilt.txid, first.txid);
    let inputs = world.node.transaction(txid(&rebuilt)).unwrap().input;
    assert!(inputs.iter().any(|input| input.previous_output == survivor));
    world.mine(6);
    assert_eq!((account.payment("key").unwrap().state, world.holds(&payee)), (PaymentState::Settled, 100_000));
}

#[test]
fn a_rebuild_or_cancellation_does_not_keep_the_fee_that_was_meant_for_a_lost_parent() {
    let world = World::new();
    for cancelled in [false, true] {
        let (account, payee) =
            (world.wallet.account(cancelled.to_string(), Policy::P2tr).unwrap(), throwaway_address());
        world.fund(&account, &[500_000]);
        let doomed = world.fund(&account, &[500_000]);
        let batch = Spend::to_many(vec![(throwaway_address().to_string(), sats(1_000)); 100]);
        world.pay(&account, "parent", batch.coins([doomed]).fee_rate(rate(1)));
        assert!(world.pay(&account, "child", Spend::sweep(payee.to_string()).fee_rate(rate(50))).fee > 150_000);
        world.node.reorg_with(1, &[world.node.double_spend(doomed.txid).unwrap()]).unwrap();
        if cancelled {
            world.import_blocks();
            world.ic.run(account.cancel("child")).unwrap();
        }
        world.follow();
        world.mine(1);
        // What the lost version paid for its own 157 virtual bytes, and the step for a replacement.
        let (taker, fee) = if cancelled { (account.address(), 157 * 50 + 111) } else { (&payee, 157 * 50 + 99) };
        assert_eq!(world.holds(taker), 500_000 - fee);
    }
}

#[test]
fn a_payment_with_no_surviving_input_is_suspended_and_never_paid_again() {
    let world = World::new();
    for double_spent in [true, false] {
        let account = world.wallet.account(double_spent.to_string(), Policy::P2tr).unwrap();
        let (deposit, payee) = (world.fund(&account, &[60_000]), throwaway_address());
        world.pay(&account, "key", to(&payee, 50_000));
        let rival = Vec::from_iter(double_spent.then(|| world.node.double_spend(deposit.txid).unwrap()));
        world.node.reorg_with(1, &rival).unwrap();
        world.follow();
        assert_eq!(account.payment("key").unwrap().state, PaymentState::Suspended(Suspension::InputsVanished));

        // If the deposit was only back in the mempool, this block has both it and the payment.
        world.ic.take_calls();
        world.fund(&account, &[500_000]);
        world.mine(10);
        assert_eq!(signatures(&world.ic), 0);
        let expected = if double_spent {
            (PaymentState::Suspended(Suspension::InputsVanished), 0)
        } else {
            (PaymentState::Settled, 50_000)
        };
        assert_eq!((account.payment("key").unwrap().state, world.holds(&payee)), expected);
    }
}

#[test]
fn a_sweep_whose_payee_has_spent_it_settles_with_its_version_known_only_if_there_was_one() {
    let world = World::new();
    for bumped in [false, true] {
        let [account, payee] =
            ["payer", "payee"].map(|name| world.wallet.account(format!("{name}{bumped}"), Policy::P2tr).unwrap());
        world.fund(&account, &[60_000]);
        let sent = world.pay(&account, "key", Spend::sweep(payee.address().to_string()));
        if bumped {
            world.ic.run(account.bump("key", None)).unwrap();
            world.relay();
        }
        // The payer's timer does not run until the payee has moved the money on.
        world.node.mine(1).unwrap();
        world.import_blocks();
        world.pay(&payee, "onward", Spend::sweep(throwaway_address().to_string()));
        world.mine(1);
        world.mine(5);
        let settled = account.payment("key").unwrap();
        assert_eq!((settled.state, settled.txid), (PaymentState::Settled, sent.txid.filter(|_| !bumped)));
    }
}

/// Mines a P2PKH transaction under another txid, by a push that its script leaves on the stack.
fn mine_altered(world: &World, txid: bitcoin::Txid) {
    let mut altered = world.node.transaction(txid).unwrap();
    let mut script = ScriptBuf::builder().push_int(1).into_script();
    for push in altered.input[0].script_sig.instructions() {
        let Ok(Instruction::PushBytes(bytes)) = push else { panic!("{push:?}") };
        script.push_slice::<&PushBytes>(bytes);
    }
    altered.input[0].script_sig = script;
    world.node.mine_only(&[altered]).unwrap();
}

#[test]
fn a_p2pkh_payment_altered_while_its_cancellation_is_out_is_neither_called_paid_nor_made_again() {
    let world = World::new();
    let (account, payee) = (world.funded(Policy::P2pkh, &[100_000]), throwaway_address());
    let sent = world.pay(&account, "key", to(&payee, 10_000));
    world.ic.run(account.cancel("key")).unwrap();
    world.ic.take_sent();
    mine_altered(&world, txid(&sent));
    world.follow();
    world.mine(6);

    let again = world.pay(&account, "key", to(&payee, 10_000));
    world.mine(1);
    assert_eq!((again.state, world.holds(&payee)), (PaymentState::Suspended(Suspension::OutcomeUnknown), 10_000));
    assert_eq!(account.last_balance().confirmed, world.holds(account.address()));
}

#[test]
fn a_p2pkh_payment_settles_under_a_txid_that_a_miner_changed_and_its_change_is_no_deposit() {
    let world = World::new();
    let (account, payee) = (world.funded(Policy::P2pkh, &[100_000]), throwaway_address());
    account.watch(1).unwrap();
    mine_altered(&world, txid(&world.pay(&account, "key", to(&payee, 10_000))));
    world.follow();
    world.mine(5);

    let settled = account.payment("key").unwrap();
    assert_eq!((settled.state, settled.txid, world.holds(&payee)), (PaymentState::Settled, None, 10_000));
    assert!(matches!(&world.inbox.take()[..], [Event::Deposit(deposit)] if deposit.amount == sats(100_000)));
}

#[test]
fn coins_taken_by_the_recovery_key_do_not_count_as_the_payment() {
    let world = World::new();
    let (key, payee, buyer) = (outside_key(), throwaway_address(), throwaway_address());
    let account = world.account(Policy::P2trWithRecovery { key: key.x_only_public_key().0, blocks: 3 });
    world.fund(&account, &[60_000]);
    let mut recovery = world.ic.run(account.psbt(Spend::sweep(buyer.to_string()).fee_rate(rate(9)))).unwrap();
    recovery.unsigned_tx.input[0].sequence = bitcoin::Sequence::from_height(3);
    world.ic.run(account.pay("key", Spend::sweep(payee.to_string()))).unwrap();
    world.ic.take_sent();

    let arguments = json!([recovery.to_string(), [with_outside_secret(&account.descriptor())]]);
    let signed: Value = world.node.call("descriptorprocesspsbt", arguments).unwrap();
    let recovery: Transaction = bitcoin::consensus::encode::deserialize_hex(signed["hex"].as_str().unwrap()).unwrap();
    world.mine(1);
    assert_eq!(world.node.refusal(&recovery).unwrap().as_deref(), Some("non-BIP68-final"));
    world.mine(1);
    world.node.send(&recovery).unwrap();
    world.mine(7);
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Suspended(Suspension::InputsVanished));
    assert!(world.holds(&payee) == 0 && world.holds(&buyer) > 0);
}

#[test]
fn a_child_of_a_version_that_lost_is_made_anew_once_that_is_final() {
    let world = World::new();
    let (account, payee) = (world.account(Policy::P2tr), throwaway_address());
    world.fund(&account, &[60_000]);
    let doomed = world.fund(&account, &[60_000]);
    world.pay(&account, "parent", to(&payee, 70_000));
    world.pay(&account, "child", to(&payee, 5_000));
    world.node.reorg_with(1, &[world.node.double_spend(doomed.txid).unwrap()]).unwrap();
    world.follow();
    world.fund(&account, &[80_000]);
    world.mine(5);
    assert_eq!(account.payment("child").unwrap().state, PaymentState::Suspended(Suspension::InputsVanished));
    world.mine(1);
    world.mine(6);
    assert_eq!((account.payment("child").unwrap().state, world.holds(&payee)), (PaymentState::Settled, 75_000));
}

#[test]
fn cancelling_a_suspended_payment_frees_the_coins_that_a_bump_added() {
    let world = World::new();
    let (account, payee) = (world.account(Policy::P2tr), throwaway_address());
    world.fund(&account, &[40_000]);
    let doomed = world.fund(&account, &[60_000]);
    world.pay(&account, "key", to(&payee, 59_000));
    world.ic.run(account.bump("key", Some(rate(30)))).unwrap();
    world.relay();
    world.node.reorg_with(1, &[world.node.double_spend(doomed.txid).unwrap()]).unwrap();
    world.follow();
    assert_eq!(account.last_balance().reserved, 40_000);

    let payment = world.ic.run(account.cancel("key")).unwrap();
    assert_eq!(
        (payment.state, account.last_balance().confirmed),
        (PaymentState::Suspended(Suspension::InputsVanished), 40_000)
    );
    world.pay(&account, "other", Spend::sweep(throwaway_address().to_string()));
    world.mine(6);
    assert_eq!((account.payment("key").unwrap().state, world.holds(&payee)), (payment.state, 0));
}

#[test]
fn a_payment_that_is_older_than_its_parent_is_unmined_with_it() {
    let (world, payee) = (World::new(), throwaway_address());
    let account = world.funded(Policy::P2tr, &[100_000]);
    account.queue("child", Spend::sweep(payee.to_string())).unwrap();
    let parent = world.pay(&account, "parent", to(&payee, 10_000));
    world.follow();
    world.node.mine_only(&[world.node.transaction(txid(&parent)).unwrap()]).unwrap();
    world.follow();
    world.node.reorg(1).unwrap();
    world.follow();
    world.ic.run(account.sync()).unwrap();
    let states = || ["parent", "child"].map(|key| account.payment(key).unwrap().state);
    world.mine_empty(7);
    assert_eq!(states(), [PaymentState::Sent; 2]);
    world.mine(6);
    assert_eq!((states(), world.holds(account.address())), ([PaymentState::Settled; 2], 0));
}

#[test]
fn a_reorganisation_past_finality_reopens_the_children_too() {
    let (ic, _, account) = in_memory_wallet(config(), &[100_000]);
    let payee = throwaway_address();
    for key in ["parent", "child"] {
        ic.run(account.pay(key, to(&payee, 10_000))).unwrap();
    }
    ic.mine(6);
    ic.run(account.sync()).unwrap();
    assert_eq!(account.payment("child").unwrap().state, PaymentState::Settled);
    ic.reorg(6);
    ic.run(account.sync()).unwrap();
    assert_eq!(account.payment("child").unwrap().state, PaymentState::Sent);
    ic.run(account.pay("next", to(&payee, 10_000))).unwrap();
    ic.mine(1);
    assert_eq!(ic.balance(&payee), sats(30_000));
}

#[test]
fn a_payment_of_unknown_version_does_not_show_its_failed_cancellation() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[100_000]);
    let payee = wallet.account("payee", Policy::P2tr).unwrap();
    ic.run(account.pay("key", Spend::sweep(payee.address().to_string()))).unwrap();
    let bumped = ic.run(account.bump("key", None)).unwrap();
    ic.run(account.cancel("key")).unwrap();
    ic.mine_only(&ic.take_sent()[1..2]);
    ic.run(payee.pay("onward", Spend::sweep(throwaway_address().to_string()))).unwrap();
    for blocks in [1, 6] {
        ic.mine(blocks);
        poll(&ic, &wallet);
    }
    let settled = account.payment("key").unwrap();
    assert_eq!((settled.state, settled.txid, settled.payouts), (PaymentState::Settled, None, bumped.payouts));
}
