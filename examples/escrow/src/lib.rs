//! A Bitcoin escrow canister. A buyer pays into a deal's own address, and the coins leave it only for the two addresses
//! that the deal names.
//!
//! `methods` says who may do what, and `deal` what then happens. The README has the rules in words.

// Left out of native builds, so that a test can link the types of several canisters.
#[cfg(any(target_family = "wasm", test))]
mod deal;
#[cfg(any(target_family = "wasm", test))]
mod methods;
#[cfg(any(target_family = "wasm", test))]
mod store;
mod types;

pub use types::*;
