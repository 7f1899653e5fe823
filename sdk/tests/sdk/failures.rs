//! Failed calls, traps and stops; idempotency keys, the queue, and who pays for cycles.

use candid::Principal;
use mooring_sdk::testing::Failure;
use mooring_sdk::{Error, Event, PaymentState, Policy, Spend};

use crate::world::*;

const SIGN: &str = "sign_with_schnorr";

#[test]
fn a_full_signing_queue_is_retried_and_then_a_typed_error_that_locks_nothing() {
    let world = World::new();
    let (account, payee) = (world.funded(Policy::P2tr, &[100_000]), throwaway_address());
    (0..13).for_each(|_| world.ic.fail_next(SIGN, Failure::QueueFull));
    assert_eq!(world.ic.run(account.pay("key", to(&payee, 10_000))), Err(Error::SignerBusy));
    assert_eq!(
        (account.payment("key").unwrap().state, account.last_balance().confirmed),
        (PaymentState::Failed, 100_000)
    );
    world.pay(&account, "key", to(&payee, 10_000));
    world.mine(1);
    assert_eq!(world.holds(&payee), 10_000);
}

#[test]
fn two_large_sends_share_the_signing_queue() {
    let (ic, account) = in_memory(&[10_000; 80]);
    let sends = ["a", "b"].map(|key| account.pay(key, to(&throwaway_address(), 380_000)));
    let payments = ic.run(futures_util::future::try_join_all(sends)).unwrap();
    assert!(payments.iter().all(|payment| payment.state == PaymentState::Sent));
    assert!(signatures(&ic) > 78, "some requests found the queue full");
}

#[test]
fn a_canister_short_of_cycles_buys_no_signature_and_a_queued_payment_waits() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[10_000; 3]);
    let sweep = Spend::sweep(throwaway_address().to_string());
    ic.set_cycles(60_000_000_000);
    assert!(matches!(ic.run(account.pay("key", sweep.clone())), Err(Error::InsufficientCycles { .. })));
    account.queue("key", sweep).unwrap();
    poll(&ic, &wallet);
    assert!(matches!(account.payment("key").unwrap().problem, Some(Error::InsufficientCycles { .. })));
    assert_eq!((signatures(&ic), account.last_balance().confirmed), (0, 30_000));
    ic.set_cycles(200_000_000_000);
    poll(&ic, &wallet);
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Sent);
}

#[test]
fn a_signature_that_is_wrong_or_may_exist_frees_nothing_and_only_it_is_bought_again() {
    for failure in [Failure::Garbled, Failure::ReplyLost, Failure::Trapped] {
        let (ic, wallet, account) = in_memory_wallet(config(), &[10_000; 3]);
        ic.fail_next(SIGN, failure);
        let payment = ic.run(account.pay("key", Spend::sweep(throwaway_address().to_string()))).unwrap();
        assert!(payment.state == PaymentState::Signing && payment.problem.is_some() && ic.take_sent().is_empty());
        assert!(matches!(account.withdraw("key"), Err(Error::CannotChange { .. })));
        poll(&ic, &wallet);
        assert_eq!((account.payment("key").unwrap().state, signatures(&ic)), (PaymentState::Sent, 4));
    }
}

#[test]
fn a_bump_that_cannot_be_signed_leaves_the_payment_as_it_was() {
    let (ic, account) = in_memory(&[60_000, 40_000]);
    let sent = ic.run(account.pay("key", to(&throwaway_address(), 59_000))).unwrap();
    (0..2).for_each(|_| ic.fail_next(SIGN, Failure::Rejected));
    assert!(matches!(ic.run(account.bump("key", Some(rate(50)))), Err(Error::CallFailed { .. })));
    assert_eq!((account.payment("key").unwrap(), account.last_balance().confirmed), (sent, 40_000));
}

#[test]
fn a_send_resumes_by_itself_after_a_trap_at_each_await_and_an_upgrade() {
    for round_trip in 1..=4 {
        let (ic, _, account) = in_memory_wallet(config(), &[10_000; 20]);
        let payee = throwaway_address();
        assert_eq!(ic.run_until_trap(round_trip, account.pay("key", to(&payee, 190_000))), None);
        let wallet = ic.install(config()).unwrap();
        poll(&ic, &wallet);
        ic.mine(6);
        poll(&ic, &wallet);
        // A trap before the coins were chosen leaves nothing behind.
        let state = wallet.account("main", Policy::P2tr).unwrap().payment("key").ok().map(|payment| payment.state);
        let expected = if round_trip == 1 { (None, 0) } else { (Some(PaymentState::Settled), 190_000) };
        assert_eq!((state, ic.balance(&payee).to_sat()), expected);
        assert!(wallet.is_idle());
    }
}

#[test]
fn a_stopping_canister_makes_no_more_calls() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[10_000; 300]);
    let payment = ic.run(account.pay("key", Spend::sweep(throwaway_address().to_string()))).unwrap();
    assert_eq!((payment.state, signatures(&ic)), (PaymentState::Signing, 128));
    ic.set_stopping(true);
    poll(&ic, &wallet);
    assert!(ic.take_calls().is_empty());
    ic.set_stopping(false);
    (0..2).for_each(|_| poll(&ic, &wallet));
    assert_eq!((account.payment("key").unwrap().state, signatures(&ic)), (PaymentState::Sent, 172));
}

