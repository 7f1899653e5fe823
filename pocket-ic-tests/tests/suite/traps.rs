//! The SDK through real traps, which undo a message and leave its futures to the IC's clean-up.

use bitcoin::Address;
use mooring_devnet::{Canister, Devnet, Error, throwaway_address};
use mooring_sdk::{Payment, PaymentState, Result};

use crate::support::*;

fn install(devnet: &Devnet) -> std::result::Result<(Canister<'_>, Address), Error> {
    let canister = devnet.deploy("tripwire", ())?;
    Ok((canister, devnet.address(canister.update::<Result<String>>("watch", ())?.unwrap())?))
}

fn await_state(devnet: &Devnet, canister: Canister, key: &str, state: PaymentState) -> Payment {
    let probe = || Ok(canister.query::<Result<Payment>>("payment", (key,))?.ok().filter(|found| found.state == state));
    devnet.wait_for(&format!("{key} to be {state:?}"), probe).unwrap()
}

fn await_trap(devnet: &Devnet, canister: Canister, text: &str) -> Outcome {
    devnet.wait_until(text, || Ok(canister.logs()?.iter().any(|line| line.contains(text))))
}

#[test]
fn a_send_that_traps_in_each_callback_in_turn_pays_once() -> Outcome {
    let devnet = Devnet::start()?;
    let (canister, address) = install(&devnet)?;
    let mut resumed_by_the_timer = 0;
    for callback in 1u32.. {
        // Two inputs, so that one signature can be in flight when the other's callback traps.
        deposit(&devnet, &address, &[50_000; 2]);
        let (key, payee) = (callback.to_string(), throwaway_address());
        let send = |trap_in| canister.update::<Result<Payment>>("send", (&key, payee.to_string(), 98_000u64, trap_in));
        let trap = send(Some(callback)).err();
        assert!(trap.as_ref().is_none_or(|trap| trap.to_string().contains("trap")), "{trap:?}");
        if canister.query::<Result<Payment>>("payment", (&key,))?.is_ok() {
            resumed_by_the_timer += u32::from(trap.is_some());
        } else {
            send(None)?.unwrap();
        }
        devnet.wait_for_transaction(txid(&await_state(&devnet, canister, &key, PaymentState::Sent)))?;
        devnet.mine(6)?;
        let settled = await_state(&devnet, canister, &key, PaymentState::Settled);
        assert_eq!((send(None)?, holds(&devnet, &payee)), (Ok(settled), 98_000));
        assert_eq!(devnet.sent_transactions().len(), callback as usize);
        if trap.is_none() {
            break;
        }
    }
    assert_eq!(resumed_by_the_timer, 3, "after each of two signatures, and after the broadcast");
    Ok(())
}

#[test]
fn the_timer_goes_on_after_a_trap_in_its_own_work() -> Outcome {
    let devnet = Devnet::start()?;
    let (canister, address) = install(&devnet)?;
    deposit(&devnet, &address, &[50_000]);
    let arguments = ("key", throwaway_address().to_string(), 10_000u64, None::<u32>);
    devnet.wait_for_transaction(txid(&canister.update::<Result<Payment>>("send", arguments)?.unwrap()))?;
    canister.update::<()>("trap_on_writes", (true,))?;
    devnet.mine(6)?;
    await_trap(&devnet, canister, "tripped by a write")?;
    await_state(&devnet, canister, "key", PaymentState::Sent);
    canister.update::<()>("trap_on_writes", (false,))?;
    audit(&devnet, &await_state(&devnet, canister, "key", PaymentState::Settled));
    Ok(())
}

#[test]
fn an_event_whose_handler_traps_comes_again_and_holds_up_only_later_events() -> Outcome {
    let devnet = Devnet::start()?;
    let (canister, address) = install(&devnet)?;
    let await_handled = |expected: &[&str]| {
        let is_there = || Ok(canister.query::<Vec<String>>("handled", ())? == expected);
        devnet.wait_until(&format!("{expected:?}"), is_there)
    };
    canister.update::<()>("trap_on_deposit", (Some(3_000u64),))?;
    deposit(&devnet, &address, &[1_000, 2_000, 3_000, 4_000]);
    await_trap(&devnet, canister, "tripped by a deposit")?;
    await_handled(&["1000", "2000"])?;
    canister.update::<Result<()>>("ring", ())?.unwrap();
    await_handled(&["1000", "2000", "alarm"])?;
    canister.update::<()>("trap_on_deposit", (None::<u64>,))?;
    await_handled(&["1000", "2000", "alarm", "3000", "4000"])
}
