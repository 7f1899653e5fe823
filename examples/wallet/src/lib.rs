//! A Bitcoin wallet canister with an account for each caller.
