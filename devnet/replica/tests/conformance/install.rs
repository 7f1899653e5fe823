//! Installing, upgrading and removing code, and which modules are accepted.

use crate::support::*;
use flate2::{Compression, read::GzEncoder};
use ic_management_canister_types::{CanisterInstallMode, InstallCodeArgs, UpgradeFlags};
use pocket_ic::{ErrorCode::*, RejectCode};
use sha2::{Digest, Sha256};
use std::io::Read;

fn hook(name: &str, body: &str) -> Vec<u8> {
    module(&format!(r#"(func (export "canister_{name}") {body})"#))
}

fn module_hash(canister: Canister) -> Option<Vec<u8>> {
    canister.ic.canister_status(canister.id, None).unwrap().module_hash
}

fn deploy(canister: Canister, mode: CanisterInstallMode, wasm_module: Vec<u8>) -> Answer {
    let args =
        InstallCodeArgs { mode, canister_id: canister.id, wasm_module, arg: vec![], sender_canister_version: None };
    canister.as_user("install_code", args)
}

#[test]
fn start_and_init_run_once_with_the_argument() {
    let ic = application();
    let canister = Canister { ic: &ic, id: ic.create_canister() };
    let wasm =
        module(r#"(start $bump) (func (export "canister_init") (call $bump) (global.set $count (call $number)))"#);
    ic.install_canister(canister.id, wasm.clone(), 40u64.to_le_bytes().into(), None);
    assert_eq!(numbers(canister.update("bump", [])), [3, 41, 3]);
    assert_rejected(deploy(canister, CanisterInstallMode::Install, wasm), CanisterNonEmpty, "not empty");
}

#[test]
fn gzipped_and_chunked_modules_install_under_the_hash_of_their_bytes() {
    let ic = application();
    let large = module(&format!(r#"(data "{}")"#, "x".repeat(2 * MIB)));
    let mut gzipped = vec![];
    GzEncoder::new(&module("")[..], Compression::fast()).read_to_end(&mut gzipped).unwrap();
    for (wasm, chunks) in [(large, 3), (gzipped, 0)] {
        let canister = install(&ic, wasm.clone());
        assert_eq!(numbers(canister.update("bump", [])), [1, 1, 1]);
        assert_eq!(module_hash(canister).unwrap(), Sha256::digest(wasm).to_vec());
        assert_eq!(ic.stored_chunks(canister.id, None).unwrap().len(), chunks);
    }
}

#[test]
fn the_chunk_store_checks_sizes_hashes_and_controllers() {
    let ic = application();
    let (store, target, wasm) = (ic.create_canister(), ic.create_canister(), module(""));
    assert_rejected(ic.upload_chunk(store, None, vec![0; MIB + 1]), CanisterContractViolation, "exceeds the maximum");
    let hashes: Vec<_> = wasm.chunks(1_000).map(|chunk| ic.upload_chunk(store, None, chunk.into()).unwrap()).collect();
    let install = |hashes: &[Vec<u8>]| {
        let (mode, hash) = (pocket_ic::CanisterInstallMode::Reinstall, Sha256::digest(&wasm).to_vec());
        ic.install_chunked_canister(target, None, mode, store, hashes.into(), hash, vec![])
    };
    assert_rejected(install(&hashes[1..]), CanisterContractViolation, "does not match given hash");
    install(&hashes).unwrap();
    ic.clear_chunk_store(store, None).unwrap();
    assert_rejected(install(&hashes), CanisterContractViolation, "was not found");
    ic.set_controllers(store, None, vec![STRANGER]).unwrap();
    assert_rejected(install(&hashes), CanisterInvalidController, "Only the controllers");
}

#[test]
fn an_upgrade_keeps_stable_memory_and_a_reinstall_nothing() {
    let ic = application();
    let canister = install(&ic, hook("pre_upgrade", "(call $bump)"));
    canister.update("bump", []).unwrap();
    canister.upgrade(hook("post_upgrade", "(call $bump)")).unwrap();
    assert_eq!(canister.counts(), [1, 1, 3]);
    canister.upgrade(hook("init", "(call $boom)")).unwrap();
    assert_eq!(canister.counts(), [0, 0, 3]);
    canister.reinstall(module("")).unwrap();
    assert_eq!(canister.counts(), [0, 0, 0]);
}

#[test]
fn a_failed_install_or_upgrade_changes_nothing() {
    let ic = application();
    let canister = install(&ic, hook("pre_upgrade", "(call $bump) (drop (call $stable64_grow (i64.const 3)))"));
    canister.update("bump", []).unwrap();
    canister.update("set_timer", u64::MAX.to_le_bytes()).unwrap();
    let hash = module_hash(canister);
    assert_rejected(canister.upgrade(hook("post_upgrade", "(call $bump) (call $boom)")), CanisterCalledTrap, "boom");
    assert_rejected(canister.upgrade(module("(start $boom)")), CanisterCalledTrap, "boom");
    assert_rejected(canister.reinstall(hook("init", "(call $bump) (call $boom)")), CanisterCalledTrap, "boom");
    assert_rejected(canister.upgrade(b"not wasm".into()), CanisterInvalidWasm, "unsupported canister module format");
    assert_eq!((canister.counts(), module_hash(canister)), (vec![1, 1, 1], hash));
    assert_eq!(ic.get_stable_memory(canister.id).len(), 1 << 16);
    assert_eq!(number(canister.update("set_timer", [0; 8])), u64::MAX);
    assert_eq!(canister.log(), ["[TRAP]: boom"; 3]);

    let empty = Canister { ic: &ic, id: ic.create_canister() };
    assert_rejected(empty.reinstall(hook("init", "(call $boom)")), CanisterCalledTrap, "boom");
    assert_rejected(empty.upgrade(module("")), CanisterWasmModuleNotFound, "no Wasm module");
}

#[test]
fn a_trapping_pre_upgrade_can_be_skipped() {
    let ic = application();
    let canister = install(&ic, hook("pre_upgrade", "(call $boom)"));
    assert_rejected(canister.upgrade(module("")), CanisterCalledTrap, "boom");
    let flags = UpgradeFlags { skip_pre_upgrade: Some(true), wasm_memory_persistence: None };
    deploy(canister, CanisterInstallMode::Upgrade(Some(flags)), module("")).unwrap();
}

#[test]
fn orthogonal_persistence_keeps_the_heap() {
    let ic = application();
    let persistent =
        |fields| module(&format!(r#"(@custom "icp:private enhanced-orthogonal-persistence" "") {fields}"#));
    let canister = install(&ic, persistent(""));
    canister.update("bump", []).unwrap();
    let keep = |wasm| ic.upgrade_eop_canister(canister.id, wasm, vec![], None);
    assert_rejected(canister.upgrade(persistent("")), CanisterContractViolation, "Missing upgrade option");
    assert_rejected(keep(module("")), CanisterContractViolation, "Invalid upgrade option");
    let failing = r#"(func (export "canister_post_upgrade") (call $bump) (call $boom))"#;
    assert_rejected(keep(persistent(failing)), CanisterCalledTrap, "boom");
    keep(persistent("")).unwrap();
    assert_eq!(canister.counts(), [1, 0, 1]);
}

#[test]
fn an_upgrade_hands_open_callbacks_to_the_new_module_and_an_uninstall_drops_them() {
    let ic = builder().with_system_subnet().with_bitcoin_subnet().build();
    let (caller, callee) = (probe(&ic), probe_on(&ic, ic.topology().get_bitcoin().unwrap()));
    let before = caller.balance();
    let call = Call { cycles: 500, then: Then::ReplyCounts, ..Call::new(callee.id, "echo", []) };
    let message = caller.submit("bump_and_call", call.clone());
    ic.tick();
    caller.upgrade(module("")).unwrap();
    assert_eq!(numbers(ic.await_call(message)), [0, 0, 1]);

    let message = caller.submit("call", Call { then: Then::Bump, ..call });
    ic.tick();
    ic.uninstall_canister(caller.id, None).unwrap();
    assert_rejected(ic.await_call(message), CanisterRejectedMessage, "Canister has been uninstalled.");
    assert_eq!(module_hash(caller), None);
    assert_eq!((caller.install(module("")).counts(), caller.balance()), (vec![0, 0, 0], before));
}

#[test]
fn a_module_needs_no_memory_table_or_export() {
    let ic = application();
    install(&ic, wat::parse_str("(module)").unwrap());
    install(&ic, wat::parse_str("(module (memory 1) (global (mut f64) (f64.const 1)) (func $f) (start $f))").unwrap());
    let bare = r#"(module (import "ic0" "msg_reply" (func $reply)) (export "canister_query hi" (func $reply)))"#;
    let canister = install(&ic, wat::parse_str(bare).unwrap());
    assert_eq!(canister.update("hi", []).unwrap(), [0; 0]);
    assert_relayed(probe(&ic).update("call", Call::new(canister.id, "ho", [])), RejectCode::CanisterError, "no update");
}

#[test]
fn a_module_that_the_ic_would_refuse_is_refused_with_the_reason() {
    let ic = application();
    let canister = Canister { ic: &ic, id: ic.create_canister() };
    let many_globals = "(global i32 (i32.const 0))".repeat(1_001);
    for (fields, reason) in [
        (r#"(import "wasi_snapshot_preview1" "fd_write" (func))"#, "wasi_snapshot_preview1"),
        (r#"(import "env" "memory" (memory 1))"#, "no function of 'ic0'"),
        (r#"(import "ic0" "teleport" (func))"#, "teleport"),
        (r#"(import "ic0" "time" (func (result i32)))"#, "time"),
        (r#"(import "ic0" "stable_size" (func (result i32))) (memory i64 1)"#, "stable_size"),
        (r#"(func (export "canister_start"))"#, "reserved function 'canister_start'"),
        (r#"(func (export "canister_init") (param i32))"#, "invalid function signature"),
        (r#"(func $f (param i32)) (start $f)"#, "invalid function signature"),
        (r#"(func (export "canister_update a") (export "canister_query a"))"#, "Duplicate function 'a'"),
        (r#"(@custom "icp:secret a" "")"#, "neither icp:public nor icp:private"),
        (r#"(@custom "icp:public a" "") (@custom "icp:private a" "")"#, "used twice"),
        ("(memory 1) (memory 1)", "multiple memories"),
        (r#"(memory 1) (data (i32.const 65536) "x")"#, "outside the initial memory"),
        ("(func (result i32))", "type mismatch"),
        (&many_globals, "1001 globals"),
    ] {
        let wasm = wat::parse_str(format!("(module {fields})")).unwrap();
        assert_rejected(canister.reinstall(wasm), CanisterInvalidWasm, reason);
    }
    assert_rejected(canister.reinstall(module("")[..100].into()), CanisterInvalidWasm, "Failed to decode");
    assert_rejected(canister.reinstall(b"\x1f\x8b\x08 cut off".into()), CanisterInvalidWasm, "decompress");
}
