//! Blocks: which to fetch, from whom, how long to keep them, and which go into a reply.

mod cache;
mod downloads;
mod plan;
mod requests;
mod successors;

pub use downloads::Downloads;
pub use requests::Requests;
pub use successors::{Reply, ReplyLimits};
