//! A Bitcoin payroll canister. On each payday it pays the roster of that day from one treasury, in one transaction.
//!
//! `plan` says what each period owes, `runs` pays it once, and `methods` says who may do what.

// Left out of native builds, so that a test can link the types of several canisters.
#[cfg(any(target_family = "wasm", test))]
mod methods;
#[cfg(any(target_family = "wasm", test))]
mod plan;
#[cfg(any(target_family = "wasm", test))]
mod runs;
#[cfg(any(target_family = "wasm", test))]
mod store;
mod types;

pub use types::*;
