//! The management canister, called by users and by canisters.

use crate::support::*;
use candid::Reserved;
use ic_management_canister_types::*;
use pocket_ic::{CanisterSettings as Settings, ErrorCode::*, PocketIc, RejectCode};
use std::time::Duration;

fn status(canister: Canister) -> CanisterStatusResult {
    let id = CanisterIdRecord { canister_id: canister.id };
    candid::decode_one(&canister.as_user("canister_status", id).unwrap()).unwrap()
}

/// A canister that cannot stop: its call stays open for as long as the callee keeps calling itself.
fn held_open(ic: &PocketIc) -> (Canister<'_>, Canister<'_>) {
    let spin = r#"(data (i32.const 80) "echo") (elem (i32.const 1) $again)
        (func $again (param i32)
          (if (i64.ne (global.get $count) (i64.const 0)) (then (return (call $msg_reply))))
          (call $call_new (i32.const 0) (i32.const 0) (i32.const 80) (i32.const 4)
            (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 0))
          (drop (call $call_perform)))
        (func (export "canister_update hold") (call $again (i32.const 0)))"#;
    let (caller, callee) = (probe(ic), install(ic, module(spin)));
    caller.update("try_call", Call { then: Then::Bump, ..Call::new(callee.id, "hold", []) }).unwrap();
    (caller, callee)
}

#[test]
fn stopping_waits_for_open_calls_and_refuses_new_ones() {
    let ic = application();
    let (canister, callee) = held_open(&ic);
    let stop = canister.submit_as_user("stop_canister", CanisterIdRecord { canister_id: canister.id });
    assert_panics(|| ic.await_call(stop.clone()), "after 100 rounds");
    assert_eq!(status(canister).status, CanisterStatusType::Stopping);
    assert_rejected(canister.update("bump", []), CanisterStopping, "is stopping");
    assert_rejected(ic.delete_canister(canister.id, None), CanisterNotStopped, "must be stopped");

    callee.update("bump", []).unwrap();
    ic.await_call(stop).unwrap();
    assert_rejected(canister.query("counts", []), CanisterStopped, "is stopped");
    ic.stop_canister(canister.id, None).unwrap();
    ic.start_canister(canister.id, None).unwrap();
    assert_eq!(canister.counts(), [1, 1, 1], "the callback ran while the canister was stopping");
}

#[test]
fn a_stop_request_is_cancelled_by_a_start_and_times_out_after_five_minutes() {
    let ic = application();
    let (canister, _) = held_open(&ic);
    let stop = || canister.submit_as_user("stop_canister", CanisterIdRecord { canister_id: canister.id });
    let cancelled = stop();
    ic.start_canister(canister.id, None).unwrap();
    assert_rejected(ic.await_call(cancelled), CanisterStoppingCancelled, "cancelled");
    let timed_out = stop();
    ic.tick();
    ic.advance_time(Duration::from_secs(300));
    assert_rejected(ic.await_call(timed_out), StopCanisterRequestTimeout, "timed out");
    assert_eq!(status(canister).status, CanisterStatusType::Stopping);
}

#[test]
fn a_deleted_canister_is_gone_and_its_id_is_not_handed_out_again() {
    let ic = application();
    let canister = probe(&ic);
    ic.stop_canister(canister.id, None).unwrap();
    ic.delete_canister(canister.id, None).unwrap();
    assert!(!ic.canister_exists(canister.id));
    assert_rejected(canister.update("bump", []), CanisterNotFound, "not found");
    assert_rejected(canister.query("counts", []), CanisterNotFound, "not found");
    assert_rejected(ic.canister_status(canister.id, None), CanisterNotFound, "not found");
    assert_panics(|| ic.get_controllers(canister.id), "CanisterNotFound(CanisterId");
    assert_ne!(ic.create_canister(), canister.id);
}

#[test]
fn only_controllers_manage_a_canister() {
    let ic = application();
    let (canister, other) = (probe(&ic), probe(&ic));
    ic.set_controllers(canister.id, None, vec![STRANGER]).unwrap();
    assert_eq!(ic.get_controllers(canister.id), [STRANGER]);
    for result in [
        canister.upgrade(module("")),
        ic.uninstall_canister(canister.id, None),
        ic.stop_canister(canister.id, None),
        ic.start_canister(canister.id, None),
        ic.delete_canister(canister.id, None),
        ic.set_controllers(canister.id, None, vec![ANYONE]),
        ic.upload_chunk(canister.id, None, vec![1]).map(drop),
    ] {
        assert_rejected(result, CanisterInvalidController, "Only controllers of canister");
    }
    assert_rejected(ic.canister_status(canister.id, None), CanisterStatusAccessDenied, "not allowed");
    let id = CanisterIdRecord { canister_id: canister.id };
    assert_relayed(
        other.manage::<Reserved>("stop_canister", &id, 0),
        RejectCode::CanisterError,
        "Only the controllers",
    );
    canister.manage::<CanisterStatusResult>("canister_status", &id, 0).unwrap();
    ic.stop_canister(canister.id, Some(STRANGER)).unwrap();
}

