//! Bitcoin's header rules, work, the block tree and δ-stability.

pub mod block;
