//! Calls between canisters: interleaving, rejects, cleanup, deadlines and sizes.

use crate::support::*;
use pocket_ic::{ErrorCode::*, PocketIc, RejectCode};
use std::time::Duration;

fn two_subnets() -> PocketIc {
    builder().with_application_subnet().with_application_subnet().build()
}

fn far_apart(ic: &PocketIc) -> (Canister<'_>, Canister<'_>) {
    let subnets = ic.topology().get_app_subnets();
    (probe_on(ic, subnets[0]), probe_on(ic, subnets[1]))
}

#[test]
fn a_stand_in_gets_the_calls_to_one_method_of_the_management_canister() {
    let ic = application();
    let (caller, stand_in) = (probe(&ic), probe(&ic));
    let call = |method| caller.update("call", Call::new(candid::Principal::management_canister(), method, *b"hello"));
    let (refusal, other_refusal) = (call("echo"), call("counts"));
    assert!(SERVER.set_stand_in(ic.instance_id(), "echo", stand_in.id));
    assert_eq!(call("echo").unwrap(), b"hello");
    assert_ne!(call("echo"), refusal);
    assert_eq!(call("counts"), other_refusal);
}

#[test]
fn a_call_within_a_subnet_takes_one_round_and_across_subnets_three() {
    let ic = two_subnets();
    let (caller, remote) = far_apart(&ic);
    for (callee, rounds) in [(caller, 1), (remote, 3)] {
        let message = caller.submit("call", Call::new(callee.id, "echo", *b"hello"));
        for _ in 0..rounds {
            assert!(ic.ingress_status(message.clone()).is_none());
            ic.tick();
        }
        assert_eq!(ic.ingress_status(message).unwrap().unwrap(), b"hello");
    }
}

#[test]
fn a_second_message_runs_while_the_first_awaits() {
    let ic = application();
    let (caller, callee) = (probe(&ic), probe(&ic));
    let call = Call { then: Then::ReplyCounts, ..Call::new(callee.id, "echo", []) };
    let first = caller.submit("bump_and_call", call.clone());
    let second = caller.submit("bump_and_call", call);
    assert_eq!(numbers(ic.await_call(first)), [2, 2, 2]);
    assert_eq!(numbers(ic.await_call(second)), [2, 2, 2]);
}

#[test]
fn a_callee_can_reenter_its_caller() {
    let ic = application();
    let (caller, callee) = (probe(&ic), probe(&ic));
    let call_back = Call::new(callee.id, "call", Call::new(caller.id, "bump", []));
    assert_eq!(numbers(caller.update("bump_and_call", call_back)), [2, 2, 2]);
}

#[test]
fn each_failure_of_a_callee_has_its_reject_code() {
    let ic = application();
    let (caller, callee, stopped) = (probe(&ic), probe(&ic), probe(&ic));
    let (empty, deleted) = (ic.create_canister(), ic.create_canister());
    ic.stop_canister(stopped.id, None).unwrap();
    ic.stop_canister(deleted, None).unwrap();
    ic.delete_canister(deleted, None).unwrap();
    for (id, method, code, text) in [
        (callee.id, "bump_and_reject", RejectCode::CanisterReject, "boom"),
        (callee.id, "bump_and_trap", RejectCode::CanisterError, "called `ic0.trap` with message: 'boom'"),
        (callee.id, "stay_silent", RejectCode::CanisterError, "did not reply"),
        (callee.id, "absent", RejectCode::CanisterError, "has no update method 'absent'"),
        (callee.id, "compose", RejectCode::CanisterError, "Composite query cannot be called in replicated mode"),
        (stopped.id, "echo", RejectCode::CanisterError, "is stopped"),
        (empty, "echo", RejectCode::CanisterError, "contains no Wasm module"),
        (deleted, "echo", RejectCode::DestinationInvalid, "not found"),
        (STRANGER, "echo", RejectCode::DestinationInvalid, "No route to canister"),
        (MANAGEMENT, "absent", RejectCode::CanisterError, "has no method 'absent'"),
    ] {
        assert_relayed(caller.update("call", Call::new(id, method, [])), code, text);
    }
    assert_eq!(callee.counts(), [1, 1, 1], "a reject keeps its changes, and a trap does not");
}

#[test]
fn a_trap_withdraws_the_calls_of_its_message() {
    let ic = system();
    let (caller, callee) = (probe(&ic), probe(&ic));
    let before = caller.balance();
    let call = Call { cycles: 1_000, ..Call::new(callee.id, "bump", []) };
    assert_rejected(caller.update("call_and_trap", call), CanisterCalledTrap, "boom");
    ic.tick();
    assert_eq!((callee.counts(), caller.balance()), (vec![0, 0, 0], before));
}

#[test]
fn a_trapping_callback_is_undone_and_its_cleanup_kept() {
    let ic = application();
    let (caller, callee) = (probe(&ic), probe(&ic));
    let call = Call { then: Then::BumpAndTrap, cleanup: Then::Bump, ..Call::new(callee.id, "bump", []) };
    assert_rejected(caller.update("bump_and_call", call.clone()), CanisterCalledTrap, "boom");
    assert_eq!((caller.counts(), callee.counts()), (vec![2, 2, 2], vec![1, 1, 1]));

    let answer = caller.update("call", Call { cleanup: Then::BumpAndTrap, ..call.clone() });
    assert_rejected(answer, CanisterCalledTrap, "call_on_cleanup also failed");
    let answer = caller.update("call", Call { then: Then::Ignore, ..call });
    assert_rejected(answer, CanisterDidNotReply, "did not reply");
    assert_eq!(caller.counts(), [2, 2, 2], "cleanup runs only after a trap");
}

