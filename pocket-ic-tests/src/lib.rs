//! End-to-end suites against a regtest `bitcoind`, in `tests/suite`, and benchmarks on the embedded replica.
//!
//! The suites use only what a user's suite can, so they also run on DFINITY's server: set `POCKET_IC_BIN`.
