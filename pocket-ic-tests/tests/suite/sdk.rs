//! What of the SDK only a replica can show: real calls, real queues and real timers. It runs in the wallet canister.

use std::time::Duration;

use mooring_devnet::{Devnet, Error, throwaway_address};
use wallet::{Kind, Payment, PaymentState};

use crate::wallet::user::*;

#[test]
fn sends_begun_in_one_round_share_the_coins_and_the_signing_queue() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let alice = User::allow(&devnet, install(&devnet), "alice");
    let payee = throwaway_address();
    alice.fund(Kind::P2wpkh, &[10_000; 54]);
    let order = transfer(Kind::P2wpkh, &[(&payee, 170_000)]);
    let calls = ["a", "b", "c", "a"].map(|key| alice.wallet.submit("send", (key, &order)).unwrap());
    for call in calls {
        alice.wallet.finish::<wallet::Result<Payment>>(call)?.unwrap();
    }
    devnet.wait_until("three transactions", || Ok(devnet.node().mempool()?.len() == 3))?;
    devnet.mine(6)?;
    assert_eq!((devnet.sent_transactions().len(), devnet.node().balance(&payee)?.to_sat()), (3, 510_000));
    alice.reconcile();
    Ok(())
}

#[test]
fn a_payment_arrives_after_20_minutes_without_a_node_and_then_the_timer_rests() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let wallet = install(&devnet);
    let alice = User::allow(&devnet, wallet, "alice");
    alice.fund(Kind::P2tr, &[50_000]);
    devnet.stop_node()?;
    let sent: Payment = alice.update("send", ("key", transfer(Kind::P2tr, &[(&throwaway_address(), 10_000)]))).unwrap();
    // The timer outlives a stop and start, too.
    wallet.stop()?;
    devnet.advance_time(Duration::from_secs(600));
    wallet.start()?;
    devnet.advance_time(Duration::from_secs(600));
    // The adapter's ten minutes pass in real time, so it is made to forget.
    devnet.stop_adapter(0)?;
    devnet.restore_node()?;
    devnet.restore_adapter(0)?;
    assert_eq!(devnet.node().mempool()?, []);

    devnet.advance_time(Duration::from_secs(600));
    devnet.wait_for_transaction(txid(&sent))?;
    devnet.mine(6)?;
    alice.await_state("key", PaymentState::Settled);
    alice.reconcile();

    (0..10).for_each(|_| devnet.step());
    let cycles = wallet.cycles();
    (0..30).for_each(|_| devnet.step());
    assert!(cycles - wallet.cycles() < 5_000_000, "that is enough for a message");
    Ok(())
}