#[test]
fn a_one_way_call_arrives_and_leaves_nothing_open() {
    let ic = application();
    let (caller, callee) = (probe(&ic), probe(&ic));
    assert_eq!(number(caller.update("try_call", Call { then: Then::Nothing, ..Call::new(callee.id, "bump", []) })), 0);
    ic.stop_canister(caller.id, None).unwrap();
    assert_eq!(callee.counts(), [1, 1, 1]);
}

#[test]
fn a_bounded_wait_times_out_although_the_callee_ran() {
    let ic = two_subnets();
    let (caller, callee) = far_apart(&ic);
    for (timeout, wait, times_out) in [(10, 10, false), (10, 11, true), (u32::MAX, 301, true), (0, 1_000, false)] {
        let before = callee.counts()[0];
        let message = caller.submit("call", Call { timeout, ..Call::new(callee.id, "bump", []) });
        ic.tick();
        ic.advance_time(Duration::from_secs(wait));
        let answer = ic.await_call(message);
        if times_out {
            assert_relayed(answer, RejectCode::SysUnknown, "Call deadline has expired.");
        } else {
            answer.unwrap();
        }
        assert_eq!(callee.counts()[0], before + 1);
    }
}

#[test]
fn a_late_response_does_not_run_the_callback_again() {
    let ic = two_subnets();
    let (caller, callee) = far_apart(&ic);
    caller.update("try_call", Call { timeout: 1, then: Then::Bump, ..Call::new(callee.id, "echo", []) }).unwrap();
    ic.advance_time(Duration::from_secs(5));
    (0..4).for_each(|_| ic.tick());
    assert_eq!(caller.counts(), [1, 1, 1]);
}

#[test]
fn a_canister_that_keeps_calling_itself_does_not_hold_up_a_round() {
    let ic = system();
    let spinner = install(
        &ic,
        module_importing(
            r#"(import "ic0" "canister_self_copy" (func $self (param i32 i32 i32)))"#,
            r#"(data (i32.const 80) "spin")
               (func (export "canister_update spin")
                 (call $bump)
                 (call $self (i32.const 64) (i32.const 0) (i32.const 10))
                 (call $call_new (i32.const 64) (i32.const 10) (i32.const 80) (i32.const 4)
                   (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 0))
                 (drop (call $call_perform))
                 (call $msg_reply))"#,
        ),
    );
    spinner.update("spin", []).unwrap();
    let after_one_round = spinner.counts()[0];
    ic.tick();
    assert!(1 < after_one_round && after_one_round < spinner.counts()[0]);
    ic.stop_canister(spinner.id, None).unwrap();
}

#[test]
fn the_queue_to_one_callee_holds_500_calls() {
    let ic = system();
    let flood = r#"(func (export "canister_update flood") (local $sent i64)
        (loop (if (i32.eqz (call $try_call)) (then (local.set $sent (i64.add (local.get $sent) (i64.const 1))) (br 1))))
        (call $reply (local.get $sent)))"#;
    let caller = install(&ic, module(flood));
    assert_eq!(number(caller.update("flood", Call { then: Then::Ignore, ..Call::new(STRANGER, "echo", []) })), 500);
}

#[test]
fn requests_may_be_10_mib_within_a_subnet_and_2_mib_across() {
    let ic = two_subnets();
    let (caller, remote) = far_apart(&ic);
    let send = |callee, bytes: usize| {
        caller.update("call", Call { padding: bytes - "size".len(), ..Call::new(callee, "size", []) })
    };
    assert_eq!(number(send(caller.id, 10 * MIB)), 10 * MIB as u64 - 4);
    assert_rejected(send(caller.id, 10 * MIB + 1), CanisterContractViolation, "exceeds the allowed local-subnet limit");
    assert_eq!(number(send(remote.id, 2 * MIB)), 2 * MIB as u64 - 4);
    assert_relayed(send(remote.id, 2 * MIB + 1), RejectCode::CanisterError, "exceeding the limit 2097152");
}

#[test]
fn a_composite_query_keeps_its_state_for_its_callbacks_only() {
    let ic = two_subnets();
    let (caller, remote) = far_apart(&ic);
    let bump_self = Call::new(caller.id, "bump_in_query", []);
    assert_eq!(numbers(caller.query("compose", bump_self.clone())), [1, 1, 1], "a callee sees the committed state");
    assert_eq!(numbers(caller.query("compose", Call { then: Then::ReplyCounts, ..bump_self })), [1, 1, 1]);
    assert_eq!(caller.counts(), [0, 0, 0]);

    let call = |callee, method| caller.query("compose", Call::new(callee, method, []));
    assert_relayed(call(caller.id, "bump"), RejectCode::CanisterError, "has no query method 'bump'");
    assert_relayed(call(remote.id, "echo"), RejectCode::DestinationInvalid, "not found");
    let trapping = Call { then: Then::BumpAndTrap, ..Call::new(caller.id, "echo", []) };
    assert_rejected(caller.query("compose", trapping), CanisterCalledTrap, "boom");
}

#[test]
fn a_composite_query_has_a_depth_limit() {
    let ic = application();
    let canister = probe(&ic);
    let nested = |depth| {
        (1..depth).fold(Call::new(canister.id, "echo", [9]), |inner, _| Call::new(canister.id, "compose", inner))
    };
    assert_eq!(canister.query("compose", nested(5)).unwrap(), [9]);
    assert_rejected(canister.query("compose", nested(7)), QueryCallGraphTooDeep, "maximum call depth");
}