#[test]
fn the_status_shows_settings_memory_and_a_growing_version() {
    let ic = application();
    let canister = probe(&ic);
    let before = status(canister);
    assert_eq!(before.settings.freezing_threshold, 2_592_000u32);
    assert_eq!(before.settings.wasm_memory_limit, 3u64 << 30);
    canister.update("bump", []).unwrap();
    canister.configure(Settings { compute_allocation: Some(1u8.into()), ..Default::default() });
    let after = status(canister);
    assert_eq!((after.version, after.cycles), (before.version + 2, canister.balance().into()));
    assert_eq!((after.settings.compute_allocation, after.settings.controllers), (1u8.into(), vec![ANYONE]));
    assert_eq!(after.memory_metrics.wasm_binary_size, module("").len());
    assert_eq!(after.memory_size - before.memory_size, after.memory_metrics.stable_memory_size);

    let by_query = canister.query_as_user("canister_status", CanisterIdRecord { canister_id: canister.id }).unwrap();
    assert_eq!(candid::decode_one::<CanisterStatusResult>(&by_query).unwrap().version, after.version);
    let own_id = candid::encode_one(CanisterIdRecord { canister_id: canister.id }).unwrap();
    assert_eq!(canister.query("compose", Call::new(MANAGEMENT, "canister_status", own_id)).unwrap(), by_query);
}

#[test]
fn settings_out_of_bounds_change_nothing() {
    let ic = application();
    let canister = empty_with(&ic, TRILLION);
    let before = status(canister).settings;
    let valid = Settings { freezing_threshold: Some(1_000_000u32.into()), ..Default::default() };
    for (settings, code) in [
        (Settings { compute_allocation: Some(101u8.into()), ..valid.clone() }, InvalidManagementPayload),
        (Settings { controllers: Some(vec![ANYONE; 11]), ..valid.clone() }, InvalidManagementPayload),
        (Settings { compute_allocation: Some(1u8.into()), ..valid.clone() }, InsufficientCyclesInComputeAllocation),
        (Settings { memory_allocation: Some((1u64 << 36).into()), ..valid }, InsufficientCyclesInMemoryAllocation),
    ] {
        assert_eq!(ic.update_canister_settings(canister.id, None, settings).unwrap_err().error_code, code);
    }
    assert_eq!(status(canister).settings, before);
}

#[test]
fn a_canister_creates_funds_installs_and_inspects_another() {
    let ic = application();
    let parent = probe(&ic);
    let create = |cycles| parent.manage::<CanisterIdRecord>("create_canister", CreateCanisterArgs::default(), cycles);
    assert_relayed(create(499_999_999_999), RejectCode::CanisterReject, "requires a fee of 500_000_000_000");
    let id = create(TRILLION as u64).unwrap();
    let child = Canister { ic: &ic, id: id.canister_id };
    parent.manage::<Reserved>("deposit_cycles", &id, 7).unwrap();
    assert_eq!((child.balance(), ic.get_controllers(child.id)), (500_000_000_007, vec![parent.id]));

    let wasm_module = module(r#"(@custom "icp:public a" "1") (@custom "icp:private b" "2")"#);
    let mode = CanisterInstallMode::Install;
    let args = InstallCodeArgs { mode, canister_id: child.id, wasm_module, arg: vec![], sender_canister_version: None };
    parent.manage::<Reserved>("install_code", args, 0).unwrap();
    assert_eq!(child.counts(), [0, 0, 0]);

    let args = CanisterInfoArgs { canister_id: child.id, num_requested_changes: Some(1) };
    let info: CanisterInfoResult = child.manage("canister_info", args, 0).unwrap();
    assert_eq!(info.total_num_changes, 2);
    assert!(matches!(&info.recent_changes[..], [Change { details: Some(ChangeDetails::CodeDeployment(_)), .. }]));

    let metadata = |reader: Canister, name: &str| {
        let args = CanisterMetadataArgs { canister_id: child.id, name: name.into() };
        reader.manage("canister_metadata", args, 0).map(|result: CanisterMetadataResult| result.value)
    };
    assert_eq!((metadata(child, "a").unwrap(), metadata(parent, "b").unwrap()), (b"1".into(), b"2".into()));
    assert_relayed(metadata(child, "b"), RejectCode::CanisterReject, "no metadata section");
    assert_rejected(
        parent.as_user("create_canister", CreateCanisterArgs::default()),
        CanisterRejectedMessage,
        "Only canisters",
    );
}

#[test]
fn the_log_keeps_the_newest_prints_and_traps_for_those_who_may_see_it() {
    let ic = application();
    let canister = probe(&ic);
    canister.update("print", *b"first").unwrap();
    canister.update("bump_and_trap", []).unwrap_err();
    canister.query("compose", []).unwrap_err();
    canister.upgrade(module("")).unwrap();
    assert_eq!(canister.log(), ["first", "[TRAP]: boom"]);

    for letter in *b"abc" {
        canister.update("print", [letter; 2_000]).unwrap();
    }
    assert_eq!(canister.log(), ["b".repeat(2_000), "c".repeat(2_000)]);
    assert_rejected(ic.fetch_canister_logs(canister.id, STRANGER), CanisterRejectedMessage, "not allowed");
    let settings = CanisterSettings { log_visibility: Some(LogVisibility::Public), ..Default::default() };
    let args = UpdateSettingsArgs { canister_id: canister.id, settings, sender_canister_version: None };
    canister.as_user("update_settings", args).unwrap();
    assert_eq!(ic.fetch_canister_logs(canister.id, STRANGER).unwrap()[0].idx, 3);
    canister.reinstall(module("")).unwrap();
    assert!(canister.log().is_empty());
}
