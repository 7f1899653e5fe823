//! The adapter against `bitcoind`, against scripted peers on loopback, and in a simulation without sockets.

mod bitcoind;
mod cache;
mod config;
mod fuzz;
mod loopback;
mod program;
mod simulated;
mod support;