#[test]
fn a_key_pays_once_and_names_one_payment_among_the_accounts_of_a_name() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[100_000]);
    let payee = throwaway_address();
    let first = ic.run(account.pay("key", to(&payee, 1_000))).unwrap();
    ic.take_calls();
    let retyped = Spend::to(format!(" bitcoin:{} ", payee.to_string().to_uppercase()), sats(1_000));
    assert_eq!(ic.run(account.pay("key", retyped.clone())), Ok(first.clone()));
    assert_eq!(account.queue("key", retyped), Ok(first));
    let reused = Err(Error::KeyReused { key: "key".into() });
    assert_eq!(ic.run(account.pay("key", to(&payee, 1_001))), reused);
    assert_eq!(wallet.account("main", Policy::P2wpkh).unwrap().queue("key", to(&payee, 1_000)), reused);
    assert!(matches!(wallet.account("other", Policy::P2tr).unwrap().payment("key"), Err(Error::UnknownPayment { .. })));
    assert!(ic.take_calls().is_empty());
}

#[test]
fn queued_payments_wait_for_money_in_order_and_report_each_step() {
    let inbox = Inbox::default();
    let (ic, wallet, account) = in_memory_wallet(inbox.listen(config()), &[10_000]);
    let payee = throwaway_address();
    for (key, amount) in [("large", 50_000), ("small", 1_000), ("withdrawn", 1_000)] {
        account.queue(key, to(&payee, amount)).unwrap();
    }
    poll(&ic, &wallet);
    assert!(matches!(account.payment("large").unwrap().problem, Some(Error::InsufficientFunds { .. })));
    assert_eq!(account.payment("small").unwrap().state, PaymentState::Queued);
    assert_eq!(ic.run(account.cancel("withdrawn")).unwrap().state, PaymentState::Cancelled);

    ic.fund(account.address(), sats(60_000));
    for blocks in [1, 1, 5] {
        ic.mine(blocks);
        poll(&ic, &wallet);
    }
    assert_eq!(ic.balance(&payee), sats(51_000));
    let of_small = |event| {
        if let Event::Payment { key, state, .. } = event
            && key == "small"
        {
            Some(state)
        } else {
            None
        }
    };
    let states: Vec<_> = inbox.take_all().into_iter().filter_map(of_small).collect();
    use PaymentState::*;
    assert_eq!(states, [Queued, Signing, Sent, Mined, Settled]);
}

#[test]
fn history_comes_newest_first_in_pages() {
    let (_, wallet, account) = in_memory_wallet(config(), &[]);
    let spend = to(&throwaway_address(), 1_000);
    for number in 0..7 {
        account.queue(&number.to_string(), spend.clone()).unwrap();
        wallet.account("other", Policy::P2tr).unwrap().queue(&format!("other {number}"), spend.clone()).unwrap();
    }
    let pages =
        std::iter::successors(Some(account.history(None, 3)), |page| Some(account.history(Some(page.next?), 3)));
    let keys: Vec<String> = pages.map(|page| page.payments.into_iter().map(|payment| payment.key).collect()).collect();
    assert_eq!(keys, ["654", "321", "0"]);
}

#[test]
fn only_the_listed_and_the_prepaid_may_cause_work() {
    let (_, wallet, _) = in_memory_wallet(config(), &[]);
    let (user, billion) = (Principal::from_slice(&[1]), 1_000_000_000);
    assert_eq!(wallet.charge(user, 0), Err(Error::NotPrepaid { needed: 0, prepaid: 0 }));
    assert!(wallet.add_credit(user, 1).is_err() && wallet.add_credit(Principal::anonymous(), billion).is_err());
    assert_eq!(wallet.add_credit(user, 3 * billion), Ok(3 * billion));
    assert_eq!(wallet.charge(user, 2 * billion), Ok(()));
    assert_eq!(wallet.charge(user, 2 * billion), Err(Error::NotPrepaid { needed: 2 * billion, prepaid: billion }));
    wallet.allow(user).unwrap();
    assert_eq!((wallet.charge(user, 2 * billion), wallet.credit(user)), (Ok(()), billion));
    wallet.disallow(user);
    assert!(wallet.charge(user, 2 * billion).is_err() && wallet.allow(Principal::anonymous()).is_err());
}

#[test]
fn a_payment_that_a_repeated_call_was_promised_is_not_given_up() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[100_000]);
    let spend = to(&throwaway_address(), 10_000);
    ic.fail_next(SIGN, Failure::Rejected);
    let both = ic.run(futures_util::future::try_join_all([(); 2].map(|()| account.pay("key", spend.clone())))).unwrap();
    assert!(both.iter().all(|payment| payment.state == PaymentState::Signing));
    poll(&ic, &wallet);
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Sent);
}

#[test]
fn a_large_payment_can_be_withdrawn_until_its_last_input_is_asked_for() {
    for (round_trips, can_withdraw) in [(2, true), (3, true), (4, false)] {
        let (ic, account) = in_memory(&[10_000; 40]);
        let sweep = Spend::sweep(throwaway_address().to_string());
        assert_eq!(ic.run_until_trap(round_trips, account.pay("key", sweep)), None);
        assert_eq!(account.withdraw("key").is_ok(), can_withdraw);
    }
}
