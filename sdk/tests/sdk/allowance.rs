//! An account costs no more cycles than its allowance.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use mooring_sdk::keys::Scheme;
use mooring_sdk::psbt::Limits;
use mooring_sdk::runtime::{Call, Reply, Runtime};
use mooring_sdk::testing::{Failure, MemoryIc};
use mooring_sdk::{Account, Allowance, Error, Event, PaymentState, Policy, Spend, Wallet};

use crate::world::*;

fn priced(coins: &[u64], allowance: Allowance) -> (MemoryIc, Wallet, Account, Inbox) {
    let inbox = Inbox::default();
    let (ic, wallet, account) = in_memory_wallet(inbox.listen(config()), coins);
    ic.set_read_price(READ);
    account.add_allowance(allowance);
    (ic, wallet, account, inbox)
}

#[test]
fn a_payment_over_the_allowance_buys_nothing_and_a_queued_one_waits_for_more() {
    let (ic, wallet, account, _) = priced(&[50_000; 2], Allowance::new(50 * BILLION));
    let (payee, spend) = (throwaway_address(), to(&throwaway_address(), 70_000));
    assert!(matches!(ic.run(account.pay("now", spend)), Err(Error::OverAllowance { .. })));
    account.queue("later", to(&payee, 70_000)).unwrap();
    poll(&ic, &wallet);
    assert!(matches!(account.payment("later").unwrap().problem, Some(Error::OverAllowance { .. })));
    assert_eq!((signatures(&ic), account.last_balance().reserved), (0, 0));

    account.add_allowance(Allowance::new(50 * BILLION));
    poll(&ic, &wallet);
    ic.mine(1);
    assert_eq!(ic.balance(&payee), sats(70_000));
}

#[test]
fn bumps_and_rebroadcasts_end_with_the_allowance_and_more_of_it_resumes_them() {
    let (ic, wallet, account, _) = priced(&[500_000; 4], Allowance::new(600 * BILLION));
    let payee = throwaway_address();
    account.queue("key", to(&payee, 1_900_000)).unwrap();
    let spent: u128 = (0..400).map(|_| pass_block(&ic, &wallet)).sum();
    assert!((550 * BILLION..=600 * BILLION + 2 * READ).contains(&spent), "{spent}");
    let stopped = account.payment("key").unwrap();
    assert_eq!((stopped.state, stopped.txids.len(), account.allowance()), (PaymentState::Sent, 3, Some(0)));
    assert!(matches!(stopped.problem, Some(Error::OverAllowance { .. })));
    assert!(wallet.is_idle() && account.last_balance().reserved == 2_000_000);

    ic.take_sent().iter().for_each(|sent| ic.evict(sent.compute_txid()));
    let wallet = ic.install(config()).unwrap();
    let account = wallet.account("main", Policy::P2tr).unwrap();
    account.add_allowance(Allowance::new(100 * BILLION));
    poll(&ic, &wallet);
    ic.mine(6);
    poll(&ic, &wallet);
    assert_eq!((account.payment("key").unwrap().state, ic.balance(&payee)), (PaymentState::Settled, sats(1_900_000)));
}

#[test]
fn an_account_with_few_coins_is_read_at_every_block() {
    let (ic, wallet, account, _) = priced(&[5_000], Allowance::new(u128::MAX).reads_per_day(DAY_OF_READS));
    account.watch(1).unwrap();
    for height in 12..500 {
        pass_block(&ic, &wallet);
        assert_eq!(account.last_balance().tip_height, height);
    }
}

#[test]
fn a_flooded_account_is_read_less_often_and_still_sees_deposits() {
    let (ic, wallet, account, inbox) = priced(&[330; 100], Allowance::new(u128::MAX).reads_per_day(DAY_OF_READS));
    ic.set_page_size(2);
    account.watch(1).unwrap();
    let mut spent: u128 = (0..144).map(|_| pass_block(&ic, &wallet)).sum();
    let late = ic.fund(account.address(), sats(50_000));
    ic.mine(1);
    spent += (0..144).map(|_| pass_block(&ic, &wallet)).sum::<u128>();
    assert!((2 * DAY_OF_READS..4 * DAY_OF_READS).contains(&spent), "{spent}");
    assert!(matches!(&inbox.take()[100..], [Event::Deposit(deposit)] if deposit.outpoint == late));
}

