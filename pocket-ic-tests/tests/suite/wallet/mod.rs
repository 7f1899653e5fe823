//! `examples/wallet`.

mod access;
mod upgrades;
pub mod user;

use mooring_devnet::{Devnet, Error, throwaway_address};
use mooring_sdk::bip322;
use serde_json::{Value, json};
use user::*;
use wallet::{CoinState, Coins, Kind, Payment, PaymentState, Quote};

#[test]
fn each_address_receives_and_pays_through_a_reorganisation() -> Result<(), Error> {
    let devnet = Devnet::builder().stability_threshold(6).start()?;
    let alice = User::allow(&devnet, install(&devnet), "alice");
    for kind in KINDS {
        let descriptor: String = alice.query("descriptor", (kind,)).unwrap();
        let derived: Value = devnet.node().call("deriveaddresses", json!([descriptor]))?;
        assert_eq!(derived, json!([alice.address(kind).to_string()]));
        let signature: String = alice.update("sign_message", (kind, "It is mine")).unwrap();
        assert_eq!(bip322::verify(&alice.address(kind), "It is mine", &signature), Ok(()));

        alice.fund(kind, &[60_000, 50_000]);
        let (key, payees) = (format!("{kind:?}"), [throwaway_address(), throwaway_address()]);
        let order = transfer(kind, &[(&payees[0], 70_000), (&payees[1], 20_000)]);
        let quote: Quote = alice.update("quote", (&order,)).unwrap();
        let sent = alice.publish("send", (&key, &order));
        assert_eq!((sent.fee, devnet.node().mempool_fee(txid(&sent))?.to_sat()), (quote.fee, quote.fee));
        let balance = alice.balance(kind);
        assert_eq!((balance.confirmed, balance.reserved, balance.unmined_change), (0, 110_000, quote.change));
        let coins: Coins = alice.query("coins", (kind, 1u32)).unwrap();
        assert_eq!((coins.count, coins.coins.len(), coins.coins[0].state), (2, 1, CoinState::Reserved));

        devnet.mine(1)?;
        assert_eq!(alice.await_state(&key, PaymentState::Mined).confirmations, 1);
        devnet.reorg(1)?;
        assert_eq!(alice.await_state(&key, PaymentState::Sent).confirmations, 0);
        assert_eq!(alice.balance(kind).total, 110_000);
        devnet.mine(6)?;
        let settled = alice.await_state(&key, PaymentState::Settled);
        assert_eq!(alice.update::<Payment>("send", (&key, &order)), Ok(settled));
        assert_eq!(devnet.node().balance(&payees[0])?.to_sat(), 70_000);
    }
    alice.reconcile();
    Ok(())
}

#[test]
fn a_user_bumps_cancels_consolidates_and_sweeps() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let alice = User::allow(&devnet, install(&devnet), "alice");
    let (kind, payee, no_rate) = (Kind::P2wpkh, throwaway_address(), None::<u64>);
    alice.fund(kind, &[50_000; 4]);
    alice.publish("send", ("bumped", transfer(kind, &[(&payee, 10_000)])));
    let bumped = alice.publish("bump", ("bumped", kind, Some(9_000u64)));
    assert_eq!((bumped.fee, devnet.node().mempool()?), (9 * 141, vec![txid(&bumped)]));
    alice.publish("send", ("cancelled", transfer(kind, &[(&payee, 20_000)])));
    alice.publish("cancel", ("cancelled", kind));
    alice.publish("consolidate", ("merged", kind, no_rate));
    devnet.mine(1)?;
    let swept = alice.publish("sweep", ("swept", kind, format!(" bitcoin:{payee} "), no_rate));
    devnet.mine(6)?;

    alice.await_state("swept", PaymentState::Settled);
    alice.await_state("cancelled", PaymentState::Cancelled);
    assert_eq!(devnet.node().balance(&payee)?.to_sat(), 10_000 + swept.payouts[0].amount);
    assert_eq!(alice.balance(kind).total, 0);
    alice.reconcile();
    Ok(())
}

#[test]
fn a_deposit_is_incoming_until_it_has_the_confirmations_chosen_at_install() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let wallet = devnet.install(&MODULE, (wallet::Init { confirmations: Some(3), ..settings().0 },))?;
    let alice = User::allow(&devnet, wallet, "alice");
    alice.fund(Kind::P2tr, &[50_000]);
    devnet.mine(1)?;
    let balance = alice.balance(Kind::P2tr);
    assert_eq!((balance.confirmed, balance.incoming), (0, 50_000));
    let refusal = alice.update::<Payment>("send", ("early", transfer(Kind::P2tr, &[(&throwaway_address(), 1_000)])));
    assert!(matches!(refusal, Err(wallet::Error::Bitcoin(mooring_sdk::Error::InsufficientFunds { available: 0, .. }))));
    devnet.mine(1)?;
    alice.reconcile();
    Ok(())
}
