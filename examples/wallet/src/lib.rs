//! A Bitcoin wallet canister with an account for each caller.
//!
//! An account is named by its caller's principal and by nothing that a call can pass in, so nobody can reach another's
//! coins. The canister pays the cycles, so only users whom a controller has allowed may call.

// Left out of native builds, so that a test can link the types of several canisters.
#[cfg(any(target_family = "wasm", test))]
mod methods;
mod types;

pub use types::*;
