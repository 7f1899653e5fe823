//! Cycles: attached, accepted, refunded, charged, and running out.

use crate::support::*;
use pocket_ic::{CanisterSettings, ErrorCode::*, RejectCode};
use std::time::Duration;

/// A method that is empty and touches no page, so that its fees are exact.
const IDLE: &str = "stay_silent";
/// Entering a function costs one instruction.
const EMPTY_FUNCTION: u128 = 1;
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

fn spent(canister: Canister, action: impl FnOnce()) -> u128 {
    let before = canister.balance();
    action();
    before - canister.balance()
}

#[test]
fn what_the_callee_does_not_accept_comes_back() {
    let ic = system();
    let (caller, callee) = (probe(&ic), probe(&ic));
    for (id, method, asked, accepted) in [
        (callee.id, "accept", 300u64, 300),
        (callee.id, "accept", 5_000, 1_000),
        (callee.id, "accept_and_trap", 300, 0),
        (callee.id, IDLE, 0, 0),
        (callee.id, "absent", 0, 0),
        (STRANGER, "accept", 300, 0),
    ] {
        let before = (caller.balance(), callee.balance());
        let call = Call { cycles: 1_000, then: Then::ReplyRefund, ..Call::new(id, method, asked.to_le_bytes()) };
        assert_eq!(u128::from(number(caller.update("call", call))), 1_000 - accepted);
        assert_eq!((caller.balance(), callee.balance()), (before.0 - accepted, before.1 + accepted));
    }
}

#[test]
fn a_refund_survives_a_trapping_callback_but_not_a_missed_deadline() {
    let ic = builder().with_system_subnet().with_bitcoin_subnet().build();
    let (caller, callee) = (probe(&ic), probe_on(&ic, ic.topology().get_bitcoin().unwrap()));
    let call = Call { cycles: 1_000, timeout: 5, then: Then::BumpAndTrap, ..Call::new(callee.id, "echo", []) };
    assert_eq!(spent(caller, || drop(caller.update("call", call.clone()))), 0);
    let lost = spent(caller, || {
        caller.update("try_call", call).unwrap();
        ic.advance_time(Duration::from_secs(10));
        (0..3).for_each(|_| ic.tick());
    });
    assert_eq!(lost, 1_000);
}

#[test]
fn fees_grow_with_the_subnet_and_system_subnets_charge_none() {
    let ic = builder().with_application_subnet().with_fiduciary_subnet().with_bitcoin_subnet().build();
    let topology = ic.topology();
    let subnets = [
        (topology.get_app_subnets()[0], 13),
        (topology.get_fiduciary().unwrap(), 34),
        (topology.get_bitcoin().unwrap(), 0),
    ];
    for (subnet, nodes) in subnets {
        let canister = probe_on(&ic, subnet);
        let (ingress, execution) = (1_200_000 + 2_000 * (IDLE.len() as u128 + 100), 5_000_000 + EMPTY_FUNCTION);
        let expected = ingress * nodes / 13 + execution * nodes / 13;
        assert_eq!(spent(canister, || drop(canister.update(IDLE, [0; 100]))), expected);
        assert_eq!(spent(canister, || drop(canister.counts())), 0);
    }
}

#[test]
fn a_call_costs_its_bytes_and_each_message_its_instructions() {
    let ic = application();
    let (caller, callee) = (probe(&ic), probe(&ic));
    SERVER.take_usage(ic.instance_id(), caller.id).unwrap();
    let call = Call::new(callee.id, "size", [0; 500]);
    let total = spent(caller, || drop(caller.update("call", call)));
    let instructions = SERVER.usage(ic.instance_id(), caller.id).unwrap().charged;
    let (ingress, transmission) = (1_200_000 + 2_000 * (4 + 128 + 500), 260_000 + 1_000 * (4 + 500 + 8));
    assert_eq!(total, ingress + transmission + 2 * 5_000_000 + u128::from(instructions));
}

#[test]
fn a_canister_cannot_send_or_spend_what_it_lacks() {
    let ic = application();
    assert_rejected(empty_with(&ic, 0).reinstall(module("")), CanisterOutOfCycles, "is out of cycles");
    let canister = empty_with(&ic, TRILLION).install(module(""));
    let sending = |cycles| Call { cycles, then: Then::Ignore, ..Call::new(canister.id, "echo", []) };
    assert_rejected(canister.update("try_call", sending(TRILLION as u64)), CanisterOutOfCycles, "is out of cycles");
    // 40 billion are set aside for this message, and the call would need 42 billion more.
    assert_eq!(number(canister.update("try_call", sending(930_000_000_000))), RejectCode::SysTransient as u64);
    assert_eq!(number(canister.update("try_call", sending(900_000_000_000))), 0);
    assert!(canister.balance() > 999_000_000_000);
}

#[test]
fn a_frozen_canister_does_nothing_until_it_is_thawed() {
    let ic = application();
    let canister = install(&ic, module(r#"(func (export "canister_global_timer") (call $bump))"#));
    let threshold = |seconds: u64| CanisterSettings { freezing_threshold: Some(seconds.into()), ..Default::default() };
    canister.update("set_timer", 1u64.to_le_bytes()).unwrap();
    canister.configure(threshold(u64::MAX));
    assert_rejected(canister.update("bump", []), CanisterOutOfCycles, "is out of cycles");
    assert_rejected(canister.query("counts", []), CanisterOutOfCycles, "frozen");
    let from_canister = probe(&ic).update("call", Call::new(canister.id, "bump", []));
    assert_relayed(from_canister, RejectCode::SysTransient, "is out of cycles");
    canister.configure(threshold(0));
    assert_eq!(canister.counts(), [1, 1, 1], "the timer waited");
}

#[test]
fn memory_costs_rent_and_may_not_grow_beyond_the_balance() {
    let ic = application();
    let grow = r#"(func (export "canister_update grow") (call $reply (call $stable64_grow (call $number))))"#;
    let canister = empty_with(&ic, TRILLION).install(module(grow));
    let gibibyte = (1u64 << 14).to_le_bytes();
    canister.update("grow", gibibyte).unwrap();
    canister.update("grow", gibibyte).unwrap();
    assert_rejected(canister.update("grow", gibibyte), InsufficientCyclesInMemoryGrow, "insufficient cycles");

    let daily = ic.canister_status(canister.id, None).unwrap().idle_cycles_burned_per_day;
    let rent = spent(canister, || {
        ic.advance_time(DAY);
        ic.tick();
    });
    assert_eq!(daily, rent);
    assert_eq!(rent / 10_000_000, 2 * 127_000 * u128::from(DAY.as_secs()) / 10_000_000);

    ic.advance_time(50 * DAY);
    ic.tick();
    assert_eq!(canister.balance(), 0);
    assert_eq!(ic.add_cycles(canister.id, TRILLION), TRILLION);
    assert_rejected(canister.query("counts", []), CanisterWasmModuleNotFound, "no Wasm module");
}
