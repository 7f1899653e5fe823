//! What cargo says of a project.

use crate::{Error, command::output};
use serde::Deserialize;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Deserialize)]
pub(crate) struct Workspace {
    pub(crate) target_directory: PathBuf,
    workspace_root: PathBuf,
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    manifest_path: PathBuf,
}

impl Workspace {
    pub(crate) fn read(cargo: &mut Command, options: &[&str]) -> Result<Self, Error> {
        let json = output(cargo.args(["metadata", "--format-version=1"]).args(options))?;
        serde_json::from_str(&json)
            .map_err(|error| Error::Failed { command: "`cargo metadata`".to_owned(), output: error.to_string() })
    }

    pub(crate) fn folder_of(&self, package: &str) -> Option<&Path> {
        self.packages.iter().find(|candidate| candidate.name == package)?.manifest_path.parent()
    }

    /// Cargo's metadata leaves profiles out.
    pub(crate) fn canister_profile(&self) -> &'static str {
        let manifest = std::fs::read_to_string(self.workspace_root.join("Cargo.toml")).unwrap_or_default();
        if manifest.lines().any(|line| line.trim_start().starts_with("[profile.canister]")) {
            "canister"
        } else {
            "release"
        }
    }

    pub(crate) fn package_names(&self) -> Vec<String> {
        self.packages.iter().map(|package| package.name.clone()).collect()
    }
}
