//! The header rules on real chains, and the tree and stability against the paper's definitions.

mod definitions;
mod mining;
mod real_headers;
mod rules;
