//! Without an allowance, a flood of coins cannot raise what the timer spends on an account past the wallet's pace.

use std::time::Duration;

use mooring_sdk::testing::{Failure, MemoryIc};
use mooring_sdk::{Account, Allowance, Config, Error, Event, Network, PaymentState, Policy, Spend, Wallet};

use crate::world::*;

/// A read takes a hundred pages, and so a third of a day's cycles.
fn flooded(config: Config) -> (MemoryIc, Wallet, Account) {
    let (ic, wallet, account) = in_memory_wallet(config, &[&[500_000][..], &[330; 99]].concat());
    ic.set_read_price(READ);
    ic.set_page_size(2);
    (ic, wallet, account)
}

fn paced() -> Config {
    config().reads_per_day(Some(DAY_OF_READS))
}

#[test]
fn a_payment_that_waits_for_money_costs_a_flooded_account_no_more_than_the_pace_and_is_made_in_the_end() {
    let (ic, wallet, account) = flooded(paced());
    let payee = throwaway_address();
    account.queue("key", to(&payee, 600_000)).unwrap();
    let spent: u128 = (0..2 * 144).map(|_| pass_block(&ic, &wallet)).sum();
    assert!((DAY_OF_READS..3 * DAY_OF_READS).contains(&spent), "{spent}");

    ic.fund(account.address(), sats(200_000));
    for _ in 0..144 {
        ic.mine(1);
        pass_block(&ic, &wallet);
    }
    assert_eq!((account.payment("key").unwrap().state, ic.balance(&payee)), (PaymentState::Settled, sats(600_000)));
}

#[test]
fn a_watched_account_is_paced_through_upgrades_until_one_lifts_the_pace() {
    let inbox = Inbox::default();
    let (ic, _, account) = flooded(inbox.listen(paced()));
    account.watch(1).unwrap();
    let spent: u128 = (0..10).map(|_| pass_block(&ic, &ic.install(inbox.listen(paced())).unwrap())).sum();
    assert_eq!((spent / READ, inbox.take().len()), (100, 100), "one read");

    let late = ic.fund(account.address(), sats(50_000));
    ic.mine(1);
    pass_block(&ic, &ic.install(inbox.listen(config())).unwrap());
    assert!(matches!(&inbox.take()[..], [Event::Deposit(deposit)] if deposit.outpoint == late));
}

#[test]
fn the_hosts_own_reads_are_neither_counted_nor_refused() {
    let (ic, wallet, account) = flooded(Inbox::default().listen(paced()));
    (0..10).for_each(|_| ic.run(account.sync()).unwrap());
    account.watch(1).unwrap();
    assert!(pass_block(&ic, &wallet) > 0);
    assert_eq!(pass_block(&ic, &wallet), 0);

    let payee = throwaway_address();
    ic.run(account.pay("key", to(&payee, 40_000))).unwrap();
    ic.mine(1);
    assert_eq!(ic.balance(&payee), sats(40_000));
}

#[test]
fn a_flood_holds_up_no_other_account() {
    let (ic, wallet, victim) = flooded(Inbox::default().listen(paced()));
    let other = wallet.account("other", Policy::P2tr).unwrap();
    ic.fund(other.address(), sats(5_000));
    ic.mine(1);
    [&victim, &other].iter().for_each(|account| account.watch(1).unwrap());
    for _ in 0..200 {
        pass_block(&ic, &wallet);
        assert_eq!(Some(other.last_balance().tip_height), wallet.last_height());
    }
}

#[test]
fn an_allowance_takes_the_place_of_the_wallets_pace() {
    let (ic, wallet, account) = flooded(Inbox::default().listen(paced()));
    account.watch(1).unwrap();
    pass_block(&ic, &wallet);
    account.add_allowance(Allowance::new(u128::MAX));
    assert!((0..5).all(|_| pass_block(&ic, &wallet) > 0));
}

#[test]
fn a_resting_account_waits_out_an_outage_with_few_tries() {
    let (ic, wallet, account) = flooded(paced());
    (0..1_000).for_each(|_| ic.fail_next("bitcoin_send_transaction", Failure::Rejected));
    account.queue("key", to(&throwaway_address(), 10_000)).unwrap();
    let tries_in = |minutes| {
        for _ in 0..minutes {
            ic.advance_time(Duration::from_secs(60));
            ic.run(wallet.tick());
        }
        ic.take_calls().iter().filter(|call| call.method == "bitcoin_send_transaction").count()
    };
    let tries = tries_in(100);
    assert!((2..25).contains(&tries), "{tries}");
    ic.clear_failures();
    assert!(tries_in(30) > 0 && account.payment("key").unwrap().problem.is_none());
}

