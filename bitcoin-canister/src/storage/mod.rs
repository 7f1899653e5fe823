//! Stable memory: a superblock, and after it pages that are handed out and taken back.

mod pages;
mod superblock;

pub use pages::{Allocation, PageId, Pages};
pub use superblock::{FORMAT_VERSION, OpenError, Superblock};

/// The unit in which the IC grows memory and charges for touching it.
pub const WASM_PAGE_BYTES: usize = 1 << 16;
