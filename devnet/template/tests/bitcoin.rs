//! The canister against a real regtest `bitcoind`.

use mooring_devnet::bitcoin::Amount;
use mooring_devnet::{Devnet, identity, throwaway_address};
use mooring_sdk::{Balance, Network, Payment, Result};

#[test]
fn it_receives_and_sends_bitcoin() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let devnet = Devnet::start()?;
    let canister = devnet.deploy(env!("CARGO_PKG_NAME"), (Network::Regtest, "key_1"))?;
    // The canister fetches its public keys just after it is installed.
    let address = devnet.wait_for("the address", || Ok(canister.query::<Result<String>>("address", ())?.ok()))?;

    devnet.fund(&address, Amount::ONE_BTC)?;
    devnet.mine(5)?;
    let balance = canister.update::<Result<Balance>>("balance", ())??;
    assert_eq!(balance.confirmed, 100_000_000);

    let bob = throwaway_address();
    let send = ("invoice 1", bob.to_string(), 25_000_000u64);
    let by_stranger = canister.as_caller(identity("mallory")).update::<Result<Payment>>("send", send.clone());
    assert!(by_stranger.is_err(), "only a controller may send");

    let payment = canister.update::<Result<Payment>>("send", send)??;
    devnet.wait_for_transaction(payment.txid.ok_or("not signed")?.parse()?)?;
    devnet.mine(1)?;
    assert_eq!(devnet.node().balance(&bob)?, Amount::from_sat(25_000_000));
    Ok(())
}
