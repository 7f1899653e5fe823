//! What cargo says of a project.

use crate::{Error, command::output};
use serde::Deserialize;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Deserialize)]
pub(crate) struct Workspace {
    pub(crate) target_directory: PathBuf,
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

    pub(crate) fn package_names(&self) -> Vec<&str> {
        self.packages.iter().map(|package| package.name.as_str()).collect()
    }
}
