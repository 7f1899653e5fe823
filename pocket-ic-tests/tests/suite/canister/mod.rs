//! The Bitcoin canister's Wasm module, from the outside.

mod client;
mod differential;
mod lifecycle;
mod mining;
mod proxy;

use mooring_devnet::candid::{CandidType, Deserialize, Principal};
use mooring_devnet::pocket_ic::CanisterSettings;
use mooring_devnet::{Canister, Devnet, Error, Module, owner};
use serde_bytes::ByteBuf;

const DEFAULT_HEAP_LIMIT: u64 = 3 << 30;

fn module() -> Result<Module, Error> {
    Module::bundled("mooring-bitcoin-canister")
}

/// Runs `work` while every update method of a canister traps for want of heap.
fn starved<T>(devnet: &Devnet, canister: Principal, work: impl FnOnce() -> T) -> T {
    let limit_heap = |bytes: u64| {
        let settings = CanisterSettings { wasm_memory_limit: Some(bytes.into()), ..CanisterSettings::default() };
        devnet.ic().update_canister_settings(canister, Some(owner()), settings).unwrap();
    };
    limit_heap(1);
    let result = work();
    limit_heap(DEFAULT_HEAP_LIMIT);
    result
}

#[derive(CandidType)]
struct HttpRequest {
    method: &'static str,
    url: &'static str,
    headers: Vec<(String, String)>,
    body: ByteBuf,
}

#[derive(CandidType, Deserialize)]
struct HttpResponse {
    status_code: u16,
    body: ByteBuf,
}

fn http_get(canister: Canister, url: &'static str) -> Result<HttpResponse, Error> {
    canister.query("http_request", (HttpRequest { method: "GET", url, headers: vec![], body: ByteBuf::new() },))
}

fn metric(canister: Canister, name: &str) -> Result<u64, Error> {
    let text = String::from_utf8(http_get(canister, "/metrics")?.body.into_vec()).unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.split(' ').next());
    Ok(value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap())
}

#[track_caller]
fn assert_rejected<T>(result: Result<T, Error>, cause: &str) {
    let Err(error) = result else { panic!("the call passed, and should have failed with {cause}") };
    assert!(error.reject_message().is_some_and(|message| message.contains(cause)), "not {cause}: {error}");
}