#[test]
fn a_flood_too_large_to_read_cannot_use_up_what_a_payment_needs() {
    let allowance = Allowance::new(3 * 10 * BILLION + 200 * BILLION).reads_per_day(10 * BILLION);
    let (ic, wallet, account, _) = priced(&[50_000], allowance);
    account.watch(1).unwrap();
    poll(&ic, &wallet);
    ic.set_page_size(1);
    ic.fund_many(account.address(), &[sats(330); 100]);
    ic.mine(1);
    let spent: u128 = (0..144).map(|_| pass_block(&ic, &wallet)).sum();
    assert!(spent <= 30 * BILLION + 2 * READ, "{spent}");
    assert_eq!(account.last_coins().len(), 1);

    let payee = throwaway_address();
    account.queue("payout", to(&payee, 40_000)).unwrap();
    poll(&ic, &wallet);
    ic.mine(1);
    assert_eq!(ic.balance(&payee), sats(40_000));
}

/// The escrow's dearest payout, on the allowance of its shortest deal.
#[test]
fn an_unmined_payment_is_bumped_and_sent_through_a_week_of_rising_fees() {
    let (ic, wallet, account, _) = priced(&[10_000_000; 10], Allowance::new(0));
    let day = 150 * BILLION;
    account.add_allowance(Allowance::new(12 * account.cycles_for(10, 2).unwrap() + 10 * day).reads_per_day(day));
    account
        .queue("key", Spend::split([(throwaway_address().to_string(), 1), (throwaway_address().to_string(), 1)]))
        .unwrap();
    for block in 0..7 * 144 {
        ic.set_fee_rate(Some(rate(2 + block / 4)));
        pass_block(&ic, &wallet);
        assert!(block % 144 != 143 || !ic.take_sent().is_empty(), "nothing was sent on day {}", block / 144);
    }
    assert!(account.payment("key").unwrap().txids.len() >= 7 && account.allowance() > Some(0));
}

#[test]
fn a_day_of_a_full_signing_queue_takes_little_of_the_allowance() {
    let (ic, wallet, account, _) = priced(&[50_000], Allowance::new(100 * BILLION));
    ic.set_read_price(0);
    (0..20_000).for_each(|_| ic.fail_next("sign_with_schnorr", Failure::QueueFull));
    account.queue("key", to(&throwaway_address(), 10_000)).unwrap();
    let wait = |minutes| {
        for _ in 0..minutes {
            ic.advance_time(Duration::from_secs(60));
            ic.run(wallet.tick());
        }
    };
    wait(24 * 60);
    assert!(account.allowance() > Some(80 * BILLION), "{:?}", account.allowance());
    ic.clear_failures();
    wait(60);
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Sent);
}

#[test]
fn a_read_that_costs_more_than_a_day_is_made_again_and_again_at_the_old_pace_after_a_top_up() {
    let (ic, wallet, account, _) = priced(&[330; 14], Allowance::new(500 * BILLION).reads_per_day(10 * BILLION));
    ic.set_page_size(1);
    account.watch(1).unwrap();
    account.add_allowance(Allowance::new(BILLION));
    let mut heights = std::collections::BTreeSet::new();
    for _ in 0..4 * 144 {
        pass_block(&ic, &wallet);
        heights.insert(account.last_balance().tip_height);
    }
    assert_eq!(heights.len(), 3, "each read costs a day and a half: {heights:?}");
}

#[test]
fn only_the_queued_payments_that_the_allowance_covers_to_the_end_are_started() {
    let (ic, wallet, account, _) = priced(&[50_000; 2], Allowance::new(60 * BILLION));
    for key in ["first", "second"] {
        account.queue(key, to(&throwaway_address(), 40_000)).unwrap();
    }
    poll(&ic, &wallet);
    let states = ["first", "second"].map(|key| account.payment(key).unwrap().state);
    assert_eq!((states, ic.take_sent().len()), ([PaymentState::Sent, PaymentState::Queued], 1));
}

#[test]
fn a_top_up_that_comes_while_signatures_are_in_flight_is_not_missed() {
    let (ic, wallet, account, _) = priced(&[50_000; 2], Allowance::new(70 * BILLION));
    (0..2).for_each(|_| ic.fail_next("sign_with_schnorr", Failure::Rejected));
    account.queue("key", to(&throwaway_address(), 70_000)).unwrap();
    poll(&ic, &wallet);
    while account.allowance() > Some(45 * BILLION) {
        ic.run(account.sync()).unwrap();
    }
    ic.take_calls();
    ic.advance_time(Duration::from_secs(1));
    // One signature is asked for, and the other refused.
    run_with(&ic, wallet.tick(), |_| {
        if signatures(&ic) == 1 && account.allowance() < Some(26 * BILLION) {
            account.add_allowance(Allowance::new(100 * BILLION));
        }
    });
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Signing);
    poll(&ic, &wallet);
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Sent);
}

