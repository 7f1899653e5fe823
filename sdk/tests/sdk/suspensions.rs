//! Suspensions that last.

use mooring_sdk::testing::MemoryIc;
use mooring_sdk::{PaymentState, Spend, Suspension, Wallet};

use crate::world::*;

fn wait_a_day(ic: &MemoryIc, wallet: &Wallet) {
    for blocks in [0, 150] {
        (0..blocks).for_each(|_| ic.mine_only(&[]));
        poll(ic, wallet);
    }
}

#[test]
fn a_child_waits_for_as_long_as_its_parent_can_be_rebuilt() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[60_000]);
    let (doomed, payee) = (ic.fund(account.address(), sats(60_000)), throwaway_address());
    ic.mine(1);
    for (key, amount) in [("parent", 70_000), ("child", 5_000)] {
        ic.run(account.pay(key, to(&payee, amount))).unwrap();
    }
    ic.reorg(1);
    ic.evict(doomed.txid);
    wait_a_day(&ic, &wallet);
    ic.fund(account.address(), sats(80_000));
    for blocks in [1, 6, 6] {
        ic.mine(blocks);
        poll(&ic, &wallet);
    }
    assert_eq!((account.payment("child").unwrap().state, ic.balance(&payee)), (PaymentState::Settled, sats(75_000)));
}

#[test]
fn a_sweep_that_no_new_coin_can_rebuild_frees_what_is_left_and_costs_nothing() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[400]);
    let doomed = ic.fund(account.address(), sats(60_000));
    ic.mine(1);
    ic.run(account.pay("key", Spend::sweep(throwaway_address().to_string()))).unwrap();
    ic.reorg(1);
    ic.evict(doomed.txid);
    wait_a_day(&ic, &wallet);
    assert_eq!(account.payment("key").unwrap().state, PaymentState::Suspended(Suspension::CannotRebuild));
    assert!(wallet.is_idle() && account.last_balance().confirmed == 400);
}

#[test]
fn a_long_suspension_costs_nothing_and_ends_when_the_coin_comes_back() {
    for mined_with_the_deposit in [false, true] {
        let (ic, wallet, account) = in_memory_wallet(config(), &[100_000]);
        let (deposit, payee) = (ic.mined(), throwaway_address());
        ic.run(account.pay("key", to(&payee, 10_000))).unwrap();
        ic.reorg(1);
        for (blocks, idle) in [(0, false), (143, false), (1, true)] {
            (0..blocks).for_each(|_| ic.mine_only(&[]));
            poll(&ic, &wallet);
            assert_eq!(wallet.is_idle(), idle);
            assert_eq!(account.payment("key").unwrap().state, PaymentState::Suspended(Suspension::InputsVanished));
        }
        if mined_with_the_deposit {
            ic.mine(1)
        } else {
            ic.mine_only(&deposit)
        }
        assert!(ic.run(account.pay("other", to(&payee, 95_000))).is_err(), "the coin is still the payment's");
        for blocks in [0, 6] {
            ic.mine(blocks);
            poll(&ic, &wallet);
        }
        assert_eq!((account.payment("key").unwrap().state, ic.balance(&payee)), (PaymentState::Settled, sats(10_000)));
    }
}
