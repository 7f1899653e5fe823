//! Who may call what, and the limits.

use candid::{Principal, Reserved, encode_args};
use escrow::Error::{Bitcoin, Invalid, NoSuchDeal, NotAllowed, TooManyDeals};
use escrow::{DAY, HOUR, Init, LATE_PERIOD, MIN_PRICE, Result, Status, Terms};
use mooring_devnet::{Devnet, identity, owner};
use mooring_sdk::Error::{InvalidRequest, NotPrepaid, WrongNetwork};

use super::deal::*;
use crate::support::*;

#[test]
fn every_method_refuses_strangers_the_anonymous_principal_and_the_wrong_party() -> Outcome {
    let devnet = Devnet::start()?;
    let (canister, proxy) = (install(&devnet, settings()), Proxy::install(&devnet));
    let deal = Deal::with(&devnet, canister, &[PRICE]);
    deal.call("buyer", "dispute").unwrap();
    // The buyer of other deals.
    canister.update::<Result<()>>("allow", (identity("outsider"), true))?.unwrap();
    assert!(canister.update::<Result<()>>("allow", (Principal::anonymous(), true))?.is_err());

    let id = || encode_args((deal.id,));
    let calls: [(_, _, &[&str]); 10] = [
        ("allow", encode_args((identity("stranger"), true)), &["buyer"]),
        ("prepay", encode_args((identity("stranger"),)), &[]),
        ("open", encode_args((terms(&devnet),)), &[]),
        ("deal", id(), &["owner", "outsider"]),
        ("verify", id(), &["owner", "outsider"]),
        ("release", id(), &["owner", "outsider", "seller", "arbiter"]),
        ("refund", id(), &["owner", "outsider", "buyer", "arbiter"]),
        ("dispute", id(), &["owner", "outsider", "arbiter"]),
        ("rule", encode_args((deal.id, PRICE)), &["owner", "outsider", "buyer", "seller"]),
        ("extend", id(), &["owner", "outsider", "arbiter"]),
    ];
    let interface = include_str!("../../../../examples/escrow/escrow.did");
    assert_eq!(calls.len(), interface.matches(") -> (").count(), "a method is missing from this test");

    let calls = calls.map(|(method, arguments, insiders)| (method, arguments.unwrap(), insiders));
    // Lets the timer finish with the deposit's block.
    steps(&devnet, 20);
    let (before, memory) = (deal.status(), devnet.ic().get_stable_memory(canister.id()));
    for (method, arguments, _) in calls.clone() {
        assert_turned_away(canister, method, &arguments, "not on the owner's list");
        proxy.assert_large_call_refused(canister, method);
        match (method, proxy.call::<Result<Reserved>>(canister, method, &arguments, 0).unwrap_err()) {
            ("prepay", Bitcoin(InvalidRequest { .. })) | ("open", Bitcoin(NotPrepaid { .. })) => {}
            (_, refusal) => assert_eq!(refusal, NotAllowed, "{method}"),
        }
    }
    assert!(memory == devnet.ic().get_stable_memory(canister.id()), "a stranger's call stored something");
    for (method, arguments, insiders) in calls {
        for insider in insiders {
            let reply = canister.as_caller(identity(insider)).update_raw(method, arguments.clone())?;
            assert_eq!(candid::decode_one::<Result<Reserved>>(&reply).unwrap(), Err(NotAllowed), "{insider} {method}");
        }
    }
    for caller in [identity("stranger"), Principal::anonymous(), owner()] {
        assert_eq!(canister.as_caller(caller).query::<Result<Status>>("deal", (deal.id,))?, Err(NotAllowed));
    }
    assert_eq!(canister.update::<Result<Status>>("release", (deal.id + 1,))?, Err(NoSuchDeal));
    assert_eq!(deal.call("arbiter", "verify"), Ok(before));
    assert_eq!(deal.reconcile(), [0, 0, PRICE]);
    Ok(())
}

#[test]
fn bad_terms_and_deals_over_the_limit_are_refused_at_once() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = install(&devnet, Init { max_open_deals: Some(1), ..settings() });
    let open = |terms: Terms| canister.as_caller(identity("buyer")).update::<Result<Status>>("open", (terms,));
    let good = || terms(&devnet);
    let mistakes = [
        (Terms { arbiter: identity("buyer"), ..good() }, "differ"),
        (Terms { seller: identity("arbiter"), ..good() }, "differ"),
        (Terms { arbiter: Principal::anonymous(), ..good() }, "anonymous"),
        (Terms { price: MIN_PRICE - 1, ..good() }, "price"),
        (Terms { price: u64::MAX, ..good() }, "price"),
        (Terms { fallback_to_seller: PRICE + 1, ..good() }, "fallback"),
        (Terms { deadline: DAY, ..good() }, "deadline"),
        (Terms { deadline: u64::MAX, ..good() }, "deadline"),
        (Terms { dispute_period: HOUR - 1, ..good() }, "dispute period"),
        (Terms { dispute_period: 60 * DAY + 1, ..good() }, "dispute period"),
        (Terms { recovery_key: Some("00".repeat(32)), ..good() }, "recovery key"),
    ];
    for (terms, cause) in mistakes {
        assert!(matches!(open(terms)?, Err(Invalid(rule)) if rule.contains(cause)), "{cause}");
    }
    let seller_address = "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4".into();
    assert!(matches!(open(Terms { seller_address, ..good() })?, Err(Bitcoin(WrongNetwork { .. }))));
    let too_long = open(Terms { buyer_address: " ".repeat(2_000), ..good() }).unwrap_err();
    assert!(too_long.to_string().contains("limit of 2,000 bytes"), "{too_long}");

    let first = Deal::open(&devnet, canister, good());
    assert_eq!((first.id, open(good())?), (1, Err(TooManyDeals(1))));
    first.call("seller", "refund").unwrap();
    jump_to(&devnet, now(&devnet) + LATE_PERIOD);
    first.until("the watch to end", |deal| !deal.watched);

    // The longest deal there is.
    let recovery_key = Some(recovery_key().x_only_public_key().0.to_string());
    let longest = open(Terms { deadline: now(&devnet) + 120 * DAY, dispute_period: 60 * DAY, recovery_key, ..good() })?;
    assert_eq!(longest.unwrap().recovery_blocks, Some(52_128));
    assert_eq!(first.call("buyer", "extend"), Err(TooManyDeals(1)));
    Ok(())
}
