//! Watching for deposits, and alarms.

use std::time::Duration;

use bitcoin::{OutPoint, Transaction, TxIn};
use mooring_sdk::CoinState::{Confirmed, Incoming};
use mooring_sdk::runtime::Runtime;
use mooring_sdk::testing::Failure;
use mooring_sdk::{CoinState, Error, Event, PaymentState, Policy, Spend};
use serde_json::{Value, json};

use crate::world::*;

#[test]
fn money_is_noticed_once_at_its_depth_with_nobody_calling_and_across_an_upgrade() {
    let mut world = World::new();
    world.account(Policy::P2tr).watch(3).unwrap();
    world.upgrade();
    let account = world.account(Policy::P2tr);
    let coin = world.fund(&account, &[50_000]);
    world.mine(1);
    assert_eq!(world.inbox.take(), []);
    let shown = account.last_coins().remove(0);
    assert_eq!((shown.state, shown.confirmations), (CoinState::Incoming, 2));
    let listed: Value = world.node.call("scantxoutset", json!(["start", [account.descriptor()]])).unwrap();
    assert_eq!(shown.outpoint, format!("{}:0", listed["unspents"][0]["txid"].as_str().unwrap()));

    world.mine(1);
    let [Event::Deposit(deposit)] = &world.inbox.take()[..] else { panic!("no deposit") };
    assert_eq!((&deposit.name[..], deposit.outpoint, deposit.amount), (&b"main"[..], coin, sats(50_000)));
    account.unwatch().unwrap();
    account.watch(3).unwrap();
    world.upgrade();
    world.mine(3);
    assert_eq!(world.inbox.take(), []);
}

#[test]
fn a_deposit_is_reported_lost_and_restored_but_never_twice() {
    let world = World::new();
    let account = world.account(Policy::P2wpkh);
    account.watch(2).unwrap();
    world.fund(&account, &[50_000]);
    world.mine(1);
    assert!(matches!(world.inbox.take()[..], [Event::Deposit(_)]));
    world.node.reorg(2).unwrap();
    world.follow();
    assert!(matches!(world.inbox.take()[..], [Event::DepositLost(_)]));
    world.mine(1);
    assert_eq!(world.inbox.take(), []);
    world.mine(1);
    assert!(matches!(world.inbox.take()[..], [Event::DepositRestored(_)]));
}

#[test]
fn an_old_answer_credits_no_spent_deposit_again() {
    let world = World::new();
    let account = world.account(Policy::P2tr);
    account.watch(1).unwrap();
    world.fund(&account, &[50_000]);
    world.pay(&account, "key", to(&throwaway_address(), 10_000));
    world.mine(6);
    assert!(matches!(world.inbox.take()[..], [Event::Deposit(_)]), "neither the change nor the spending is reported");

    let before = account.last_balance();
    (0..2).for_each(|_| world.ic.fail_next("bitcoin_get_utxos", Failure::OldAnswer(6)));
    assert_eq!(world.ic.run(account.balance()), Ok(before));
    world.mine(1);
    assert_eq!((world.inbox.take(), account.payment("key").unwrap().state), (vec![], PaymentState::Settled));
}

#[test]
fn a_deposit_6_deep_with_a_rival_branch_4_deep_has_2_confirmations() {
    let world = World::with(config().confirmations(6));
    let account = world.account(Policy::P2tr);
    let coin = world.deposit(&account, &[50_000]);
    let first = world.node.mine(6).unwrap()[0].to_string();
    world.import_blocks();
    world.node.call::<Value>("invalidateblock", json!([first])).unwrap();
    world.mine_empty(4);
    world.node.call::<Value>("reconsiderblock", json!([first])).unwrap();
    assert_eq!(world.node.confirmations(coin.txid).unwrap(), Some(6));

    account.watch(6).unwrap();
    for confirmations in 2..6 {
        world.tick();
        assert_eq!((account.last_coins()[0].confirmations, account.last_balance().confirmed), (confirmations, 0));
        assert_eq!(world.inbox.take(), []);
        world.mine(1);
    }
    assert!(matches!(world.inbox.take()[..], [Event::Deposit(_)]));
}

