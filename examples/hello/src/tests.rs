use candid_parser::utils::{CandidSource::Text, service_equal};

#[test]
fn the_did_file_matches_the_code() {
    service_equal(Text(&super::__export_service()), Text(include_str!("../hello.did"))).unwrap();
}

#[test]
fn it_has_at_most_25_lines_of_code() {
    let lines = include_str!("lib.rs").lines().map(str::trim);
    assert!(lines.filter(|line| !line.is_empty() && !line.starts_with("//")).count() <= 25);
}
