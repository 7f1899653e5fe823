//! Finds or builds `bitcoind`, the Wasm toolchain and canister modules, and runs programs that cannot outlive a test.
//!
//! What the user already has comes first. Anything else is announced on standard error, then installed (as root on
//! Debian or Ubuntu) or built, and kept in [`cache_dir`]. Where nothing can be installed, the error lists the commands
//! to run.

mod bitcoind;
mod cache;
mod command;
mod error;
mod packages;
mod test_data;
mod tether;
mod wasm;

pub use bitcoind::{bitcoind, installed_bitcoind};
pub use cache::cache_dir;
pub use error::Error;
pub use test_data::test_data;
pub use tether::{ScratchDir, Tethered};
pub use wasm::{WasmToolchain, build_canister, canister};
