//! The System API: who may call what, misuse, and the functions that no other suite reaches.

use crate::support::*;
use ic_certification::{Certificate, LookupResult};
use pocket_ic::{CanisterSettings, EnvironmentVariable, ErrorCode::*, PocketIc, common::rest::RawSenderInfo};

/// A canister whose update `u` and query `q` run `body`, in which `$f` and `$g` are the given imports.
fn running<'a>(ic: &'a PocketIc, imports: &[&str], body: &str) -> Canister<'a> {
    let import = |(import, id): (&&str, &str)| {
        let (name, signature) = import.split_once(' ').unwrap_or((import, ""));
        format!(r#"(import "ic0" "{name}" (func {id} {signature}))"#)
    };
    let imports: String = imports.iter().zip(["$f", "$g"]).map(import).collect();
    let methods = format!(r#"(func (export "canister_update u") (export "canister_query q") {body})"#);
    install(ic, module_importing(&imports, &methods))
}

/// A canister that replies with a blob of the System API.
fn blob<'a>(ic: &'a PocketIc, name: &str) -> Canister<'a> {
    let imports = [format!("{name}_size (result i32)"), format!("{name}_copy (param i32 i32 i32)")];
    let body = "(call $g (i32.const 64) (i32.const 0) (call $f))
        (call $msg_reply_data_append (i32.const 64) (call $f)) (call $msg_reply)";
    running(ic, &[&imports[0], &imports[1]], body)
}

#[test]
fn a_canister_knows_itself_its_subnet_and_its_caller() {
    let ic = builder().with_nns_subnet().with_application_subnet().build();
    let canister = blob(&ic, "canister_self");
    assert_eq!(canister.query("q", []).unwrap(), canister.id.as_slice());
    assert_eq!(blob(&ic, "subnet_self").query("q", []).unwrap(), ic.topology().get_app_subnets()[0].as_slice());
    assert_eq!(blob(&ic, "root_key").update("u", []).ok(), ic.root_key());

    let whoami = blob(&ic, "msg_caller");
    assert_eq!(ic.update_call(whoami.id, STRANGER, "u", vec![]).unwrap(), STRANGER.as_slice());
    assert_eq!(canister.update("call", Call::new(whoami.id, "u", [])).unwrap(), canister.id.as_slice());
    let info = RawSenderInfo { info: vec![1], signer: canister.id.as_slice().into() };
    for (name, expected) in [("msg_caller_info_data", &info.info), ("msg_caller_info_signer", &info.signer)] {
        let reply = ic.update_call_with_sender_info(blob(&ic, name).id, STRANGER, "u", vec![], info.clone());
        assert_eq!(&reply.unwrap(), expected);
    }
}

#[test]
fn numbers_in_updates_and_queries() {
    let ic = application();
    for (import, args, in_update, in_query) in [
        ("in_replicated_execution", "", 1, 0),
        ("data_certificate_present", "", 0, 1),
        ("canister_status", "", 1, 1),
        ("subnet_self_node_count", "", 13, 13),
        ("is_controller (param i32 i32)", "(i32.const 64) (i32.const 1)", 1, 1),
        ("is_controller (param i32 i32)", "(i32.const 32) (i32.const 1)", 0, 0),
        ("stable_grow (param i32)", "(i32.const 2)", 0, 2),
        ("stable_grow (param i32)", "(i32.const 65537)", u32::MAX, u32::MAX),
    ] {
        let body =
            format!("(i32.store (i32.const 64) (i32.const 4)) (call $reply (i64.extend_i32_u (call $f {args})))");
        let canister = running(&ic, &[&format!("{import} (result i32)")], &body);
        let found = (number(canister.update("u", [])), number(canister.query("q", [])));
        assert_eq!(found, (in_update.into(), in_query.into()), "{import}");
    }
}

