//! Updates, queries and `inspect_message`, and what a trap or a query leaves behind.

use crate::support::*;
use pocket_ic::{ErrorCode::*, IngressStatusResult, RejectCode, common::rest::BlobCompression};

#[test]
fn an_update_keeps_its_changes_and_a_trap_or_a_query_does_not() {
    let ic = application();
    let canister = probe(&ic);
    assert_rejected(canister.update("bump_and_trap", []), CanisterCalledTrap, "boom");
    assert!(ic.get_stable_memory(canister.id).is_empty());
    assert_eq!(numbers(canister.update("bump", [])), [1, 1, 1]);
    assert_rejected(canister.update("bump_and_trap", []), CanisterCalledTrap, "boom");
    assert_eq!(numbers(canister.query("bump_in_query", [])), [2, 2, 2]);
    assert_eq!(numbers(canister.update("bump_in_query", [])), [2, 2, 2]);
    assert_eq!(canister.counts(), [1, 1, 1]);
}

#[test]
fn growth_is_undone_and_comes_back_as_zeros() {
    let ic = application();
    let canister = install(
        &ic,
        module(
            r#"(func $grow (export "canister_update grow") (export "canister_query grow_in_query")
                 (call $append (i64.extend_i32_s (memory.grow (i32.const 1))))
                 (call $append (call $stable64_grow (i64.const 1)))
                 (call $append (i64.load (i32.const 0x10000)))
                 (call $reply (call $stable_count))
                 (i64.store (i32.const 0x10000) (i64.const 7))
                 (call $bump))
               (func (export "canister_update grow_and_trap") (call $grow) (unreachable))
               (func (export "canister_query beyond") (drop (i32.load (i32.const 0x10000))) (call $msg_reply))"#,
        ),
    );
    assert_rejected(canister.update("grow_and_trap", []), CanisterTrapped, "unreachable");
    assert_eq!(numbers(canister.query("grow_in_query", [])), [1, 0, 0, 0]);
    assert_rejected(canister.query("beyond", []), CanisterTrapped, "heap out of bounds");
    assert_eq!(numbers(canister.update("grow", [])), [1, 0, 0, 0]);
    assert_eq!(numbers(canister.update("grow", [])), [2, 1, 7, 1]);
}

#[test]
fn both_memories_follow_a_model_through_commits_and_traps() {
    const SIZE: usize = 6 << 16;
    // The argument is a heap offset, a stable offset, a length, a byte, and whether to trap.
    let scribble = r#"
        (func (export "canister_init") (call $reserve (i32.const 0x70000)) (drop (call $stable64_grow (i64.const 6))))
        (func (export "canister_update scribble") (local $at i32)
          (local.set $at (i32.add (i32.const 0x10000) (i32.wrap_i64 (call $number))))
          (memory.fill (local.get $at) (i32.load (i32.const 4120)) (i32.load (i32.const 4112)))
          (call $stable64_write (i64.load (i32.const 4104)) (i64.extend_i32_u (local.get $at)) (i64.load (i32.const 4112)))
          (if (i32.load (i32.const 4128)) (then (unreachable)))
          (call $msg_reply))
        (func (export "canister_query heap")
          (call $msg_reply_data_append (i32.const 0x10000) (i32.const 0x60000)) (call $msg_reply))"#;
    let ic = application();
    let canister = install(&ic, module(scribble));
    let (mut heap, mut stable, mut random) = (vec![0; SIZE], vec![0; SIZE], fastrand::Rng::with_seed(1));
    for byte in 1..=100 {
        let len = random.usize(..SIZE) >> random.u32(..12);
        let (in_heap, in_stable, traps) = (random.usize(..=SIZE - len), random.usize(..=SIZE - len), random.bool());
        let arg = [in_heap, in_stable, len, byte, traps.into()].map(usize::to_le_bytes).concat();
        assert_eq!(canister.update("scribble", arg).is_err(), traps);
        if !traps {
            heap[in_heap..][..len].fill(byte as u8);
            stable[in_stable..][..len].fill(byte as u8);
        }
        if byte % 20 == 0 {
            assert!(canister.query("heap", []).unwrap() == heap && ic.get_stable_memory(canister.id) == stable);
        }
    }
}