#[test]
fn watching_10000_addresses_costs_one_call_a_poll() {
    let (ic, wallet, _) = in_memory_wallet(Inbox::default().listen(config()), &[]);
    (0..10_000u32).for_each(|number| wallet.account(number.to_be_bytes(), Policy::P2wpkh).unwrap().watch(1).unwrap());
    poll(&ic, &wallet);
    ic.take_calls();
    poll(&ic, &wallet);
    assert_eq!(ic.take_calls().len(), 1);
}

#[test]
fn watched_accounts_take_turns_within_the_budget_of_a_block() {
    let inbox = Inbox::default();
    let (ic, wallet, _) = in_memory_wallet(inbox.listen(config().watch_budget(50)), &[]);
    let account = |number: u32| wallet.account(number.to_be_bytes(), Policy::P2wpkh).unwrap();
    (0..100).for_each(|number| account(number).watch(1).unwrap());
    poll(&ic, &wallet);
    ic.take_calls();
    for number in (0..100).step_by(5) {
        ic.fund(account(number).address(), sats(5_000));
    }
    for _ in 0..3 {
        ic.mine(1);
        poll(&ic, &wallet);
        poll(&ic, &wallet);
        assert!((52..=53).contains(&ic.take_calls().len()));
    }
    assert_eq!(inbox.take().len(), 20, "every address has had its turn");
}

#[test]
fn an_account_that_cannot_be_read_is_tried_again_without_a_new_block() {
    let inbox = Inbox::default();
    let (ic, wallet, account) = in_memory_wallet(inbox.listen(config()), &[]);
    account.watch(1).unwrap();
    poll(&ic, &wallet);
    ic.fund(account.address(), sats(5_000));
    ic.mine(1);
    // The first call looks for a new block.
    ic.fail_next("bitcoin_get_utxos", Failure::OldAnswer(0));
    ic.fail_next("bitcoin_get_utxos", Failure::Trapped);
    poll(&ic, &wallet);
    assert_eq!(inbox.take(), []);
    poll(&ic, &wallet);
    assert!(matches!(inbox.take()[..], [Event::Deposit(_)]));
}

#[test]
fn an_alarm_rings_once_at_its_latest_setting_across_an_upgrade() {
    let inbox = Inbox::default();
    let (ic, wallet, _) = in_memory_wallet(inbox.listen(config()), &[]);
    let in_seconds = |seconds: u64| ic.now() + seconds * 1_000_000_000;
    wallet.set_alarm("deadline", in_seconds(5)).unwrap();
    wallet.set_alarm("deadline", in_seconds(100)).unwrap();
    wallet.set_alarm("dropped", in_seconds(5)).unwrap();
    wallet.clear_alarm("dropped");
    let wallet = ic.install(inbox.listen(config())).unwrap();
    ic.advance_time(Duration::from_secs(98));
    poll(&ic, &wallet);
    assert_eq!(inbox.take(), []);
    poll(&ic, &wallet);
    assert_eq!(inbox.take(), [Event::Alarm { name: b"deadline".into() }]);
    assert!(wallet.is_idle() && ic.take_calls().is_empty());
}

#[test]
fn watching_with_nobody_to_tell_is_refused() {
    let (_, account) = in_memory(&[]);
    assert!(matches!(account.watch(1), Err(Error::InvalidRequest { .. })));
}

#[test]
fn a_read_that_began_before_watching_credits_nothing_at_the_old_depth() {
    let inbox = Inbox::default();
    let (ic, wallet, account) = in_memory_wallet(inbox.listen(config()), &[50_000]);
    let (balance, watching) = ic.run(futures_util::future::join(account.balance(), async { account.watch(5) }));
    poll(&ic, &wallet);
    assert_eq!((watching, balance.unwrap().incoming, inbox.take()), (Ok(()), 50_000, vec![]));
}

