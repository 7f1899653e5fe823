//! A Bitcoin wallet inside any canister.
