//! How long the replica keeps a test waiting. Name a module to time its install as well.
//!
//! `cargo test -p mooring-replica --bench replica -- [module.wasm]` measures the profile that tests run in.

use anyhow::{Result, anyhow};
use candid::Principal;
use mooring_replica::Server;
use pocket_ic::PocketIcBuilder;
use std::{env, fs, time::Instant};

const REPEATS: usize = 200;

/// `write` touches one page of each memory. `fill` writes all of the heap to the end of the stable memory.
fn canister(heap_mib: u64) -> Result<Vec<u8>> {
    let (pages, bytes) = (heap_mib * 16, heap_mib << 20);
    Ok(wat::parse_str(format!(
        r#"(module
          (import "ic0" "msg_reply" (func $reply))
          (import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))
          (import "ic0" "stable64_write" (func $write (param i64 i64 i64)))
          (memory {pages})
          (func (export "canister_update fill")
            (memory.fill (i32.const 0) (i32.const 1) (i32.const {bytes}))
            (call $write (i64.shl (call $grow (i64.const {pages})) (i64.const 16)) (i64.const 0) (i64.const {bytes}))
            (call $reply))
          (func $touch (i32.store (i32.const 0) (i32.const 2)) (call $write (i64.const 0) (i64.const 0) (i64.const 4)))
          (export "canister_heartbeat" (func $touch))
          (func (export "canister_update write") (export "canister_query read") (call $touch) (call $reply))
          (func (export "canister_update trap") (call $touch) (unreachable)))"#
    ))?)
}

fn report<T>(name: &str, repeats: usize, mut action: impl FnMut() -> T) {
    let time = |_| {
        let start = Instant::now();
        action();
        start.elapsed()
    };
    let mut times: Vec<_> = (0..repeats).map(time).collect();
    times.sort();
    println!("{name:<56}{:>10.2} ms", times[repeats / 2].as_secs_f64() * 1e3);
}

fn main() -> Result<()> {
    let server = Server::start()?;
    let instance = || PocketIcBuilder::new().with_server_url(server.url()).with_system_subnet().build();
    let user = Principal::anonymous();
    for (heap_mib, fills) in [(1, 1), (128, 16)] {
        let ic = instance();
        let id = ic.create_canister();
        ic.install_canister(id, canister(heap_mib)?, vec![], None);
        for _ in 0..fills {
            ic.update_call(id, user, "fill", vec![]).map_err(|reject| anyhow!("{reject}"))?;
        }
        let size = format!("{heap_mib} MiB heap, {} MiB stable", heap_mib * fills);
        report(&format!("tick with a heartbeat; {size}"), REPEATS, || ic.tick());
        report(&format!("query; {size}"), REPEATS, || ic.query_call(id, user, "read", vec![]).unwrap());
        report(&format!("update; {size}"), REPEATS, || ic.update_call(id, user, "write", vec![]).unwrap());
        report(&format!("trap; {size}"), REPEATS, || ic.update_call(id, user, "trap", vec![]).unwrap_err());
    }
    report("new instance", 20, instance);
    if let Some(path) = env::args().skip(1).find(|arg| !arg.starts_with('-')) {
        let (ic, wasm) = (instance(), fs::read(path)?);
        let id = ic.create_canister();
        // Without its argument the module may trap in `canister_init`, which comes after all that is timed here.
        let install = || ic.reinstall_canister(id, wasm.clone(), vec![], None);
        report(&format!("first install of {} bytes", wasm.len()), 1, install);
        report("the same again", 9, install);
    }
    Ok(())
}