#[test]
fn prices_match_what_is_charged() {
    let ic = builder().with_application_subnet().with_fiduciary_subnet().build();
    let key = "(i64.store (i32.const 96) (i64.const 0x315f79656b))";
    let sign = "cost_sign_with_schnorr (param i32 i32 i32 i32) (result i32)";
    for (import, call, expected) in [
        ("cost_create_canister (param i32)", "(call $f (i32.const 64))", 500_000_000_000),
        ("cost_call (param i64 i64 i32)", "(call $f (i64.const 4) (i64.const 6) (i32.const 64))", 42_102_422_000),
        ("cost_http_request (param i64 i64 i32)", "(call $f (i64.const 1) (i64.const 1) (i32.const 64))", 49_155_600),
        ("cycles_burn128 (param i64 i64 i32)", "(call $f (i64.const 0) (i64.const 77) (i32.const 64))", 77),
        (sign, "(drop (call $f (i32.const 96) (i32.const 5) (i32.const 0) (i32.const 64)))", 26_153_846_153),
        (sign, "(i32.store (i32.const 64) (call $f (i32.const 96) (i32.const 5) (i32.const 9) (i32.const 64)))", 1),
        (sign, "(i32.store (i32.const 64) (call $f (i32.const 96) (i32.const 4) (i32.const 0) (i32.const 64)))", 2),
    ] {
        let canister = running(&ic, &[import], &format!("{key} {call} (call $reply (i64.load (i32.const 64)))"));
        assert_eq!(number(canister.update("u", [])), expected, "{call}");
    }
}

#[test]
fn a_balance_beyond_64_bits_needs_the_wide_function() {
    let ic = system();
    let wide = "(call $f (i32.const 64)) (call $msg_reply_data_append (i32.const 64) (i32.const 16)) (call $msg_reply)";
    for name in ["canister_cycle_balance128", "canister_liquid_cycle_balance128"] {
        let canister = running(&ic, &[&format!("{name} (param i32)")], wide);
        let balance = ic.add_cycles(canister.id, 1 << 100);
        assert_eq!(canister.update("u", []).unwrap(), balance.to_le_bytes());
    }
    let narrow = running(&ic, &["canister_cycle_balance (result i64)"], "(call $reply (call $f))");
    assert_eq!(u128::from(number(narrow.query("q", []))), narrow.balance());
    ic.add_cycles(narrow.id, 1 << 64);
    assert_rejected(narrow.query("q", []), CanisterTrapped, "too big for 64-bit");
}

#[test]
fn only_an_update_called_with_a_bounded_wait_has_a_deadline() {
    let ic = application();
    let canister = running(&ic, &["msg_deadline (result i64)"], "(call $reply (call $f))");
    let deadline =
        |method, timeout| number(canister.update("call", Call { timeout, ..Call::new(canister.id, method, []) }));
    let second = ic.get_time().as_nanos_since_unix_epoch() / 1_000_000_000;
    assert_eq!([deadline("u", 7), deadline("u", 0), deadline("q", 7)], [(second + 7) * 1_000_000_000, 0, 0]);
}

#[test]
fn environment_variables_come_from_the_settings() {
    let ic = application();
    let imports = ["env_var_name_copy (param i32 i32 i32 i32)", "env_var_value_copy (param i32 i32 i32 i32 i32)"];
    let body = "(call $f (i32.const 0) (i32.const 64) (i32.const 0) (i32.const 3))
        (call $g (i32.const 64) (i32.const 3) (i32.const 67) (i32.const 0) (i32.const 7))
        (call $msg_reply_data_append (i32.const 64) (i32.const 10)) (call $msg_reply)";
    let canister = running(&ic, &imports, body);
    assert_rejected(canister.query("q", []), CanisterContractViolation, "out of bounds");
    let variable = EnvironmentVariable { name: "NET".into(), value: "regtest".into() };
    canister.configure(CanisterSettings { environment_variables: Some(vec![variable]), ..Default::default() });
    assert_eq!(canister.query("q", []).unwrap(), b"NETregtest");
}

#[test]
fn a_users_query_gets_a_certificate_that_the_root_key_verifies() {
    let ic = builder().with_nns_subnet().build();
    let imports = r#"(import "ic0" "certified_data_set" (func $set (param i32 i32)))
        (import "ic0" "data_certificate_size" (func $size (result i32)))
        (import "ic0" "data_certificate_copy" (func $copy (param i32 i32 i32)))"#;
    let fields = r#"(func (export "canister_init") (call $set (i32.const 32) (i32.const 4)))
        (func (export "canister_query certificate")
          (call $copy (i32.const 64) (i32.const 0) (call $size))
          (call $msg_reply_data_append (i32.const 64) (call $size)) (call $msg_reply))"#;
    let canister = install(&ic, module_importing(imports, fields));
    canister.upgrade(module_importing(imports, fields)).unwrap();
    let certificate: Certificate = serde_cbor::from_slice(&canister.query("certificate", []).unwrap()).unwrap();
    let path = [b"canister", canister.id.as_slice(), b"certified_data"];
    assert_eq!(certificate.tree.lookup_path(path), LookupResult::Found(b"boom"));
    let (signed, root_key) = ([&b"\x0dic-state-root"[..], &certificate.tree.digest()].concat(), ic.root_key().unwrap());
    ic_verify_bls_signature::verify_bls_signature(&certificate.signature, &signed, &root_key[37..]).unwrap();

    let nested = canister.query("compose", Call::new(canister.id, "certificate", []));
    assert_relayed(nested, pocket_ic::RejectCode::CanisterError, "no data certificate is present");
}

