//! A bitcoind on loopback for tests: mine, pay, reorganise and audit.
