//! What a canister's name on the command line stands for.

use anyhow::{Context, Result};
use std::path::{Path, PathBuf};

pub const EXAMPLES: [&str; 4] = ["hello", "wallet", "escrow", "payroll"];

/// A file, or else a package here, or else one of the examples.
pub fn find(canister: &str) -> Result<PathBuf> {
    if canister.ends_with(".wasm") || canister.ends_with(".wasm.gz") {
        return Path::new(canister).canonicalize().with_context(|| format!("cannot find {canister:?}"));
    }
    let here = std::env::current_dir()?;
    let is_example = EXAMPLES.contains(&canister);
    if !here.ancestors().any(|dir| dir.join("Cargo.toml").is_file()) {
        let hint = "run this in your project's folder, or name a .wasm file";
        anyhow::ensure!(is_example, "there is no cargo project here to build {canister:?} from; {hint}");
        return Ok(mooring_toolchain::canister(canister)?);
    }
    match mooring_toolchain::build_canister(&here, canister) {
        Err(mooring_toolchain::Error::NoSuchPackage { .. }) if is_example => Ok(mooring_toolchain::canister(canister)?),
        built => Ok(built?),
    }
}
