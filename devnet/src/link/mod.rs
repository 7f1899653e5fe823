//! What lies between `bitcoind` and the relay: the adapters, their cables, and the courier that plays the replica.

mod adapter;
mod cable;
mod courier;

pub(crate) use adapter::AdapterSlot;
pub(crate) use courier::{Courier, Exchange};