#[test]
fn a_queued_payment_of_a_resting_account_is_tried_again_after_a_failed_estimate() {
    let (ic, wallet, account, _) = priced(&[50_000], Allowance::new(100 * BILLION).reads_per_day(2 * READ));
    ic.run(account.sync()).unwrap();
    account.queue("key", to(&throwaway_address(), 10_000)).unwrap();
    ic.fail_next("bitcoin_get_current_fee_percentiles", Failure::Rejected);
    poll(&ic, &wallet);
    assert!(matches!(account.payment("key").unwrap().problem, Some(Error::CallFailed { .. })));
    poll(&ic, &wallet);
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Sent);
}

#[test]
fn a_jump_in_fees_is_met_without_the_doubled_wait() {
    let (ic, wallet, account, _) = priced(&[5_000_000], Allowance::new(2_000 * BILLION));
    account.queue("key", to(&throwaway_address(), 10_000)).unwrap();
    let versions_after = |blocks| {
        (0..blocks).for_each(|_| _ = pass_block(&ic, &wallet));
        account.payment("key").unwrap().txids.len()
    };
    assert_eq!([versions_after(1), versions_after(6), versions_after(12), versions_after(6)], [1, 2, 3, 3]);
    ic.set_fee_rate(Some(rate(50)));
    assert_eq!([versions_after(1), versions_after(12)], [4, 4]);
}

#[test]
fn messages_and_psbts_cannot_take_what_a_payment_being_signed_needs() {
    let (ic, wallet, account, _) = priced(&[50_000, 60_000], Allowance::new(50 * BILLION));
    let spend = to(&throwaway_address(), 10_000);
    account.queue("key", spend.clone()).unwrap();
    ic.fail_next("sign_with_schnorr", Failure::Rejected);
    poll(&ic, &wallet);
    let (unsigned, limits) = (ic.run(account.psbt(spend)).unwrap(), Limits::new(sats(20_000), sats(2_000)));
    assert!(matches!(ic.run(account.sign_psbt(unsigned, limits)), Err(Error::OverAllowance { .. })));
    assert!(matches!(ic.run(account.sign_message("hello")), Err(Error::OverAllowance { .. })));
    poll(&ic, &wallet);
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Sent);
}

#[test]
fn events_and_work_on_many_coins_are_paid_for_but_looking_at_the_coins_is_not() {
    let taken = |coins: usize, work: &dyn Fn(&Account)| {
        let (ic, _, account, _) = priced(&vec![330; coins], Allowance::new(u128::MAX));
        ic.run(account.sync()).unwrap();
        let before = account.allowance().unwrap();
        work(&account);
        before - account.allowance().unwrap()
    };
    let change = |account: &Account| account.unwatch().unwrap();
    let [few, many, twice_as_many] = [200, 500, 1_000].map(|coins| taken(coins, &change));
    assert!(few == 0 && many > 0 && twice_as_many == 2 * many, "{few}, {many}, {twice_as_many}");
    assert_eq!(taken(1_000, &|account| drop((account.largest_coins(), account.last_balance()))), 0);
    assert!(taken(1, &|account| drop(account.queue("key", to(&throwaway_address(), 1_000)))) > 0);
}

/// Notes when the wallet asks for its timer.
struct Timer(MemoryIc, Cell<bool>);

impl Runtime for Timer {
    fn call(&self, call: Call) -> Reply {
        self.0.call(call)
    }

    fn now(&self) -> u64 {
        self.0.now()
    }

    fn is_stopping(&self) -> bool {
        self.0.is_stopping()
    }

    fn liquid_cycles(&self) -> u128 {
        self.0.liquid_cycles()
    }

    fn signature_cost(&self, scheme: Scheme, key_name: &str) -> Option<u128> {
        self.0.signature_cost(scheme, key_name)
    }

    fn wake(&self) {
        self.1.set(true);
    }
}

#[test]
fn a_change_to_an_exhausted_account_leaves_no_work_without_a_timer() {
    let (ic, _, account, inbox) = priced(&[50_000], Allowance::new(0));
    account.queue("key", to(&throwaway_address(), 10_000)).unwrap();
    let timer = Rc::new(Timer(ic.clone(), Cell::new(false)));
    let wallet = Wallet::open(inbox.listen(config()), ic.stable_memory(), timer.clone()).unwrap();
    let account = wallet.account("main", Policy::P2tr).unwrap();
    (0..3).for_each(|_| poll(&ic, &wallet));
    assert!(wallet.is_idle());

    timer.1.set(false);
    account.unwatch().unwrap();
    assert!(timer.1.get() || wallet.is_idle());
}
