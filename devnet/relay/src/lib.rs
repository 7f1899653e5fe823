//! A canister that stands between the Bitcoin canister and an adapter on a devnet.
