//! The protocol in a seeded simulation. All times are simulated.

mod bad_peers;
mod discovery;
mod minimum_work;
mod successors;
mod transactions;

use serde_json::{Value, json};
use std::time::Duration;

fn regtest() -> Value {
    json!({"network": "regtest"})
}

const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
