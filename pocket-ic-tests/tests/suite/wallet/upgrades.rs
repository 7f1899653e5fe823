//! Stops and upgrades.

use mooring_devnet::{Devnet, Error, identity, throwaway_address};
use wallet::{Init, Kind, Network, Payment, PaymentState};

use super::user::*;
use crate::support::{load_fixture, save_fixture};

#[test]
fn a_send_pays_once_with_a_stop_and_upgrade_begun_at_each_round_in_turn() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let alice = User::allow(&devnet, install(&devnet), "alice");
    let (mut interrupted, mut undisturbed) = (0, 0);
    for rounds in 0.. {
        let (key, kind, payee) = (rounds.to_string(), KINDS[rounds % 3], throwaway_address());
        alice.fund(kind, &[30_000, 30_000]);
        let order = transfer(kind, &[(&payee, 55_000)]);
        let call = alice.wallet.submit("send", (&key, &order))?;
        (0..rounds).for_each(|_| devnet.step());
        alice.wallet.upgrade(&MODULE, settings())?;

        match alice.wallet.finish::<wallet::Result<Payment>>(call) {
            Ok(Ok(payment)) => undisturbed += usize::from(payment.problem.is_none()),
            // Only a caller who got an error calls again. After `Ok` the canister must go on by itself.
            _ => {
                interrupted += 1;
                alice.publish("send", (&key, &order));
            }
        }
        devnet.wait_for_transaction(txid(&alice.await_state(&key, PaymentState::Sent)))?;
        // And again while the timer is following the payment.
        devnet.mine(6)?;
        (0..rounds).for_each(|_| devnet.step());
        alice.wallet.upgrade(&MODULE, settings())?;
        alice.await_state(&key, PaymentState::Settled);
        assert_eq!(devnet.node().balance(&payee)?.to_sat(), 55_000);
        if undisturbed == 3 {
            break;
        }
    }
    assert!(interrupted > 0);
    alice.reconcile();
    Ok(())
}

#[test]
fn an_upgrade_to_another_network_or_key_is_refused() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let alice = User::allow(&devnet, install(&devnet), "alice");
    alice.fund(Kind::P2tr, &[50_000]);
    for changed in
        [Init { network: Network::Testnet, ..settings().0 }, Init { key_name: "test_key_1".into(), ..settings().0 }]
    {
        let refusal = alice.wallet.upgrade(&MODULE, (changed,)).unwrap_err().to_string();
        assert!(refusal.contains("its addresses are on regtest"), "{refusal}");
    }
    alice.reconcile();
    Ok(())
}

/// The fixture is never rewritten. A new format gets a new one from `write_fixture`, beside it.
#[test]
fn the_first_stored_format_opens() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let wallet = install(&devnet);
    load_fixture(&devnet, wallet, include_bytes!("format-1.gz"));
    wallet.upgrade(&MODULE, settings())?;

    let alice = wallet.as_caller(identity("alice"));
    let payment = alice.query::<wallet::Result<Payment>>("payment", ("to self",))?.unwrap();
    assert_eq!((payment.state, payment.payouts[0].amount), (PaymentState::Settled, 10_000));
    assert_eq!(alice.query::<wallet::Result<String>>("address", (Kind::P2wpkh,))?.unwrap(), payment.payouts[0].address);
    Ok(())
}

#[test]
#[ignore = "writes a fixture for a new format into the temporary folder"]
fn write_fixture() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let alice = User::allow(&devnet, install(&devnet), "alice");
    alice.fund(Kind::P2tr, &[50_000]);
    alice.publish("send", ("to self", transfer(Kind::P2tr, &[(&alice.address(Kind::P2wpkh), 10_000)])));
    devnet.mine(6)?;
    alice.await_state("to self", PaymentState::Settled);
    save_fixture(&devnet, alice.wallet, "wallet-format.gz");
    Ok(())
}

#[test]
fn an_upgrade_that_raises_the_page_limit_frees_a_flooded_address() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let wallet = devnet.install(&MODULE, (Init { page_limit: Some(1), ..settings().0 },))?;
    let alice = User::allow(&devnet, wallet, "alice");
    alice.fund(Kind::P2tr, &[330; 1_001]);
    let refusal = alice.update::<wallet::Balance>("balance", (Kind::P2tr,));
    assert!(matches!(refusal, Err(wallet::Error::Bitcoin(mooring_sdk::Error::LimitExceeded { limit: 1, .. }))));
    wallet.upgrade(&MODULE, settings())?;
    alice.reconcile();
    Ok(())
}
