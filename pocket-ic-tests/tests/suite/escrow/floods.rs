//! Deals whose address is sent many coins.

use escrow::{
    ALARMS_PER_DAY, CYCLES_PER_CALL, Decision, HOUR, Init, MAX_COINS, MIN_COIN, PaymentState, READS_PER_DAY,
    RECOVERY_MARGIN, State, Terms,
};
use ic_btc_interface::Fees;
use mooring_devnet::Devnet;

use super::deal::*;
use super::decided;
use crate::support::*;

#[test]
fn a_flood_of_coins_neither_delays_the_seller_nor_costs_more_than_was_prepaid() -> Outcome {
    let devnet = Devnet::start()?;
    let deal = Deal::with(&devnet, install(&devnet, settings()), &[&[PRICE][..], &[5_000; 34]].concat());
    deal.call("buyer", "release").unwrap();
    let [to_seller, ..] = shared(PRICE, 45_000, deal.settle(0));
    (1..=2).for_each(|index| assert!(deal.settle(index) > 0));
    steps(&devnet, 20);
    assert_eq!(devnet.sent_transactions().iter().map(|tx| tx.input.len()).collect::<Vec<_>>(), [MAX_COINS; 3]);
    assert_eq!((deal.status().payouts_left, deal.reconcile()[2]), (0, 25_000));

    deal.call("buyer", "extend").unwrap();
    deal.settle(3);
    assert!(matches!(deal.reconcile(), [seller, _, 0] if seller == to_seller));
    Ok(())
}

#[test]
fn six_thousand_deposits_neither_stop_a_payout_nor_cost_more_than_is_paid_for_them() -> Outcome {
    // Free reads leave the estimates nothing to hide behind.
    let mut devnet = Devnet::builder().fees(Fees::default()).start()?;
    devnet.set_patience(std::time::Duration::from_secs(600));
    // Both canisters poll alike, so the difference between them is the flood's cost.
    let [calm, canister] = [(); 2].map(|()| install(&devnet, settings()));
    let [other, deal] = [calm, canister].map(|canister| Deal::with(&devnet, canister, &[PRICE]));
    let spent_and_taken = |event: &dyn Fn()| {
        let accounts = || (cycles_at_rest(&devnet, [calm, canister]), [&other, &deal].map(|d| d.status().cycles_left));
        let before = accounts();
        event();
        steps(&devnet, 3);
        let after = accounts();
        let excess = |before: [u128; 2], after: [u128; 2]| (before[1] - after[1]).saturating_sub(before[0] - after[0]);
        (excess(before.0, after.0), excess(before.1, after.1))
    };
    let events: [&dyn Fn(); 3] = [
        &|| flood(&devnet, &deal.address, MIN_COIN, 6),
        // It rests meanwhile, and so pays from the coins last seen.
        &|| [&other, &deal].iter().for_each(|deal| drop(deal.call("buyer", "release").unwrap())),
        &|| {
            jump_to(&devnet, now(&devnet) + 6 * HOUR);
            devnet.mine(1).unwrap();
        },
    ];
    for event in events {
        let (spent, taken) = spent_and_taken(event);
        assert!(0 < spent && spent <= taken, "{spent} cycles were spent, and {taken} taken");
    }
    let payout = deal.payout_in(0, PaymentState::Mined);
    let [to_seller, ..] = shared(PRICE, 9 * MIN_COIN, payout.fee);
    assert_eq!(holds(&devnet, &devnet.address(&deal.terms.seller_address)?), to_seller);
    assert_eq!(deal.status().coins.len(), 100);

    let [before] = cycles_at_rest(&devnet, [canister]);
    deal.call("arbiter", "verify").unwrap();
    let call = before - cycles_at_rest(&devnet, [canister])[0];
    // It shows up to twice as many coins while some are not confirmed.
    assert!(2 * call < CYCLES_PER_CALL.min(ALARMS_PER_DAY / 24), "{call}");
    Ok(())
}

#[test]
fn a_deal_whose_coins_cost_too_much_to_read_is_read_after_extend() -> Outcome {
    // The dearest reads there can be, so that 17,000 coins are too many.
    let mut devnet = Devnet::builder().fees(Fees { get_utxos_base: 9_900_000_000, ..Fees::mainnet() }).start()?;
    devnet.set_patience(std::time::Duration::from_secs(600));
    let canister = install(&devnet, settings());
    let deal = Deal::open(&devnet, canister, terms(&devnet));
    deal.call("seller", "refund").unwrap();
    flood(&devnet, &deal.address, 330, 17);
    let coins_seen = || {
        steps(&devnet, 3);
        cycles_at_rest(&devnet, [canister]);
        deal.status().coins.len()
    };
    let before = deal.status().cycles_left;
    assert_eq!(coins_seen(), 0);
    assert!(before - deal.status().cycles_left > READS_PER_DAY, "it tried");
    deal.call("buyer", "extend").unwrap();
    assert_eq!(coins_seen(), 100);
    Ok(())
}

#[test]
fn a_hundred_larger_coins_that_are_not_confirmed_yet_do_not_stop_a_dispute() -> Outcome {
    let devnet = Devnet::start()?;
    let deal = Deal::with(&devnet, install(&devnet, Init { confirmations: Some(3), ..settings() }), &[PRICE]);
    devnet.mine(2)?;
    deal.until("the confirmations", |deal| deal.funded);
    deal.fund(&[PRICE + 1; 100]);
    assert!(matches!(deal.call("seller", "dispute").unwrap().state, State::Disputed { .. }));
    Ok(())
}

#[test]
fn a_deal_flooded_past_the_page_limit_pays_before_its_recovery_path_opens_and_is_read_after_an_upgrade() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, Init { page_limit: Some(1), ..settings() });
    let terms = Terms { dispute_period: 4 * HOUR, ..recoverable(&devnet) };
    let deal = Deal::open(&devnet, canister, terms);
    deal.fund(&[PRICE]);
    let blocks = u32::from(deal.call("seller", "dispute").unwrap().recovery_blocks.unwrap());
    deal.deposit(&[330; 1_500]);
    devnet.mine(blocks - RECOVERY_MARGIN)?;
    steps(&devnet, 10);
    devnet.advance_time(std::time::Duration::from_secs(HOUR));
    deal.sent(0);
    assert_eq!((deal.status().state, deal.status().coins.len()), (decided(Decision::Fallback, PRICE / 4), 1));

    canister.upgrade(&MODULE, (settings(),))?;
    devnet.mine(6)?;
    let [to_seller, ..] = shared(PRICE / 4, PRICE / 4 * 3, deal.payout_in(0, PaymentState::Settled).fee);
    assert_eq!(holds(&devnet, &devnet.address(&deal.terms.seller_address)?), to_seller);
    Ok(())
}
