//! What `hello` promises about itself. Its behaviour is tested in `pocket-ic-tests`.

#[path = "../src/lib.rs"]
mod hello;

use candid_parser::utils::{CandidSource::Text, service_equal};

#[test]
fn the_did_file_matches_the_code() {
    // SAFETY: `export_candid!` hands over a new `CString`.
    let exported = unsafe { std::ffi::CString::from_raw(hello::get_candid_pointer()) };
    service_equal(Text(exported.to_str().unwrap()), Text(include_str!("../hello.did"))).unwrap();
}

#[test]
fn it_has_at_most_25_lines_of_code() {
    let lines = include_str!("../src/lib.rs").lines().map(str::trim);
    assert!(lines.filter(|line| !line.is_empty() && !line.starts_with("//")).count() <= 25);
}