#[test]
fn each_wasm_trap_is_named_and_leaves_the_canister_working() {
    let ic = application();
    for (body, text) in [
        ("(unreachable)", "Canister trapped: unreachable"),
        ("(drop (i32.div_u (i32.const 1) (i32.const 0)))", "integer division by 0"),
        ("(i32.store (i32.const -4) (i32.const 0))", "heap out of bounds"),
        ("(memory.fill (i32.const 0) (i32.const 0) (i32.const 0x10001))", "heap out of bounds"),
        ("(call $stable64_read (i64.const 0) (i64.const -1) (i64.const 2))", "stable memory out of bounds"),
        ("(call $stable64_write (i64.const 0) (i64.const -1) (i64.const 2))", "heap out of bounds"),
        ("(call_indirect (i32.const 99))", "table out of bounds"),
        ("(call $fail)", "stack overflow"),
    ] {
        let canister =
            install(&ic, module(&format!(r#"(func $fail (export "canister_update fail") (call $bump) {body})"#)));
        assert_rejected(canister.update("fail", []), CanisterTrapped, text);
        assert_eq!(numbers(canister.update("bump", [])), [1, 1, 1]);
    }
}

#[test]
fn a_reject_carries_its_codes_and_whether_it_is_certified() {
    let ic = application();
    let (canister, empty) = (probe(&ic), Canister { ic: &ic, id: ic.create_canister() });
    for (answer, reject_code, error_code, certified) in [
        (canister.update("bump_and_reject", []), RejectCode::CanisterReject, CanisterRejectedMessage, true),
        (canister.update("bump_and_trap", []), RejectCode::CanisterError, CanisterCalledTrap, true),
        (canister.update("stay_silent", []), RejectCode::CanisterError, CanisterDidNotReply, true),
        (canister.update("absent", []), RejectCode::CanisterError, CanisterMethodNotFound, true),
        (canister.update("compose", []), RejectCode::CanisterError, CompositeQueryCalledInReplicatedMode, true),
        (canister.query("bump", []), RejectCode::CanisterError, CanisterMethodNotFound, false),
        (empty.update("bump", []), RejectCode::CanisterError, CanisterWasmModuleNotFound, false),
        (empty.query("bump", []), RejectCode::CanisterError, CanisterWasmModuleNotFound, false),
    ] {
        let reject = answer.unwrap_err();
        assert_eq!((reject.reject_code, reject.error_code, reject.certified), (reject_code, error_code, certified));
    }
    assert_eq!(canister.update("bump_and_reject", []).unwrap_err().reject_message, "boom");
    let trap = format!("Error from Canister {}: Canister called `ic0.trap` with message: 'boom'.", canister.id);
    assert_eq!(canister.update("bump_and_trap", []).unwrap_err().reject_message, trap);
}

#[test]
fn inspect_message_guards_users_updates_only_and_changes_nothing() {
    let ic = application();
    let inspect = r#"(func (export "canister_inspect_message")
        (call $bump)
        (if (i32.eq (call $name_size) (i32.const 9)) (then (call $boom)))
        (if (call $msg_arg_data_size) (then (call $accept_message))))"#;
    let canister = install(
        &ic,
        module_importing(r#"(import "ic0" "msg_method_name_size" (func $name_size (result i32)))"#, inspect),
    );
    let before = canister.balance();
    assert_rejected(
        ic.submit_call(canister.id, ANYONE, "bump", vec![]),
        CanisterRejectedMessage,
        "rejected the message",
    );
    assert_rejected(ic.submit_call(canister.id, ANYONE, "nine_long", vec![1]), CanisterCalledTrap, "boom");
    assert_eq!((canister.counts(), canister.balance()), (vec![0, 0, 0], before));
    assert_eq!(numbers(canister.update("bump", [1])), [1, 1, 1]);
    assert_eq!(numbers(probe(&ic).update("call", Call::new(canister.id, "bump", []))), [2, 2, 2]);
}

#[test]
fn only_its_sender_may_read_a_messages_status() {
    let ic = application();
    let message = probe(&ic).submit("echo", [4]);
    assert!(matches!(ic.ingress_status_as(message.clone(), STRANGER), IngressStatusResult::NotAvailable));
    ic.tick();
    assert!(matches!(ic.ingress_status_as(message.clone(), STRANGER), IngressStatusResult::Forbidden(_)));
    assert!(matches!(ic.ingress_status_as(message, ANYONE), IngressStatusResult::Success(Ok(reply)) if reply == [4]));
}

#[test]
fn stable_memory_can_be_set_plain_or_gzipped() {
    use std::io::Read;
    let ic = application();
    let canister = probe(&ic);
    ic.set_stable_memory(canister.id, vec![9; 70_000], BlobCompression::NoCompression);
    assert_eq!(ic.get_stable_memory(canister.id), [vec![9; 70_000], vec![0; (2 << 16) - 70_000]].concat());
    let mut gzipped = vec![];
    flate2::read::GzEncoder::new(&[41][..], flate2::Compression::fast()).read_to_end(&mut gzipped).unwrap();
    ic.set_stable_memory(canister.id, gzipped, BlobCompression::Gzip);
    assert_eq!(numbers(canister.update("bump", [])), [1, 1, 42]);
    assert_panics(|| ic.get_stable_memory(ic.create_canister()), "CanisterIsEmpty");
}
