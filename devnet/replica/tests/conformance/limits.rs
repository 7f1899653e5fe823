//! The limits on instructions, memory and message size.

use crate::support::*;
use ic_management_canister_types::{CanisterInstallMode, InstallCodeArgs};
use pocket_ic::{CanisterSettings, ErrorCode::*};

const BILLION: u64 = 1_000_000_000;

/// `$burn` spends at least that many instructions, quickly: a float addition costs 20, and none is ever used.
fn burner(fields: &str) -> Vec<u8> {
    let additions = "(f64.add (f64.const 1))".repeat(2_000);
    module(&format!(
        r#"(func $burn (param $total i64) (local $left i64)
             (local.set $left (i64.div_u (local.get $total) (i64.const 42000)))
             (loop
               (f64.const 0) {additions} (drop)
               (br_if 0 (i64.ge_s (local.tee $left (i64.sub (local.get $left) (i64.const 1))) (i64.const 0)))))
           (func (export "canister_update burn") (export "canister_query burn_in_query")
             (call $bump) (call $burn (call $number)) (call $msg_reply))
           {fields}"#
    ))
}

#[test]
fn instruction_limits_depend_on_the_message_and_the_subnet() {
    let wasm = burner(r#"(func (export "canister_post_upgrade") (call $burn (call $number)))"#);
    for (ic, update, query, install_limit) in [(application(), 40, 5, 300), (system(), 50, 50, 1_000)] {
        let canister = install(&ic, wasm.clone());
        let (near, over) =
            (|limit: u64| (limit * BILLION / 100 * 99).to_le_bytes(), |limit: u64| (limit * BILLION).to_le_bytes());
        let text = |limit| format!("exceeded the limit of {} instructions", limit * BILLION);
        canister.query("burn_in_query", near(query)).unwrap();
        assert_rejected(canister.query("burn_in_query", over(query)), CanisterInstructionLimitExceeded, &text(query));
        assert_rejected(canister.update("burn_in_query", over(query)), CanisterInstructionLimitExceeded, &text(query));
        canister.update("burn", near(update)).unwrap();
        assert_rejected(canister.update("burn", over(update)), CanisterInstructionLimitExceeded, &text(update));
        assert_eq!(canister.counts(), [1, 1, 1]);

        let upgrade = canister.submit_as_user(
            "install_code",
            InstallCodeArgs {
                mode: CanisterInstallMode::Upgrade(None),
                canister_id: canister.id,
                wasm_module: wasm.clone(),
                arg: over(install_limit).into(),
                sender_canister_version: None,
            },
        );
        (0..install_limit / 2).for_each(|_| ic.tick());
        assert_rejected(ic.await_call(upgrade), CanisterInstructionLimitExceeded, &text(install_limit));
    }
}

#[test]
fn a_benchmarking_subnet_lifts_the_limits_but_not_for_inspect_message() {
    let ic = builder().with_benchmarking_application_subnet().build();
    install(&ic, burner("")).query("burn_in_query", (6 * BILLION).to_le_bytes()).unwrap();
    let inspect =
        r#"(func (export "canister_inspect_message") (call $burn (i64.const 200000000)) (call $accept_message))"#;
    assert_rejected(install(&ic, burner(inspect)).update("bump", []), CanisterInstructionLimitExceeded, "200000000");
}

#[test]
fn page_charges_count_towards_the_limit() {
    let ic = application();
    let grow = r#"(func (export "canister_query grow") (call $msg_reply) (drop (memory.grow (i32.const 32000))))"#;
    assert_rejected(install(&ic, module(grow)).query("grow", []), CanisterInstructionLimitExceeded, "5000000000");
}

#[test]
fn a_long_message_takes_a_round_for_each_slice_and_the_next_waits() {
    let ic = application();
    let canister = install(&ic, burner(""));
    let messages = [canister.submit("burn", (5 * BILLION).to_le_bytes()), canister.submit("bump", [])];
    for done in [false, false, true] {
        ic.tick();
        assert_eq!(messages.clone().map(|message| ic.ingress_status(message).is_some()), [done; 2]);
    }
}

#[test]
fn long_heartbeats_do_not_starve_messages() {
    let ic = application();
    let canister = install(&ic, burner(r#"(func (export "canister_heartbeat") (call $burn (i64.const 3000000000)))"#));
    assert_eq!(numbers(canister.update("bump", [])), [1, 1, 1]);
    ic.stop_canister(canister.id, None).unwrap();
}

#[test]
fn the_wasm_memory_limit_binds_updates_and_installs_only() {
    let ic = system();
    let grow = r#"(func (export "canister_update grow") (export "canister_query grow_in_query")
        (call $reply (i64.extend_i32_s (memory.grow (i32.wrap_i64 (call $number))))))"#;
    let canister = install(&ic, module(grow));
    let pages = |count: u64| count.to_le_bytes();
    assert_rejected(canister.update("grow", pages(3 << 14)), CanisterWasmMemoryLimitExceeded, "3221225472 bytes");
    assert_eq!(number(canister.query("grow_in_query", pages(0xffff))), 1);
    assert_eq!(number(canister.query("grow_in_query", pages(0x10000))), u64::MAX, "4 GiB is the end");

    canister.configure(CanisterSettings { wasm_memory_limit: Some((2u32 << 16).into()), ..Default::default() });
    assert_eq!(number(canister.update("grow", pages(1))), 1);
    assert_rejected(canister.update("grow", pages(1)), CanisterWasmMemoryLimitExceeded, "131072 bytes");
    let large = wat::parse_str("(module (memory 3))").unwrap();
    assert_rejected(canister.upgrade(large), CanisterWasmMemoryLimitExceeded, "131072 bytes");
}

#[test]
fn stable_memory_reaches_500_gib_and_a_query_may_touch_one() {
    let ic = system();
    let fields = r#"
        (func (export "canister_update grow") (call $reply (call $stable64_grow (call $number))))
        (func (export "canister_update last_byte")
          (call $stable64_write (i64.const 536870911999) (i64.const 32) (i64.const 1))
          (call $stable64_read (i64.const 8) (i64.const 536870911992) (i64.const 8))
          (call $reply (i64.shr_u (i64.load (i32.const 8)) (i64.const 56))))
        (func (export "canister_query touch") (export "canister_update touch_in_update") (local $left i64)
          (local.set $left (call $number))
          (loop
            (call $stable64_read (i64.const 8) (i64.mul (local.get $left) (i64.const 4096)) (i64.const 1))
            (br_if 0 (i64.ne (local.tee $left (i64.sub (local.get $left) (i64.const 1))) (i64.const 0))))
          (call $msg_reply))"#;
    let canister = install(&ic, module(fields));
    assert_eq!(number(canister.update("grow", (500u64 << 14).to_le_bytes())), 0);
    assert_eq!(number(canister.update("grow", 1u64.to_le_bytes())), u64::MAX);
    assert_eq!(number(canister.update("last_byte", [])), u64::from(b'b'));

    let blocks = |gibibytes: u64, more: u64| ((gibibytes << 18) + more).to_le_bytes();
    canister.query("touch", blocks(1, 0)).unwrap();
    assert_rejected(canister.query("touch", blocks(1, 1)), CanisterMemoryAccessLimitExceeded, "1048576 KB");
    assert_rejected(canister.update("touch_in_update", blocks(2, 1)), CanisterMemoryAccessLimitExceeded, "2097152 KB");
}

#[test]
fn ingress_and_replies_may_be_2_mib_and_query_replies_3() {
    let ic = application();
    let fields = r#"(func (export "canister_query bytes") (local $size i32)
        (call $reserve (local.tee $size (i32.wrap_i64 (call $number))))
        (call $msg_reply_data_append (i32.const 0) (local.get $size))
        (call $msg_reply))"#;
    let canister = install(&ic, module(fields));
    assert_eq!(canister.update("bytes", (2 * MIB).to_le_bytes()).unwrap().len(), 2 * MIB);
    assert_rejected(canister.update("bytes", (2 * MIB + 1).to_le_bytes()), CanisterContractViolation, "2097152");
    assert_eq!(canister.query("bytes", (3 * MIB).to_le_bytes()).unwrap().len(), 3 * MIB);
    assert_rejected(canister.query("bytes", (3 * MIB + 1).to_le_bytes()), CanisterContractViolation, "3145728");
    assert_eq!(number(canister.update("size", vec![0; 2 * MIB - 4])), 2 * MIB as u64 - 4);
    assert_panics(|| canister.update("size", vec![0; 2 * MIB]), "is too large");
}
