//! Who may call what, and the limits on what they may ask.

use candid::{Principal, Reserved, encode_args};
use mooring_devnet::{Devnet, Error, identity, owner, throwaway_address};
use mooring_sdk::Error::{InsufficientFunds, LimitExceeded, UnknownPayment};
use wallet::Error::{Bitcoin, NotAllowed, NotController};
use wallet::{History, Init, Kind, Payment, PaymentState, Result, Transfer};

use super::user::*;
use crate::support::{Outcome, Proxy, extra_cost_of_half_a_day, flood};

#[test]
fn every_method_refuses_strangers_and_the_anonymous_principal() -> std::result::Result<(), Error> {
    let devnet = Devnet::start()?;
    let (wallet, proxy) = (install(&devnet), Proxy::install(&devnet));
    User::allow(&devnet, wallet, "former");
    wallet.update::<Result<()>>("disallow", (identity("former"),))?.unwrap();
    assert!(wallet.update::<Result<()>>("allow", (Principal::anonymous(),))?.is_err());
    let alice = User::allow(&devnet, wallet, "alice");

    let (kind, payee, none) = (Kind::P2tr, throwaway_address(), None::<u64>);
    let order = transfer(kind, &[(&payee, 1_000)]);
    let calls = [
        ("allow", encode_args((identity("stranger"),)), NotController),
        ("disallow", encode_args((identity("alice"),)), NotController),
        ("address", encode_args((kind,)), NotAllowed),
        ("descriptor", encode_args((kind,)), NotAllowed),
        ("balance", encode_args((kind,)), NotAllowed),
        ("coins", encode_args((kind, 0u32)), NotAllowed),
        ("quote", encode_args((&order,)), NotAllowed),
        ("send", encode_args(("key", &order)), NotAllowed),
        ("sweep", encode_args(("key", kind, payee.to_string(), none)), NotAllowed),
        ("consolidate", encode_args(("key", kind, none)), NotAllowed),
        ("bump", encode_args(("key", kind, none)), NotAllowed),
        ("cancel", encode_args(("key", kind)), NotAllowed),
        ("payment", encode_args(("key",)), NotAllowed),
        ("history", encode_args((none,)), NotAllowed),
        ("sign_message", encode_args((kind, "text")), NotAllowed),
    ];
    let interface = include_str!("../../../../examples/wallet/wallet.did");
    assert_eq!(calls.len(), interface.matches(") -> (").count(), "a method is missing from this test");

    // Lets the timer of the installation run out.
    (0..10).for_each(|_| devnet.step());
    let memory = devnet.ic().get_stable_memory(wallet.id());
    for (method, arguments, refusal) in calls {
        let arguments = arguments.unwrap();
        let decode = |reply: Vec<u8>| candid::decode_one::<Result<Reserved>>(&reply).unwrap();
        let is_query =
            interface.lines().any(|line| line.starts_with(&format!("  {method} :")) && line.ends_with("query;"));
        for outsider in
            [Principal::anonymous(), identity("stranger"), identity("former")].map(|who| wallet.as_caller(who))
        {
            let cycles = wallet.cycles();
            let turned_away = outsider.update_raw(method, arguments.clone()).unwrap_err().to_string();
            assert!(turned_away.contains("only a controller") && wallet.cycles() == cycles, "{method}: {turned_away}");
            if is_query {
                assert_eq!(decode(outsider.query_raw(method, arguments.clone())?), Err(NotAllowed), "{method}");
            }
        }
        proxy.assert_large_call_refused(wallet, method);
        // Somebody with the other role gets past the inspection, as a canister would, and meets the method's own guard.
        let insider = if refusal == NotController { identity("alice") } else { owner() };
        assert_eq!(decode(wallet.as_caller(insider).update_raw(method, arguments)?), Err(refusal), "{method}");
    }
    assert!(memory == devnet.ic().get_stable_memory(wallet.id()), "a refused call stored something");
    alice.reconcile();
    Ok(())
}

#[test]
fn one_user_cannot_reach_anothers_coins_or_payments() -> std::result::Result<(), Error> {
    let devnet = Devnet::start()?;
    let wallet = install(&devnet);
    let [alice, bob] = ["alice", "bob"].map(|name| User::allow(&devnet, wallet, name));
    let (kind, payee) = (Kind::P2tr, throwaway_address());
    assert!(KINDS.into_iter().all(|kind| alice.address(kind) != bob.address(kind)));
    alice.fund(kind, &[50_000, 50_000]);
    let order = transfer(kind, &[(&payee, 10_000)]);
    alice.publish("send", ("key", &order));

    assert!(matches!(
        bob.update::<Payment>("send", ("key", &order)),
        Err(Bitcoin(InsufficientFunds { available: 0, .. }))
    ));
    let unknown = Err(Bitcoin(UnknownPayment { key: "key".into() }));
    assert_eq!(bob.update::<Payment>("cancel", ("key", kind)), unknown);
    assert_eq!(bob.update::<Payment>("bump", ("key", kind, None::<u64>)), unknown);
    assert_eq!(bob.query::<Payment>("payment", ("key",)), unknown);
    assert_eq!(bob.query::<History>("history", (Some(u64::MAX),)).unwrap().payments, []);
    let signature: String = bob.update("sign_message", (kind, "text")).unwrap();
    assert!(mooring_sdk::bip322::verify(&alice.address(kind), "text", &signature).is_err());

    let over_a_limit = [
        alice.update::<Reserved>("send", ("k".repeat(129), &order)),
        alice.update::<Reserved>("send", ("many", transfer(kind, &[(&payee, 330); 2_001]))),
        alice.update::<Reserved>("sign_message", (kind, "m".repeat(100_001))),
    ];
    assert!(
        over_a_limit.iter().all(|refusal| matches!(refusal, Err(Bitcoin(LimitExceeded { .. })))),
        "{over_a_limit:?}"
    );
    devnet.mine(6)?;
    alice.await_state("key", PaymentState::Settled);
    alice.reconcile();
    bob.reconcile();
    Ok(())
}

#[test]
fn a_stranger_who_floods_an_address_cannot_make_following_its_payment_cost_more_than_the_pace() -> Outcome {
    const PACE: u128 = 4_000_000_000;
    let devnet = Devnet::start()?;
    let paced = Init { reads_per_day: Some(PACE), ..settings().0 };
    let wallets = [(); 2].map(|()| devnet.install(&MODULE, (&paced,)).unwrap());
    let users = wallets.map(|wallet| User::allow(&devnet, wallet, "alice"));
    users.iter().for_each(|user| user.fund(Kind::P2tr, &[100_000]));
    for user in &users {
        let order = Transfer { fee_rate: Some(1_000), ..transfer(Kind::P2tr, &[(&throwaway_address(), 50_000)]) };
        user.publish("send", ("rent", order));
    }
    flood(&devnet, &users[1].address(Kind::P2tr), 330, 2);
    let with_pace = extra_cost_of_half_a_day(&devnet, wallets);
    wallets.iter().try_for_each(|wallet| wallet.upgrade(&MODULE, settings()))?;
    let without = extra_cost_of_half_a_day(&devnet, wallets);
    assert!(with_pace < PACE && PACE < without, "{with_pace} cycles with the pace, and {without} without");

    devnet.mine(6)?;
    users[1].await_state("rent", PaymentState::Settled);
    Ok(())
}
