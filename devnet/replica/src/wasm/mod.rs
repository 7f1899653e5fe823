//! Runs one message of one canister on wasmtime: metered, and undone on request.

mod cache;
mod engine;
mod execution;
mod heap;
mod ic0;
mod mapping;
mod module;
mod sandbox;
mod stable;

pub use cache::Compiler;
pub use execution::{Call, Closure, Cost, Effects, Execution, Input, Mode, Outcome, Surroundings};
pub use module::Module;
pub use sandbox::{Changes, Entry, Sandbox};

/// The unit in which both memories grow and are charged.
const PAGE: usize = 1 << 16;
/// The native stack that a canister may use.
pub const WASM_STACK: usize = 5 << 20;
