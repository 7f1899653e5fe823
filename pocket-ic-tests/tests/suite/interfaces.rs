//! A client written against a release's `.did` file keeps working.

use candid_parser::utils::{CandidSource, service_compatible};
use std::{fs, path::Path};

#[test]
fn every_interface_is_a_subtype_of_each_released_one() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let entries = |dir: &Path| fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let released: Vec<_> = entries(&root.join("interfaces")).flat_map(|release| entries(&release)).collect();
    assert!(!released.is_empty());
    for old in released {
        let name = old.file_stem().unwrap().to_str().unwrap();
        let folder =
            if name == "bitcoin_canister" { "bitcoin-canister".to_owned() } else { format!("examples/{name}") };
        let today = root.join(format!("../{folder}/{name}.did"));
        service_compatible(CandidSource::File(&today), CandidSource::File(&old))
            .unwrap_or_else(|error| panic!("{name}.did breaks clients of {old:?}: {error}"));
    }
}
