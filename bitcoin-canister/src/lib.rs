//! The Bitcoin canister: the UTXO set under δ-stability, behind the public Bitcoin API.
