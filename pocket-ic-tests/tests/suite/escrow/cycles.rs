//! Who pays for a deal's cycles, and that it cannot cost more.

use candid::{Reserved, encode_args};
use escrow::Error::{Bitcoin, NotAllowed};
use escrow::{
    ALARMS_PER_DAY, CALLS_KEPT_FOR_DECIDING, CYCLES_PER_CALL, DAY, HOUR, LATE_PERIOD, PREPAID_CALLS, PaymentState,
    Result, Status, Terms,
};
use ic_btc_interface::Fees;
use mooring_devnet::{Devnet, identity};
use mooring_sdk::Error::NotPrepaid;

use super::deal::*;
use crate::support::*;

#[test]
fn a_buyer_who_is_not_on_the_list_prepays_more_than_the_deal_costs() -> Outcome {
    let devnet = Devnet::start()?;
    let (canister, proxy) = (install(&devnet, settings()), Proxy::install(&devnet));
    canister.update::<Result<()>>("allow", (identity("buyer"), false))?.unwrap();
    let (buyer, before) = (canister.as_caller(identity("buyer")), canister.cycles());
    let prepay =
        |cycles| proxy.call::<Result<u128>>(canister, "prepay", &encode_args((identity("buyer"),)).unwrap(), cycles);
    assert!(buyer.update::<Result<Status>>("open", (terms(&devnet),)).is_err());

    prepay(1_000_000_000).unwrap();
    let refusal = buyer.update::<Result<Status>>("open", (terms(&devnet),))?;
    let Err(Bitcoin(NotPrepaid { needed, prepaid })) = refusal else { panic!("{refusal:?}") };
    assert_eq!(prepaid, 1_000_000_000 - CYCLES_PER_CALL);
    assert_eq!(prepay((needed + CYCLES_PER_CALL - prepaid) as u64), Ok(needed + CYCLES_PER_CALL));
    // The dearest deal without fee bumps: three full payouts.
    let deal = Deal::with(&devnet, canister, &[PRICE / 10; 30]);
    deal.call("buyer", "release").unwrap();
    let fees = [0, 1, 2].map(|index| deal.settle(index));
    assert!(matches!(deal.call("buyer", "extend"), Err(Bitcoin(NotPrepaid { prepaid: 0, .. }))));
    assert!(canister.cycles() > before, "{} cycles were lost", before - canister.cycles());
    assert_eq!(deal.reconcile(), [PRICE - fees[0], 2 * PRICE - fees[1] - fees[2], 0]);
    Ok(())
}

#[test]
fn a_party_makes_no_more_calls_than_were_paid_for() -> Outcome {
    let devnet = Devnet::start()?;
    let (canister, proxy) = (install(&devnet, settings()), Proxy::install(&devnet));
    let deal = Deal::open(&devnet, canister, terms(&devnet));
    let is_admitted =
        |party, method| canister.as_caller(identity(party)).update::<Reserved>(method, (deal.id,)).is_ok();
    let [cycles] = cycles_at_rest(&devnet, [canister]);
    // Neither a query nor a call that traps could be counted.
    assert!(!is_admitted("arbiter", "deal") && !is_admitted("arbiter", "rule"));
    assert_eq!(canister.cycles(), cycles);

    assert!((CALLS_KEPT_FOR_DECIDING..PREPAID_CALLS).all(|_| is_admitted("arbiter", "verify")));
    assert!(!is_admitted("arbiter", "verify"));
    assert!((0..CALLS_KEPT_FOR_DECIDING).all(|_| is_admitted("arbiter", "release")));
    let per_call = (cycles - cycles_at_rest(&devnet, [canister])[0]) / u128::from(PREPAID_CALLS);
    assert!(per_call < CYCLES_PER_CALL, "{per_call}");
    assert!(!is_admitted("arbiter", "release") && is_admitted("seller", "verify"));
    let arbiter = encode_args((identity("arbiter"),)).unwrap();
    proxy.call::<Result<u128>>(canister, "prepay", &arbiter, 10 * CYCLES_PER_CALL as u64).unwrap();
    assert_eq!((0..11).filter(|_| is_admitted("arbiter", "release")).count(), 10);
    Ok(())
}