#[test]
fn a_payment_that_is_mined_during_a_rest_is_sent_again_only_a_few_times() {
    let (ic, wallet, account) = flooded(paced());
    ic.set_read_price(10 * READ);
    account.queue("key", to(&throwaway_address(), 10_000)).unwrap();
    pass_block(&ic, &wallet);
    ic.mine(1);
    assert_eq!(ic.take_sent().len(), 1);
    (0..144).for_each(|_| _ = pass_block(&ic, &wallet));
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Sent, "it is still resting");
    assert_eq!(ic.take_sent().len(), 4, "after 10, 40, 160 and 640 minutes");
}

#[test]
fn a_rest_ends_early_if_that_may_save_a_dearer_broadcast() {
    let (ic, wallet, account) = flooded(paced());
    account.queue("key", Spend::to_many((0..100).map(|_| (throwaway_address().to_string(), sats(1_000))))).unwrap();
    pass_block(&ic, &wallet);
    ic.mine(1);
    assert_eq!(ic.take_sent().len(), 1);
    pass_block(&ic, &wallet);
    assert_eq!((account.payment("key").unwrap().state, ic.take_sent().len()), (PaymentState::Mined, 0));
}

#[test]
fn retries_during_a_rest_are_few_and_do_not_prolong_it() {
    // Each change to this book costs what the pace earns in over three hours.
    let coins = [&[500_000][..], &[330; 5_999]].concat();
    let (ic, wallet, account) = in_memory_wallet(config().reads_per_day(Some(2 * BILLION)), &coins);
    ic.set_read_price(0);
    ic.set_cycles(25 * BILLION);
    account.queue("key", to(&throwaway_address(), 10_000)).unwrap();
    let estimates_in = |steps, minutes: u64| {
        for _ in 0..steps {
            ic.advance_time(Duration::from_secs(60 * minutes));
            ic.run(wallet.tick());
        }
        ic.take_calls().iter().filter(|call| call.method == "bitcoin_get_current_fee_percentiles").count()
    };
    let tries = estimates_in(100, 1);
    assert!((2..25).contains(&tries), "{tries}");
    assert!(matches!(account.payment("key").unwrap().problem, Some(Error::InsufficientCycles { .. })));

    let height = account.last_balance().tip_height;
    ic.mine(1);
    estimates_in(4 * 24, 60);
    assert_eq!(account.last_balance().tip_height, height + 1);
}

#[test]
fn a_payment_that_is_queued_during_a_read_that_fails_does_not_wait_out_the_rest() {
    let (ic, wallet, account) = flooded(Inbox::default().listen(config()));
    account.watch(1).unwrap();
    pass_block(&ic, &wallet);
    account.add_allowance(Allowance::new(1_000 * BILLION).reads_per_day(100 * BILLION));
    pass_block(&ic, &wallet);
    ic.set_read_price(10 * READ);
    ic.advance_time(Duration::from_secs(86_400));
    ic.mine(1);
    run_with(&ic, wallet.tick(), |reply| {
        if reply == 5 {
            account.queue("key", to(&throwaway_address(), 10_000)).unwrap();
        }
    });
    assert!(matches!(account.payment("key").unwrap().problem, Some(Error::OverAllowance { .. })));
    poll(&ic, &wallet);
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Sent);
}

#[test]
fn an_allowance_with_a_pace_of_zero_does_not_rest_for_ever() {
    let inbox = Inbox::default();
    let (ic, wallet, account) = in_memory_wallet(inbox.listen(config()), &[50_000]);
    account.add_allowance(Allowance::new(1_000 * BILLION).reads_per_day(0));
    account.watch(1).unwrap();
    poll(&ic, &wallet);
    assert_eq!(inbox.take().len(), 1);
}

#[test]
fn a_pace_too_low_for_any_read_is_refused() {
    let opened = MemoryIc::new().install(Config::new(Network::Regtest, "key_1").reads_per_day(Some(1_000)));
    assert!(matches!(opened, Err(Error::InvalidRequest { .. })));
}
