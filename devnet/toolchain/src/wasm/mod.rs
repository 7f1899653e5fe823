//! From a cargo package to a canister module.

mod compiler;
mod module;
mod workspace;

pub use compiler::WasmToolchain;
pub use module::{build_canister, canister};
pub(crate) use workspace::Workspace;