#[test]
fn a_party_that_is_a_canister_is_held_to_the_calls_that_were_paid_for_too() -> Outcome {
    let devnet = Devnet::start()?;
    let (canister, proxy) = (install(&devnet, settings()), Proxy::install(&devnet));
    let deal = Deal::open(&devnet, canister, Terms { seller: proxy.id(), ..terms(&devnet) });
    let call = |method| proxy.call::<Result<Status>>(canister, method, &encode_args((deal.id,)).unwrap(), 0);
    assert_eq!(call("deal"), Err(NotAllowed));
    assert!((CALLS_KEPT_FOR_DECIDING..PREPAID_CALLS).all(|_| call("verify").is_ok()));
    assert_eq!(call("verify"), Err(Bitcoin(NotPrepaid { needed: CYCLES_PER_CALL, prepaid: 0 })));
    assert!(call("refund").is_ok());
    Ok(())
}

#[test]
fn a_deal_is_charged_at_least_what_watching_it_costs() -> Outcome {
    let devnet = Devnet::start()?;
    // Both canisters poll alike, so the difference between them is one deal's cost.
    let [one, two] = [(); 2].map(|()| install(&devnet, settings()));
    let [.., deal] = [one, two, two].map(|canister| Deal::with(&devnet, canister, &[PRICE]));
    let cost = |event: &dyn Fn()| {
        let before = cycles_at_rest(&devnet, [one, two]);
        event();
        steps(&devnet, 12);
        let after = cycles_at_rest(&devnet, [one, two]);
        (before[1] - after[1]).saturating_sub(before[0] - after[0])
    };
    steps(&devnet, 12);
    let allowance = deal.status().cycles_left;
    let block = cost(&|| drop(devnet.mine(1).unwrap()));
    let metered = allowance - deal.status().cycles_left;
    let with_deposit = cost(&|| _ = deal.deposit(&[PRICE]));
    let metered_with_deposit = allowance - metered - deal.status().cycles_left;
    assert!(with_deposit <= metered_with_deposit, "{with_deposit} against {metered_with_deposit}");
    let hour = cost(&|| jump_to(&devnet, now(&devnet) + HOUR));
    assert!(block > 0 && block <= metered, "a block cost {block}, and {metered} were taken for it");
    assert!(24 * hour < ALARMS_PER_DAY, "{hour} an hour");
    Ok(())
}

#[test]
fn a_payout_that_no_miner_takes_stops_with_its_allowance_and_goes_on_after_extend() -> Outcome {
    // The dearest reads there can be, so that it takes few days.
    let devnet = Devnet::builder().fees(Fees { get_utxos_base: 9_900_000_000, ..Fees::mainnet() }).start()?;
    let deal = Deal::with(&devnet, install(&devnet, settings()), &[PRICE / 10; 10]);
    deal.call("buyer", "release").unwrap();
    deal.sent(0);
    let mut days = 0;
    while deal.status().watched {
        days += 1;
        assert!(days < 200, "{:#?}", deal.status());
        for _ in 0..if days <= 7 { 6 } else { 1 } {
            devnet.node().mine_only(&[])?;
        }
        devnet.sync()?;
        jump_to(&devnet, now(&devnet) + DAY);
        steps(&devnet, 10);
    }
    let stopped = deal.status();
    assert!(days * DAY > LATE_PERIOD && stopped.payouts[0].txids.len() > 1, "{days} days: {stopped:#?}");
    assert_eq!((stopped.cycles_left, stopped.payouts[0].state), (0, PaymentState::Sent));

    devnet.mine(6)?;
    steps(&devnet, 20);
    assert_eq!(deal.status(), stopped, "nothing is read for it any more");
    deal.call("buyer", "extend").unwrap();
    let fee = deal.payout_in(0, PaymentState::Settled).fee;
    assert_eq!(deal.reconcile(), [PRICE - fee, 0, 0]);
    Ok(())
}
