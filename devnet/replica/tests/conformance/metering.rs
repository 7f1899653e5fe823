//! Instruction prices and page charges, as `ic0.performance_counter` shows them.

use crate::support::*;

const PAGE: u64 = 80_000;

/// What `body` adds to the counter, in a canister with four pages of each memory. The same in every message.
fn price(body: &str) -> u64 {
    let ic = application();
    let measure = |name, body| {
        format!(
            r#"(func (export "canister_update {name}") (local $before i64)
                 (local.set $before (call $performance_counter (i32.const 0)))
                 {body}
                 (call $reply (i64.sub (call $performance_counter (i32.const 0)) (local.get $before))))"#
        )
    };
    let init = r#"(func (export "canister_init") (call $reserve (i32.const 0x40000)) (drop (call $stable64_grow (i64.const 4))))"#;
    let canister = install(&ic, module(&[init, &measure("body", body), &measure("nothing", "")].concat()));
    let [first, second, nothing] = ["body", "body", "nothing"].map(|method| number(canister.update(method, [])));
    assert_eq!(first, second, "{body}");
    first - nothing
}

#[test]
fn operators_and_system_calls_have_the_ics_prices() {
    for (body, expected) in [
        ("(block (loop))", 0),
        ("(drop (i32.mul (i32.const 2) (i32.const 3)))", 4),
        ("(drop (i64.div_u (i64.const 2) (i64.const 3)))", 13),
        ("(drop (f64.add (f64.const 2) (f64.const 3)))", 23),
        ("(drop (i32x4.mul (v128.const i64x2 1 1) (v128.const i64x2 1 1)))", 5),
        ("(global.set $count (global.get $count))", 4),
        ("(block (br_if 0 (i32.const 1)))", 3),
        ("(drop (call $time))", 5 + 500 + 1),
        ("(drop (call $stable64_size))", 5 + 20 + 1),
        ("(call $msg_reply_data_append (i32.const 0) (i32.const 0))", 2 + 5 + 500),
    ] {
        assert_eq!(price(body), expected, "{body}");
    }
}

#[test]
fn a_page_is_charged_for_its_first_read_and_its_first_write_in_each_message() {
    let load = |at| format!("(drop (i32.load (i32.const {at})))");
    let store = |at| format!("(i32.store (i32.const {at}) (i32.const 1))");
    let stable_read = |at, len| format!("(call $stable64_read (i64.const 0) (i64.const {at}) (i64.const {len}))");
    let stable_write = |at, len| format!("(call $stable64_write (i64.const {at}) (i64.const 0) (i64.const {len}))");
    for (body, instructions, pages) in [
        (load(0x10000), 3, 1),
        (load(0x10000) + &load(0x1f000), 6, 1),
        (load(0x1fffe), 3, 2),
        (store(0x10000), 3, 2),
        (load(0x10000) + &store(0x10000) + &store(0x1f000), 9, 2),
        ("(memory.fill (i32.const 0x10000) (i32.const 1) (i32.const 0x20000))".into(), 103 + 0x20000, 4),
        (stable_read(0, 100) + &stable_read(0xf000, 100), 2 * 128, 2 + 1),
        (stable_write(0xffff, 2), 30, 1 + 4),
    ] {
        assert_eq!(price(&body), instructions + pages * PAGE, "{body}");
    }
}

#[test]
fn payload_bytes_cost_50_each() {
    let ic = application();
    let canister = probe(&ic);
    let executed = |bytes| {
        canister.query("echo", vec![0; bytes]).unwrap();
        SERVER.take_usage(ic.instance_id(), canister.id).unwrap().executed
    };
    let (short, long) = (executed(10), executed(1_010));
    assert_eq!(long - short, 1_000 * (1 + 50), "copied in, then appended");
}

#[test]
fn the_call_context_counter_goes_on_through_callbacks() {
    let ic = application();
    let fields = r#"(elem (i32.const 1) $counters)
        (func $counters (param i32)
          (call $append (call $performance_counter (i32.const 1))) (call $reply (call $performance_counter (i32.const 0))))"#;
    let canister = install(&ic, module(fields));
    let call = Call { then: Then::Ignore, ..Call::new(canister.id, "echo", []) };
    for answer in [canister.update("bump_and_call", call.clone()), canister.query("compose", call)] {
        let counters = numbers(answer);
        assert!(counters[0] > 4 * PAGE && counters[1] < 3 * PAGE, "{counters:?}");
    }
}

#[test]
fn usage_adds_up_messages_and_can_be_reset() {
    let ic = application();
    let canister = install(&ic, module(r#"(func (export "canister_init") (call $reserve (i32.const 0x100000)))"#));
    let take = || SERVER.take_usage(ic.instance_id(), canister.id).unwrap();
    let install = take();
    assert_eq!((install.messages, install.dearest_message, install.heap_bytes), (1, 0, 0x100000));

    canister.update("bump", []).unwrap();
    let bump = SERVER.usage(ic.instance_id(), canister.id).unwrap();
    assert_eq!((bump.charged - bump.executed, bump.dearest_message), (4 * PAGE, bump.charged));
    canister.update("stay_silent", []).unwrap_err();
    let both = take();
    assert_eq!((both.messages, both.dearest_message, both.stable_bytes), (2, bump.charged, 1 << 16));
    assert_eq!(take().charged, 0);
    assert_eq!(SERVER.usage(ic.instance_id(), STRANGER), None);
}
