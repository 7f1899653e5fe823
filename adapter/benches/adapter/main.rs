//! The adapter's speed and memory, and the paper's claim about eclipses.
//!
//! `./run bench adapter [service] [sync] [bitcoind] [reaction] [eclipse]` runs the named parts, or all of them.

mod bare;
mod eclipse;
mod reaction;
mod service;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/adapter/support/mod.rs"]
mod support;
mod sync;

use std::{env, process::ExitCode, time::Duration};

const PARTS: [(&str, fn()); 5] = [
    ("service", service::run),
    ("sync", sync::scripted),
    ("bitcoind", sync::bitcoind),
    ("reaction", reaction::run),
    ("eclipse", eclipse::run),
];

fn main() -> ExitCode {
    let chosen: Vec<_> = env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let Some(unknown) = chosen.iter().find(|name| PARTS.iter().all(|(part, _)| part != name)) {
        eprintln!("there is no part {unknown:?}; choose from {:?}", PARTS.map(|(name, _)| name));
        return ExitCode::FAILURE;
    }
    for (name, run) in PARTS {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            println!("\n## {name}\n");
            run();
        }
    }
    ExitCode::SUCCESS
}

/// The nearest-rank percentile, in milliseconds.
fn percentile(times: &mut [Duration], percent: usize) -> f64 {
    times.sort_unstable();
    times[(times.len() * percent).div_ceil(100).max(1) - 1].as_secs_f64() * 1e3
}
