//! `examples/escrow`. This file has the ways to decide a deal.

mod access;
mod cycles;
mod deal;
mod deposits;
mod floods;
mod recovery;
mod upgrades;

use deal::*;
use escrow::Error::{Invalid, NotFunded, WrongState};
use escrow::{DAY, Decision, Init, PaymentState, Result, State, Status};
use mooring_devnet::{Devnet, identity};

use crate::support::*;

fn decided(by: Decision, to_seller: u64) -> State {
    State::Decided { by, to_seller }
}

#[test]
fn a_deal_counts_its_confirmations_and_a_release_pays_the_seller_through_a_reorganisation() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, Init { confirmations: Some(3), ..settings() });
    let deal = Deal::open(&devnet, canister, terms(&devnet));
    let funding = deal.fund(&[PRICE]);
    for confirmations in 1..=2 {
        assert_eq!(devnet.node().confirmations(funding)?, Some(confirmations));
        assert!(!deal.until("a confirmation", |deal| deal.coins[0].confirmations == confirmations).funded);
        assert_eq!([deal.call("buyer", "release"), deal.call("seller", "dispute")], [Err(NotFunded), Err(NotFunded)]);
        devnet.mine(1)?;
    }
    assert_eq!(deal.until("the funding", |deal| deal.funded).coins[0].confirmations, 3);

    let released = decided(Decision::Release, PRICE);
    assert_eq!(deal.call("buyer", "release").unwrap().state, released);
    for (party, method) in [("buyer", "release"), ("seller", "refund"), ("buyer", "dispute")] {
        assert_eq!(deal.call(party, method), Err(WrongState(released)));
    }
    deal.sent(0);
    devnet.mine(1)?;
    deal.payout_in(0, PaymentState::Mined);
    devnet.reorg(1)?;
    let fee = deal.settle(0);
    assert_eq!(deal.reconcile(), [PRICE - fee, 0, 0]);
    Ok(())
}

#[test]
fn the_seller_refunds_and_a_dispute_ends_by_ruling_or_by_giving_way() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, settings());
    let deal = Deal::with(&devnet, canister, &[PRICE]);
    assert_eq!(deal.rule(PRICE), Err(WrongState(State::Open)));
    deal.call("seller", "refund").unwrap();
    let fee = deal.settle(0);
    assert_eq!(deal.reconcile(), [0, PRICE - fee, 0]);

    // Who disputes, the seller's part, and the parts that are paid: one too small to send goes to the other side.
    let rulings = [("buyer", 700_000, 700_000), ("seller", 200, 0), ("seller", PRICE - 200, PRICE)];
    for (party, ruling, to_seller) in rulings {
        let deal = Deal::with(&devnet, canister, &[PRICE]);
        deal.call(party, "dispute").unwrap();
        assert!(matches!(deal.call(party, "dispute"), Err(WrongState(State::Disputed { .. }))));
        assert!(matches!(deal.rule(PRICE + 1), Err(Invalid(_))));
        deal.rule(ruling).unwrap();
        assert_eq!(deal.rule(0), Err(WrongState(decided(Decision::Ruling, ruling))));
        let fee = deal.settle(0);
        assert_eq!(deal.reconcile(), shared(to_seller, PRICE - to_seller, fee));
    }
    for (party, method, to_seller) in [("buyer", "release", PRICE), ("seller", "refund", 0)] {
        let deal = Deal::with(&devnet, canister, &[PRICE]);
        deal.call("buyer", "dispute").unwrap();
        deal.call(party, method).unwrap();
        let fee = deal.settle(0);
        assert_eq!(deal.reconcile(), shared(to_seller, PRICE - to_seller, fee));
    }
    Ok(())
}

#[test]
fn the_timer_refunds_at_the_deadline_and_ends_an_ignored_dispute_as_agreed() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, settings());
    let [forgotten, disputed] = [(); 2].map(|()| Deal::with(&devnet, canister, &[PRICE]));
    jump_to(&devnet, forgotten.terms.deadline - 20);
    let until = now(&devnet) + DAY;
    assert_eq!(disputed.call("seller", "dispute").unwrap().state, State::Disputed { until });
    steps(&devnet, 10);
    assert_eq!(forgotten.status().state, State::Open);

    let fee = forgotten.settle(0);
    assert_eq!(
        (forgotten.status().state, forgotten.reconcile()),
        (decided(Decision::Deadline, 0), [0, PRICE - fee, 0])
    );
    jump_to(&devnet, until - 20);
    steps(&devnet, 10);
    assert_eq!(disputed.status().state, State::Disputed { until });
    let fee = disputed.settle(0);
    assert_eq!(disputed.rule(PRICE), Err(WrongState(decided(Decision::Fallback, PRICE / 4))));
    assert_eq!(disputed.reconcile(), shared(PRICE / 4, PRICE / 4 * 3, fee));
    Ok(())
}

#[test]
fn a_release_that_races_the_deadline_pays_one_side() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, settings());
    for (seconds_early, to_seller) in [(1, PRICE), (0, 0)] {
        let deal = Deal::with(&devnet, canister, &[PRICE]);
        jump_to(&devnet, deal.terms.deadline - seconds_early);
        let release = canister.as_caller(identity("buyer")).submit("release", (deal.id,))?;
        devnet.round();
        steps(&devnet, 2);
        assert_eq!(canister.finish::<Result<Status>>(release)?.is_ok(), to_seller > 0);
        let fee = deal.settle(0);
        assert_eq!(deal.reconcile(), shared(to_seller, PRICE - to_seller, fee));
    }
    assert_eq!(devnet.sent_transactions().len(), 2);
    Ok(())
}
