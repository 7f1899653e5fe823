//! Deposits that are not one coin of the price, on time.

use bitcoin::FeeRate;
use escrow::Error::NotFunded;
use escrow::{LATE_PERIOD, MIN_COIN, MIN_PRICE, PaymentState, Suspension, Terms};
use mooring_devnet::Devnet;

use super::deal::*;
use crate::support::*;

#[test]
fn too_little_is_topped_up_or_refunded_and_too_much_goes_back() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, settings());
    let several = Deal::with(&devnet, canister, &[400_000, 300_000]);
    assert_eq!(several.call("buyer", "release"), Err(NotFunded));
    several.fund(&[550_000]);
    several.call("buyer", "release").unwrap();
    let fee = several.settle(0);
    assert_eq!(several.reconcile(), shared(PRICE, 250_000, fee));

    // An excess too small to send goes to the seller, and a coin under the minimum stays.
    let crumbs = Deal::with(&devnet, canister, &[PRICE + 100, MIN_COIN - 1]);
    crumbs.call("buyer", "release").unwrap();
    let fee = crumbs.settle(0);
    assert_eq!(crumbs.reconcile(), [PRICE + 100 - fee, 0, MIN_COIN - 1]);

    let short = Deal::with(&devnet, canister, &[PRICE - 1]);
    assert_eq!([short.call("buyer", "release"), short.call("seller", "dispute")], [Err(NotFunded), Err(NotFunded)]);
    jump_to(&devnet, short.terms.deadline);
    let fee = short.settle(0);
    assert_eq!(short.reconcile(), [0, PRICE - 1 - fee, 0]);
    Ok(())
}

#[test]
fn a_late_deposit_goes_back_to_the_buyer_however_late() -> Outcome {
    let devnet = Devnet::start()?;
    let deal = Deal::with(&devnet, install(&devnet, settings()), &[PRICE]);
    deal.call("buyer", "release").unwrap();
    deal.sent(0);
    deal.fund(&[50_000]);
    devnet.mine(5)?;
    let fees = [deal.payout_in(0, PaymentState::Settled).fee, deal.settle(1)];
    assert_eq!(deal.reconcile(), [PRICE - fees[0], 50_000 - fees[1], 0]);

    jump_to(&devnet, now(&devnet) + LATE_PERIOD);
    deal.until("the watch to end", |deal| !deal.watched);
    deal.deposit(&[PRICE]);
    deal.call("buyer", "extend").unwrap();
    let fee = deal.settle(2);
    assert_eq!(deal.reconcile(), [PRICE - fees[0], 50_000 - fees[1] + PRICE - fee, 0]);
    Ok(())
}

#[test]
fn a_coin_that_cannot_pay_its_own_fee_waits_and_does_not_keep_the_deal_open() -> Outcome {
    let devnet = Devnet::start()?;
    devnet.fill_blocks(12, FeeRate::from_sat_per_vb_u32(50))?;
    let deal = Deal::with(&devnet, install(&devnet, settings()), &[2_000]);
    deal.call("seller", "refund").unwrap();
    deal.until("the problem", |deal| deal.payouts[0].problem.is_some());
    jump_to(&devnet, now(&devnet) + LATE_PERIOD);
    deal.until("the watch to end", |deal| !deal.watched);
    assert_eq!(deal.reconcile(), [0, 0, 2_000]);

    deal.deposit(&[PRICE]);
    deal.call("buyer", "extend").unwrap();
    let fee = deal.settle(1);
    assert_eq!(deal.reconcile(), [0, PRICE - fee, 2_000]);
    Ok(())
}

