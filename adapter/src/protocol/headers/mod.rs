//! The tree of valid headers, and how it is synced from each peer.

mod audit;
mod sync;
mod tree;

pub use sync::HeaderSync;
pub use tree::HeaderTree;
