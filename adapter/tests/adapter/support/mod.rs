//! What the tests and the benchmark share.

pub mod chain;
pub mod follower;
pub mod node;
pub mod population;
pub mod running;
pub mod server;
pub mod simulation;
