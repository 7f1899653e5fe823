//! The clock, rounds, timers and the heartbeat.

use crate::support::*;
use pocket_ic::{CanisterSettings, PocketIc, Time};
use std::time::{Duration, SystemTime};

const GENESIS: u64 = 1_620_328_630_000_000_000;
const SECOND: u64 = 1_000_000_000;

fn now(ic: &PocketIc) -> u64 {
    ic.get_time().as_nanos_since_unix_epoch()
}

fn with_task<'a>(ic: &'a PocketIc, task: &str, body: &str) -> Canister<'a> {
    install(ic, module(&format!(r#"(func (export "canister_{task}") {body})"#)))
}

#[test]
fn the_clock_gains_a_nanosecond_a_round_and_never_goes_back() {
    let ic = application();
    assert_eq!(now(&ic), GENESIS + 1);
    let canister = probe(&ic);
    let (before, later) = (now(&ic), GENESIS + 100 * SECOND);
    ic.set_time(Time::from_nanos_since_unix_epoch(later));
    assert_eq!((now(&ic), number(canister.query("time", []))), (later, before), "a query sees the last round");
    assert_eq!(number(canister.update("time", [])), later);
    ic.tick();
    assert_eq!(now(&ic), later + 1);
    ic.set_certified_time(Time::from_nanos_since_unix_epoch(later + SECOND));
    assert_eq!(number(canister.query("time", [])), later + SECOND);
    assert_panics(|| ic.set_time(Time::from_nanos_since_unix_epoch(later)), "SettingTimeIntoPast");
}

#[test]
fn an_instance_can_start_later_but_not_earlier() {
    let starting =
        |time| builder().with_application_subnet().with_initial_time(Time::from_nanos_since_unix_epoch(time));
    assert_eq!(now(&starting(2 * GENESIS).build()), 2 * GENESIS + 1);
    assert_panics(|| starting(0).build(), "must be no earlier than 1620328630000000000");
}

#[test]
fn the_global_timer_fires_once_when_due() {
    let ic = application();
    let canister = with_task(&ic, "global_timer", "(call $bump)");
    canister.update("set_timer", (now(&ic) + 10 * SECOND).to_le_bytes()).unwrap();
    for (seconds, fired) in [(9, 0), (1, 1), (100, 1)] {
        ic.advance_time(Duration::from_secs(seconds));
        ic.tick();
        assert_eq!(canister.counts(), [fired; 3]);
    }
}

#[test]
fn a_trap_or_an_upgrade_leaves_the_timer_off() {
    let ic = application();
    let canister = with_task(&ic, "global_timer", "(drop (call $global_timer_set (i64.const 1))) (call $boom)");
    canister.update("set_timer", 1u64.to_le_bytes()).unwrap();
    assert_eq!(number(canister.update("set_timer", u64::MAX.to_le_bytes())), 0);
    assert_eq!(canister.log(), ["[TRAP]: boom"]);
    canister.upgrade(module("")).unwrap();
    assert_eq!(number(canister.update("set_timer", [0; 8])), 0);
}

#[test]
fn a_heartbeat_runs_once_a_round_while_the_canister_runs() {
    let ic = application();
    let canister = with_task(&ic, "heartbeat", "(call $bump)");
    let before = canister.counts()[0];
    (0..3).for_each(|_| ic.tick());
    ic.stop_canister(canister.id, None).unwrap();
    (0..5).for_each(|_| ic.tick());
    ic.start_canister(canister.id, None).unwrap();
    assert_eq!(canister.counts()[0], before + 4);
}

#[test]
fn a_task_can_call_but_not_reply() {
    let ic = application();
    let calling = r#"(call $call_new (i32.const 0) (i32.const 0) (i32.const 32) (i32.const 4)
        (i32.const 3) (i32.const 0) (i32.const 3) (i32.const 0)) (drop (call $call_perform))"#;
    let (caller, replier) =
        (with_task(&ic, "global_timer", calling), with_task(&ic, "global_timer", "(call $msg_reply)"));
    for canister in [caller, replier] {
        canister.update("set_timer", 1u64.to_le_bytes()).unwrap();
    }
    (0..3).for_each(|_| ic.tick());
    assert_eq!(caller.counts(), [1, 1, 1]);
    assert!(replier.log()[0].contains("cannot be executed in system task mode"));
}

#[test]
fn the_low_memory_hook_runs_once_for_each_shortage() {
    let ic = application();
    let canister = with_task(&ic, "on_low_wasm_memory", "(call $bump)");
    let leave_free = |bytes: u64| {
        let (limit, threshold) = (Some(((1 << 16) + bytes).into()), Some(1_000u32.into()));
        canister.configure(CanisterSettings {
            wasm_memory_limit: limit,
            wasm_memory_threshold: threshold,
            ..Default::default()
        });
        ic.tick();
        canister.counts()[0]
    };
    assert_eq!([1_000, 999, 500, 2_000, 0].map(leave_free), [0, 1, 1, 1, 2]);
}

#[test]
fn auto_progress_follows_the_real_clock_until_it_is_stopped() {
    let started = SystemTime::now();
    let ic = builder().with_application_subnet().with_auto_progress().build();
    assert!(ic.auto_progress_enabled() && ic.get_time() >= started.into());
    let canister = probe(&ic);
    let message = canister.submit("call", Call::new(MANAGEMENT, "raw_rand", candid::encode_args(()).unwrap()));
    ic.await_call_no_ticks(message).unwrap();

    ic.stop_progress();
    let (stopped_at, message) = (now(&ic), canister.submit("bump", []));
    assert!(!ic.auto_progress_enabled() && ic.ingress_status(message.clone()).is_none() && now(&ic) == stopped_at);
    ic.auto_progress();
    assert_eq!(numbers(ic.await_call_no_ticks(message)), [1, 1, 1]);
}
