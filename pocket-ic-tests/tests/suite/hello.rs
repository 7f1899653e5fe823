//! `examples/hello`.

use bitcoin::Amount;
use candid::Principal;
use mooring_devnet::{Devnet, Error, identity, throwaway_address};
use mooring_sdk::{Balance, Network, Payment, PaymentState, Result};

#[test]
fn hello_receives_and_pays_once_for_its_controller_alone() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let hello = devnet.deploy("hello", (Network::Regtest, "key_1"))?;
    let anyone = hello.as_caller(Principal::anonymous());
    let address = devnet.wait_for("hello's keys", || Ok(anyone.query::<Result<String>>("address", ())?.ok()))?;
    devnet.fund(&address, Amount::from_sat(100_000))?;
    assert_eq!(hello.update::<Result<Balance>>("balance", ())?.unwrap().confirmed, 100_000);

    let payee = throwaway_address();
    let send = || ("rent", payee.to_string(), 30_000u64);
    for outsider in [anyone, hello.as_caller(identity("stranger"))] {
        let refusals = [outsider.update::<()>("send", send()), outsider.update::<()>("balance", ())];
        assert!(refusals.into_iter().all(|refusal| refusal.unwrap_err().to_string().contains("only a controller")));
    }
    let sent = hello.update::<Result<Payment>>("send", send())?.unwrap();
    devnet.wait_for_transaction(sent.txid.as_ref().unwrap().parse().unwrap())?;
    devnet.mine(6)?;
    devnet.wait_until("the payment to settle", || {
        Ok(hello.update::<Result<Payment>>("send", send())?.unwrap().state == PaymentState::Settled)
    })?;

    let balance = hello.update::<Result<Balance>>("balance", ())?.unwrap();
    assert_eq!(devnet.node().balance(&payee)?.to_sat(), 30_000);
    assert_eq!(devnet.node().balance(&devnet.address(&address)?)?.to_sat(), balance.confirmed);
    assert_eq!(balance.confirmed, 70_000 - sent.fee);
    Ok(())
}
