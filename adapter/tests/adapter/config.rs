//! The configuration file. Nothing here starts an adapter.

use mooring_adapter::Config;
use serde_json::{Value, json};

pub const FULL: &str = include_str!("../fixtures/config.json");

fn settings(json: Value) -> String {
    Config::from_json(json.to_string()).unwrap().to_string()
}

#[track_caller]
fn assert_has(settings: &str, lines: &[&str]) {
    for line in lines {
        assert!(settings.lines().any(|found| found == *line), "{line:?} is not in:\n{settings}");
    }
}

#[test]
fn the_defaults_are_the_papers() {
    let mainnet = settings(json!({"network": "bitcoin"}));
    assert_has(&mainnet, &["connections: 5", "address_limits: 500, 2000", "single_block_height: 750000"]);
    assert_has(&mainnet, &["max_reply_bytes: 2097152", "max_next_headers: 100", "incoming_source: Systemd"]);
    assert_has(&mainnet, &["idle_seconds: 3600", "request_timeout: 30s"]);
    for name in ["testnet", "bitcoin:testnet4", "signet"] {
        assert_has(&settings(json!({"network": name})), &["address_limits: 100, 1000", "single_block_height: none"]);
    }
    assert_has(&settings(json!({"network": "regtest"})), &["address_limits: 1, 1", "dns_seeds: none"]);
}

#[test]
fn every_field_of_dfinitys_is_read() {
    let config = Config::from_json(FULL).unwrap();
    assert_eq!(config.warnings(), [] as [String; 0]);
    let expected = [
        "network: testnet4",
        "dns_seeds: seed.invalid:48333",
        "nodes: [::1]:48333, node.invalid:1234",
        "socks_proxy: proxy.invalid:1080",
        "idle_seconds: 600",
        "ipv6_only: true",
        "logger: Warning, Json, Stderr",
        "incoming_source: \"/run/adapter/adapter.sock\"",
        "address_limits: 100, 1000",
        "cache_dir: \"/var/cache/Zürich\"",
        "request_timeout: 5.5s",
    ];
    assert_has(&config.to_string(), &expected);
}

#[test]
fn cores_seeds_are_used_only_when_the_file_names_neither_nodes_nor_seeds() {
    assert!(settings(json!({"network": "signet"})).contains("seed.signet.bitcoin.sprovoost.nl.:38333"));
    assert_has(&settings(json!({"network": "signet", "nodes": ["127.0.0.1"]})), &["dns_seeds: none"]);
    let none = Config::from_json(r#"{"network": "signet", "dns_seeds": []}"#).unwrap();
    assert_has(&none.to_string(), &["dns_seeds: none"]);
    assert!(none.warnings()[0].contains("no peers"));
}

#[test]
fn it_reads_the_same_however_it_was_saved() {
    let crlf = FULL.replace('\n', "\r\n").replace("600", "600.0");
    for text in [FULL.to_owned(), format!("\u{feff}{FULL}"), format!("\u{feff}{crlf}"), crlf] {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(Config::from_json(bytes).unwrap(), Config::from_json(FULL).unwrap());
        }
    }
}

#[test]
fn an_unknown_field_is_a_warning() {
    let json = json!({"network": "regtest", "nodes": ["[::1]"], "no\ndes": 1, "logger": {"colour": true}});
    let mut warnings = Config::from_json(json.to_string()).unwrap().warnings().to_vec();
    warnings.sort();
    assert_eq!(warnings, ["unknown field `logger.colour` is ignored", r"unknown field `no\ndes` is ignored"]);
}

#[test]
fn any_other_mistake_names_its_field() {
    let mistakes = [
        ("network", json!(null), "network`: it is required"),
        ("network", json!("dogecoin"), "network`: \"dogecoin\" is not bitcoin, testnet"),
        ("nodes", json!("127.0.0.1:1"), "nodes`: invalid type"),
        ("nodes", json!(["127.0.0.1:1", 5]), "nodes[1]`: invalid type"),
        ("nodes", json!(["127.0.0.1:65536"]), "nodes[0]`: the port"),
        ("nodes", json!(["127.0.1:18444"]), "nodes[0]`: \"127.0.1\" is neither"),
        ("nodes", json!(["http://127.0.0.1:18443"]), "nodes[0]`: \"http://127.0.0.1:18443\" is a URL"),
        ("dns_seeds", json!(["a b"]), "dns_seeds[0]`"),
        ("socks_proxy", json!("proxy.invalid:1080"), "socks_proxy`: \"proxy.invalid:1080\" is not socks5://"),
        ("socks_proxy", json!("socks5://proxy.invalid"), "socks_proxy`: \"proxy.invalid\" has no port"),
        ("idle_seconds", json!(-1), "idle_seconds`: expected a whole number"),
        ("ipv6_only", json!("yes"), "ipv6_only`: invalid type"),
        ("ipv6_only", json!(true), "ipv6_only`: it rules out every node"),
        ("logger", json!({"level": "loud"}), "logger.level`: unknown variant"),
        ("logger", json!("info"), "logger`: invalid type"),
        ("incoming_source", json!("/tmp/socket"), "incoming_source`: expected \"Systemd\" or"),
        ("incoming_source", json!({"Path": "x".repeat(200)}), "incoming_source`: a path of 200 bytes is too long"),
        ("address_limits", json!([9, 3]), "address_limits`: expected [low, high]"),
        ("cache_dir", json!(""), "cache_dir`: the path is empty"),
        ("request_timeout", json!("30s"), "request_timeout`: expected 0.1 to 3600 seconds"),
        ("metrics", json!("9090"), "metrics`"),
        ("connections", json!(0), "connections`: expected a whole number from 1 to 64"),
        ("min_chain_work", json!("lots"), "min_chain_work`"),
    ];
    for (field, value, expected) in mistakes {
        let mut json = json!({"network": "bitcoin", "nodes": ["127.0.0.1:8333"]});
        json[field] = value;
        let error = Config::from_json(json.to_string()).unwrap_err().to_string();
        assert!(error.starts_with(&format!("field `{expected}")), "{error}");
    }
}

#[test]
fn a_file_that_is_not_json_says_where() {
    let files: [(&[u8], &str); 7] = [
        (b"", "the file is empty"),
        (br#"["regtest"]"#, "the file starts with '['"),
        (b"// Ours\n{}", "starts with a comment"),
        (b"{\"network\": \"regtest\",\n}", "trailing comma at line 2"),
        (br#"{"network": "regtest"} {}"#, "trailing characters"),
        (br#"{"network": "regtest", "network": "bitcoin"}"#, "duplicate field `network`"),
        (b"{\n\"cache_dir\": \"Z\xfcrich\"}", "line 2 is neither UTF-8 nor UTF-16"),
    ];
    for (bytes, expected) in files {
        let error = Config::from_json(bytes).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