#[test]
fn a_deposit_that_is_reorganised_away_stops_counting() -> Outcome {
    let devnet = Devnet::start()?;
    let deal = Deal::open(&devnet, install(&devnet, settings()), terms(&devnet));
    deal.double_spend(1, deal.fund(&[PRICE]), PRICE);
    assert!(!deal.until("the loss", |deal| deal.coins.is_empty()).funded);
    assert_eq!(deal.call("buyer", "release"), Err(NotFunded));

    // This one is lost under its payout, and comes back.
    deal.fund(&[PRICE]);
    deal.call("buyer", "release").unwrap();
    deal.sent(0);
    devnet.reorg(1)?;
    deal.payout_in(0, PaymentState::Suspended(Suspension::InputsVanished));
    devnet.mine(7)?;
    let fee = deal.payout_in(0, PaymentState::Settled).fee;
    assert_eq!(deal.reconcile(), [PRICE - fee, 0, 0]);
    Ok(())
}

#[test]
fn a_payout_that_loses_a_deposit_still_pays_the_seller_first_and_only_once() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, settings());
    let deal = Deal::with(&devnet, canister, &[600_000]);
    let second = deal.fund(&[900_000]);
    deal.call("buyer", "release").unwrap();
    deal.sent(0);
    deal.double_spend(1, second, 900_000);
    deal.until("the rebuilt payout", |deal| deal.payouts[0].txids.len() == 2);
    let first_fee = deal.settle(0);
    assert_eq!(deal.reconcile(), [600_000 - first_fee, 0, 0]);
    deal.fund(&[900_000]);
    let [seller, buyer, _] = shared(400_000, 500_000, deal.settle(1));
    assert_eq!(deal.reconcile(), [600_000 - first_fee + seller, buyer, 0]);

    // A signed payout whose coins are all gone could yet be mined, so a new deposit is the buyer's.
    let deal = Deal::open(&devnet, canister, terms(&devnet));
    let only = deal.fund(&[PRICE]);
    deal.call("buyer", "release").unwrap();
    deal.sent(0);
    deal.double_spend(1, only, PRICE);
    deal.payout_in(0, PaymentState::Suspended(Suspension::InputsVanished));
    deal.fund(&[PRICE]);
    let fee = deal.settle(1);
    assert_eq!(deal.reconcile(), [0, PRICE - fee, 0]);
    Ok(())
}

#[test]
fn a_suspended_payout_counts_as_its_largest_version() -> Outcome {
    let devnet = Devnet::start()?;
    let deal = Deal::open(&devnet, install(&devnet, settings()), terms(&devnet));
    let [first, second] = [600_000, 900_000].map(|amount| deal.fund(&[amount]));
    deal.call("buyer", "release").unwrap();
    deal.sent(0);
    deal.double_spend(1, second, 900_000);
    deal.until("the rebuilt payout", |deal| deal.payouts[0].txids.len() == 2);
    deal.double_spend(3, first, 600_000);
    deal.payout_in(0, PaymentState::Suspended(Suspension::InputsVanished));

    // The first version, which pays the seller in full, would be valid again if both deposits came back.
    deal.fund(&[PRICE]);
    let fee = deal.settle(1);
    assert_eq!(deal.reconcile(), [0, PRICE - fee, 0]);
    Ok(())
}

#[test]
fn a_payout_that_was_given_up_takes_nothing_from_the_sellers_part() -> Outcome {
    let devnet = Devnet::start()?;
    devnet.fill_blocks(12, FeeRate::from_sat_per_vb_u32(100))?;
    let terms = Terms { price: MIN_PRICE, fallback_to_seller: 0, ..terms(&devnet) };
    let deal = Deal::open(&devnet, install(&devnet, settings()), terms);
    deal.fund(&[MIN_COIN; 10]);
    deal.call("buyer", "release").unwrap();
    deal.until("the problem", |deal| deal.payouts[0].problem.is_some());
    jump_to(&devnet, now(&devnet) + LATE_PERIOD);
    assert_eq!(deal.until("the watch to end", |deal| !deal.watched).payouts[0].state, PaymentState::Cancelled);

    deal.deposit(&[PRICE]);
    deal.call("buyer", "extend").unwrap();
    let [seller, buyer, _] = shared(MIN_PRICE, PRICE - MIN_PRICE, deal.settle(1));
    assert_eq!(deal.reconcile(), [seller, buyer, 10 * MIN_COIN]);
    Ok(())
}
