use crate::terminal::{Terminal, wait_for};
use serde_json::json;
use std::fs;

const INIT: &str = r#"(variant { regtest }, "key_1")"#;

#[test]
fn a_session_from_up_to_down() {
    let terminal = Terminal::new();
    terminal.assert_fails(&["status"], "mooring up");
    assert_eq!(terminal.json(&["up", "--detach", "--stability-threshold", "6"])["node"]["tip"][0], 111);
    terminal.assert_fails(&["up"], "running already");

    assert_eq!(terminal.json(&["deploy", "hello", INIT])["action"], "installed");
    let address = terminal.json(&["call", "hello", "address", "--as", "anonymous"])["result"]["Ok"].take();
    let address = address.as_str().unwrap();
    let txid = terminal.json(&["fund", address, "0.5btc"])["txid"].take();
    assert_eq!(terminal.json(&["deploy", "hello"])["action"], "upgraded");
    let balance = terminal.json(&["call", "hello", "balance"]);
    assert_eq!(balance["result"]["Ok"]["total"], 50_000_000);
    assert!(balance["cycles"].as_u64().unwrap() > 50_000_000, "the Bitcoin canister's fee is in {balance}");
    let (result, cost) = terminal.text(&["call", "hello", "balance"]);
    assert!(result.contains("total = 50_000_000") && cost.contains("cycles"), "{result}{cost}");

    assert_eq!(terminal.json(&["mine", "2"])["height"], 114);
    assert_eq!(terminal.json(&["reorg", "3"])["mempool"], json!([txid]));
    let status = terminal.json(&["status"]);
    assert_eq!((&status["behind"], &status["canister"]["tip"][0]), (&json!(null), &json!(115)));
    let blocks = status["blocks"].as_array().unwrap().iter().filter(|block| block["height"] == 112);
    let mut rivals: Vec<_> =
        blocks.map(|block| (block["stability"].as_i64(), block["on_best_chain"] == true)).collect();
    rivals.sort();
    assert_eq!(rivals, [(Some(-1), false), (Some(1), true)]);
    assert!(terminal.text(&["status"]).0.contains(txid.as_str().unwrap()));
    assert!(terminal.text(&["logs", "bitcoind"]).0.contains("height=115"));
    assert!(terminal.text(&["doctor"]).0.contains("every link at height 115"));

    terminal.assert_fails(&["fund", address, "5"], "5btc or 5sat");
    terminal.assert_fails(&["fund", "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4", "1btc"], "of another network");
    terminal.assert_fails(&["fund", "bcrt1qw508d6qejxtdg4y5r3zarvary0c5xw7kygt081", "1btc"], "not a regtest address");
    terminal.assert_fails(&["deploy", "wallet"], "regtest }; reads_per_day = null; key_name = \"…\"");
    terminal.assert_fails(&["reorg", "500"], "the chain has only");
    terminal.assert_fails(&["reorg", "50"], "--stability-threshold");
    terminal.assert_fails(&["call", "helo", "address"], "bitcoin, hello");
    terminal.assert_fails(&["call", "hello", "adress"], "address, balance, send");
    terminal.assert_fails(&["call", "hello", "send", "(1)"], "expected (text, text, nat64)");
    terminal.assert_fails(&["call", "hello", "balance", "--as", "mallory"], "rejected");
    terminal.assert_fails(&["deploy", "hello", r#"(variant { regtest }, "test_key_1")"#], "upgrade");
    assert_eq!(terminal.json(&["call", "hello", "address"])["result"]["Ok"], address, "the old module runs on");

    assert_eq!(terminal.json(&["down"])["stopped"], true);
    assert!(terminal.is_tidy());
    assert_eq!(terminal.json(&["down"])["stopped"], false);
}

#[test]
fn time_is_live_and_a_killed_devnet_can_be_started_again() {
    let terminal = Terminal::new();
    let mut up = terminal.command(&["up"]).stdout(std::process::Stdio::null()).spawn().unwrap();
    terminal.running_node();
    let requests = || terminal.json(&["status"])["relay"]["requests"].as_u64().unwrap();
    let before = requests();
    wait_for("the Bitcoin canister's timer", || (requests() > before).then_some(()));
    up.kill().unwrap();
    up.wait().unwrap();
    terminal.assert_fails(&["mine"], "no devnet is running");
    assert_eq!(terminal.json(&["up", "--detach"])["node"]["tip"][0], 111);
}

#[test]
fn new_writes_a_project_and_overwrites_nothing() {
    let terminal = Terminal::new();
    terminal.json(&["new", "tip-jar", "--git", "file:///a \"b\""]);
    let manifest = fs::read_to_string(terminal.home.path().join("tip-jar/Cargo.toml")).unwrap();
    assert!(
        manifest.contains(r#"mooring-sdk = { git = "file:///a \"b\"" }"#) && !manifest.contains("{{"),
        "{manifest}"
    );
    terminal.assert_fails(&["new", "tip-jar"], "not an empty folder");
    terminal.assert_fails(&["new", "my dapp"], "letters, digits");
    terminal.assert_fails(&["new", "bitcoin"], "a crate that the project depends on");
    terminal.assert_fails(&["new", "other", "--path", "."], "--git URL");
}

#[test]
fn doctor_names_a_bad_setting_and_completions_name_the_commands() {
    let terminal = Terminal::new();
    let output = terminal.command(&["doctor"]).env("BITCOIND_EXE", "/no/such/file").output().unwrap();
    assert!(!output.status.success() && String::from_utf8(output.stdout).unwrap().contains("BITCOIND_EXE"));
    assert!(terminal.text(&["completions", "bash"]).0.contains("reorg"));
}
