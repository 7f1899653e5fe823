//! Each module carries its `.did` file, and a client written against a release's keeps working.

use candid_parser::utils::{CandidSource, service_compatible};
use mooring_devnet::Module;
use std::fs;
use std::path::{Path, PathBuf};
use wasmparser::{Parser, Payload};

fn did_of(name: &str) -> PathBuf {
    let folder = if name == "bitcoin_canister" { "bitcoin-canister".to_owned() } else { format!("examples/{name}") };
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../{folder}/{name}.did"))
}

#[test]
fn every_module_carries_its_interface_as_metadata() {
    let examples = ["hello", "wallet", "escrow", "payroll"].map(|name| (name, name));
    for (package, name) in examples.into_iter().chain([("mooring-bitcoin-canister", "bitcoin_canister")]) {
        let module = Module::bundled(package).unwrap();
        let interfaces = Parser::new(0).parse_all(module.bytes()).filter_map(|part| match part.unwrap() {
            Payload::CustomSection(section) if section.name() == "icp:public candid:service" => Some(section.data()),
            _ => None,
        });
        assert!(interfaces.eq([&fs::read(did_of(name)).unwrap()[..]]), "{name}");
    }
}

#[test]
fn every_interface_is_a_subtype_of_each_released_one() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let entries = |dir: &Path| fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let released: Vec<_> = entries(&root.join("interfaces")).flat_map(|release| entries(&release)).collect();
    assert!(!released.is_empty());
    for old in released {
        let name = old.file_stem().unwrap().to_str().unwrap();
        service_compatible(CandidSource::File(&did_of(name)), CandidSource::File(&old))
            .unwrap_or_else(|error| panic!("{name}.did breaks clients of {old:?}: {error}"));
    }
}
