//! End-to-end suites against a regtest bitcoind.