#[test]
fn a_flood_of_small_coins_is_cut_off_and_hides_no_real_deposit() {
    let inbox = Inbox::default();
    let (ic, wallet, account) = in_memory_wallet(inbox.listen(config()), &[330; 20_500]);
    let real = ic.fund(account.address(), sats(10_000));
    ic.mine(1);
    account.watch(1).unwrap();
    poll(&ic, &wallet);
    let events = inbox.take();
    assert_eq!((events.len(), account.last_coins().len()), (20_000, 20_000));
    assert!(events.iter().any(|event| matches!(event, Event::Deposit(deposit) if deposit.outpoint == real)));
}

#[test]
fn the_largest_coins_of_each_state_follow_an_account_as_it_grows_and_shrinks() {
    let (ic, wallet, account) = in_memory_wallet(config().confirmations(3), &[3_000, 5_000, 1_000, 4_000]);
    let check = |shown: usize| {
        let mut expected = account.last_coins();
        expected.sort_by_key(|coin| std::cmp::Reverse(coin.amount));
        let mut counts = [0; 4];
        expected.retain(|coin| {
            counts[coin.state as usize] += 1;
            counts[coin.state as usize] <= 100
        });
        assert_eq!((account.largest_coins(), expected.len()), (expected, shown));
    };
    let fund = |least: u64, blocks| {
        let txid = ic.fund_many(account.address(), &(least..least + 150).map(sats).collect::<Vec<_>>());
        ic.mine(blocks);
        ic.run(account.sync()).unwrap();
        txid
    };
    check(0);
    ic.run(account.sync()).unwrap();
    check(4);
    fund(6_000, 3);
    check(100);
    // Larger coins that are not confirmed do not crowd out those that are.
    let newest = fund(7_000, 1);
    check(200);
    assert_eq!([0, 100].map(|rank| account.largest_coins()[rank].state), [Incoming, Confirmed]);
    account.freeze(OutPoint::new(newest, 149)).unwrap();
    check(201);
    ic.run(account.pay("key", Spend::sweep(throwaway_address().to_string()))).unwrap();
    check(201);
    poll(&ic, &wallet);
    ic.mine(1);
    poll(&ic, &wallet);
    check(101);
}

#[test]
fn a_lost_deposit_is_not_restored_because_a_payment_of_unknown_version_may_have_spent_it() {
    let inbox = Inbox::default();
    let (ic, wallet, account) = in_memory_wallet(inbox.listen(config()), &[60_000]);
    account.watch(1).unwrap();
    let doomed = ic.fund(account.address(), sats(50_000));
    ic.mine(1);
    ic.run(account.pay("key", Spend::sweep(throwaway_address().to_string()))).unwrap();
    let deposit = ic.mined().pop().unwrap();
    ic.reorg(1);
    poll(&ic, &wallet);
    assert!(matches!(inbox.take().last(), Some(Event::DepositLost(lost)) if lost.outpoint == doomed));

    // The payee spends the rebuilt payment at once, so nothing shows which version it was.
    let rebuilt = ic.take_sent().pop().unwrap();
    let input = TxIn { previous_output: OutPoint::new(rebuilt.compute_txid(), 0), ..TxIn::default() };
    let onward = Transaction { input: vec![input], ..rebuilt.clone() };
    ic.mine_only(&[rebuilt, onward]);
    ic.evict(doomed.txid);
    for blocks in [0, 6] {
        ic.mine(blocks);
        poll(&ic, &wallet);
    }
    let settled = account.payment("key").unwrap();
    assert_eq!((settled.state, settled.txid, settled.txids.len()), (PaymentState::Settled, None, 2));
    assert_eq!(inbox.take(), []);

    ic.mine_only(&[deposit]);
    poll(&ic, &wallet);
    assert!(matches!(&inbox.take()[..], [Event::DepositRestored(back)] if back.outpoint == doomed));
}