#[test]
fn a_call_from_the_wrong_context_traps() {
    let ic = application();
    for (method, body, mode) in [
        ("q", "(drop (call $try_call))", "non replicated query"),
        ("q", "(drop (call $global_timer_set (i64.const 1)))", "non replicated query"),
        ("q", "(drop (call $msg_cycles_accept (i64.const 1)))", "non replicated query"),
        ("u", "(drop (call $msg_reject_code))", "update"),
        ("u", "(drop (call $msg_cycles_refunded))", "update"),
        ("u", "(call $accept_message)", "update"),
    ] {
        let canister = running(&ic, &[], body);
        let answer = if method == "q" { canister.query(method, []) } else { canister.update(method, []) };
        assert_rejected(answer, CanisterContractViolation, &format!("cannot be executed in {mode} mode"));
    }
    let canister = running(&ic, &[], "(drop (call $try_call))");
    assert_rejected(canister.update("q", []), CanisterContractViolation, "in replicated query mode");
    for (fields, mode) in [
        ("(func $start (drop (call $time))) (start $start)", "start"),
        (r#"(func (export "canister_init") (drop (call $try_call)))"#, "init"),
    ] {
        assert_rejected(canister.reinstall(module(fields)), CanisterContractViolation, &format!("in {mode} mode"));
    }
}

#[test]
fn misuse_traps_and_says_what_was_wrong() {
    let ic = application();
    for (body, text) in [
        ("(call $msg_reply) (call $msg_reply)", "already replied"),
        ("(call $msg_reply) (call $msg_reject (i32.const 0) (i32.const 0))", "already replied"),
        ("(call $msg_reply_data_append (i32.const 65535) (i32.const 2))", "exceeds the slice size"),
        ("(call $msg_arg_data_copy (i32.const 0) (i32.const 0) (i32.const 1))", "exceeds the slice size"),
        ("(i32.store (i32.const 64) (i32.const -1)) (call $msg_reject (i32.const 64) (i32.const 4))", "UTF-8"),
        ("(drop (call $call_perform))", "no call is under construction"),
        ("(drop (call $performance_counter (i32.const 2)))", "counter type 2"),
        ("(call $f (i32.const 0) (i32.const 33))", "no larger than 32 bytes"),
    ] {
        let canister = running(&ic, &["certified_data_set (param i32 i32)"], body);
        assert_rejected(canister.update("u", []), CanisterContractViolation, text);
    }
    let printer = running(&ic, &[], "(call $debug_print (i32.const -1) (i32.const 9)) (call $msg_reply)");
    printer.update("u", []).unwrap();
    assert_eq!(printer.log(), ["(debug message out of memory bounds)"]);
}

#[test]
fn a_wasm64_canister_has_wide_pointers_and_up_to_6_gib() {
    let ic = system();
    let wat = r#"(module
        (import "ic0" "call_new" (func $call_new (param i64 i64 i64 i64 i64 i64 i64 i64)))
        (import "ic0" "call_perform" (func $call_perform (result i32)))
        (import "ic0" "msg_reply_data_append" (func $append (param i64 i64)))
        (import "ic0" "msg_reply" (func $reply))
        (memory i64 1)
        (table funcref (elem $callback))
        (func $callback (param $at i64)
          (i64.store (local.get $at) (local.get $at))
          (i64.store offset=8 (local.get $at) (memory.grow (i64.const 32768)))
          (call $append (local.get $at) (i64.const 16))
          (call $reply))
        (func (export "canister_update go")
          (drop (memory.grow (i64.const 65536)))
          (call $call_new (i64.const 0) (i64.const 0) (i64.const 0) (i64.const 0)
            (i64.const 0) (i64.const 0x100000000) (i64.const 0) (i64.const 0x100000000))
          (drop (call $call_perform))))"#;
    let canister = install(&ic, wat::parse_str(wat).unwrap());
    canister.configure(CanisterSettings { wasm_memory_limit: Some(0u8.into()), ..Default::default() });
    assert_eq!(numbers(canister.update("go", [])), [1 << 32, u64::MAX]);
}
