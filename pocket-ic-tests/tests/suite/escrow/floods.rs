//! Deals whose address is sent many coins.

use bitcoin::{Amount, FeeRate, TxOut};
use escrow::{
    ALARMS_PER_DAY, CYCLES_PER_CALL, Decision, HOUR, Init, MAX_COINS, PaymentState, RECOVERY_MARGIN, State, Terms,
};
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
fn fourteen_thousand_coins_of_dust_neither_stop_a_payout_nor_make_calls_cost_more_than_their_price() -> Outcome {
    let mut devnet = Devnet::start()?;
    devnet.set_patience(std::time::Duration::from_secs(600));
    let canister = install(&devnet, settings());
    let deal = Deal::with(&devnet, canister, &[PRICE]);
    let dust = vec![TxOut { value: Amount::from_sat(330), script_pubkey: deal.address.script_pubkey() }; 2_000];
    devnet.node().mine_only(&devnet.node().draft_chain(&dust, FeeRate::from_sat_per_vb_u32(1), 7)?)?;
    devnet.sync()?;
    deal.call("buyer", "release").unwrap();
    let payout = devnet.wait_for("the payout", || Ok(devnet.node().mempool()?.pop()))?;
    let fee = devnet.node().mempool_fee(payout)?.to_sat();
    devnet.node().mine(1)?;
    assert_eq!(deal.status().coins.len(), 101, "the reserved coin, and a hundred of the confirmed ones");
    assert_eq!(holds(&devnet, &devnet.address(&deal.terms.seller_address)?), PRICE - fee);

    // With the clock standing still the timer rests, so only the call costs anything.
    let at_rest = || {
        (0..100).for_each(|_| devnet.round());
        canister.cycles()
    };
    let before = at_rest();
    deal.call("arbiter", "verify").unwrap();
    let per_20_000_coins = (before - at_rest()) * 20 / 14;
    assert!(per_20_000_coins < CYCLES_PER_CALL.min(ALARMS_PER_DAY / 24), "{per_20_000_coins}");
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
