//! The rules that a header must meet to extend a branch.

mod error;
mod hashed;
mod retarget;
mod tip;

pub use error::HeaderError;
pub use hashed::HashedHeader;
pub use tip::{MAX_SECONDS_AHEAD, Tip};
