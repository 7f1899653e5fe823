//! The rules that a header must meet to extend a branch.

mod error;
mod retarget;
mod tip;

pub use error::HeaderError;
pub use tip::Tip;
