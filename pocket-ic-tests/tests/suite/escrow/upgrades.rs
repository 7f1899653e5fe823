//! Stops and upgrades.

use escrow::{Decision, Init, Network, PaymentState, Result, State, Status, Terms};
use mooring_devnet::{Devnet, identity};

use super::deal::*;
use super::decided;
use crate::support::*;

#[test]
fn a_release_pays_once_with_a_stop_and_upgrade_begun_at_each_round_in_turn() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, settings());
    for rounds in 0.. {
        // Returns whether the step of the story was over before the stop began.
        let interrupt = |deal: &Deal, is_over: &dyn Fn(Status) -> bool| {
            steps(&devnet, rounds);
            let was_over = is_over(deal.status());
            canister.upgrade(&MODULE, (settings(),)).unwrap();
            was_over
        };
        let deal = Deal::open(&devnet, canister, terms(&devnet));
        deal.deposit(&[PRICE + 250_000]);
        let was_funded = interrupt(&deal, &|deal| deal.funded);
        deal.until("the funding", |deal| deal.funded);

        let release = canister.as_caller(identity("buyer")).submit("release", (deal.id,))?;
        let was_sent = interrupt(&deal, &|_| !devnet.node().mempool().unwrap().is_empty());
        if canister.finish::<Result<Status>>(release).is_err() {
            deal.call("buyer", "release").unwrap();
        }
        deal.sent(0);

        devnet.mine(6)?;
        let was_settled = interrupt(&deal, &|deal| deal.payouts[0].state == PaymentState::Settled);
        let fee = deal.payout_in(0, PaymentState::Settled).fee;
        assert_eq!(deal.reconcile(), shared(PRICE, 250_000, fee));
        assert_eq!(devnet.sent_transactions().len(), rounds + 1);
        // A finished deal is no longer read at each block.
        jump_to(&devnet, now(&devnet) + escrow::LATE_PERIOD);
        if was_funded && was_sent && was_settled {
            break;
        }
    }
    Ok(())
}

#[test]
fn a_deadline_that_passes_during_a_stop_refunds_after_it() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, settings());
    let deal = Deal::with(&devnet, canister, &[PRICE]);
    let refusal = canister.upgrade(&MODULE, (Init { network: Network::Testnet, ..settings() },)).unwrap_err();
    assert!(refusal.to_string().contains("its addresses are on regtest"), "{refusal}");
    canister.stop()?;
    jump_to(&devnet, deal.terms.deadline + 1);
    canister.upgrade(&MODULE, (settings(),))?;
    let fee = deal.settle(0);
    assert_eq!(deal.reconcile(), [0, PRICE - fee, 0]);
    Ok(())
}

/// The fixture is never rewritten. A new format gets a new one from `write_fixture`, beside it.
#[test]
fn the_first_stored_format_opens() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, settings());
    load_fixture(&devnet, canister, include_bytes!("format-1.gz"));
    canister.upgrade(&MODULE, (settings(),))?;

    let deal = |id: u64| canister.as_caller(identity("buyer")).query::<Result<Status>>("deal", (id,)).unwrap().unwrap();
    let (paid, disputed) = (deal(1), deal(2));
    assert_eq!((paid.state, paid.payouts[0].state), (decided(Decision::Release, PRICE), PaymentState::Settled));
    assert_eq!(paid.payouts[0].payouts[0].address, paid.terms.seller_address);
    assert_eq!(disputed.address, "bcrt1p3tcyfrmqnw62pwq0ugjvyh895fvjflxuna9tuc3304mj8zs26n5sm052fe");
    assert!(disputed.recovery_blocks.is_some() && disputed.state != State::Open && disputed.cycles_left > 0);
    assert_eq!(Deal::open(&devnet, canister, terms(&devnet)).id, 3);
    Ok(())
}

#[test]
#[ignore = "writes a fixture for a new format into the temporary folder"]
fn write_fixture() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, settings());
    let paid = Deal::with(&devnet, canister, &[PRICE]);
    paid.call("buyer", "release").unwrap();
    paid.settle(0);
    let recovery_key = Some(recovery_key().x_only_public_key().0.to_string());
    let disputed = Deal::open(&devnet, canister, Terms { recovery_key, ..terms(&devnet) });
    disputed.fund(&[PRICE]);
    disputed.call("seller", "dispute").unwrap();
    save_fixture(&devnet, canister, "escrow-format.gz");
    println!("The second deal's address is {}", disputed.address);
    Ok(())
}
