//! Finds or builds bitcoind, the Wasm toolchain and canister modules.
