use std::{io, path::PathBuf};

/// Why a tool or a module is not to be had.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum Error {
    /// Something must be installed, and this process cannot do it.
    #[error("{purpose} needs software that is not installed. Run this, then try again:\n\n    {}\n", commands.join("\n    "))]
    Missing { purpose: &'static str, commands: Vec<String> },
    /// An environment variable names something unusable.
    #[error("{variable} is set to {value:?}, which is not {expected}")]
    Variable { variable: &'static str, value: PathBuf, expected: &'static str },
    /// There is nowhere to keep what is built.
    #[error("there is no folder for the cache: set MOORING_CACHE or HOME")]
    NoCache,
    /// A program ended with an error.
    #[error("{command} failed:\n{output}")]
    Failed { command: String, output: String },
    /// A project has no package of this name.
    #[error("the project in {folder:?} has no package {package:?}, only {}", known.join(", "))]
    NoSuchPackage { package: String, folder: PathBuf, known: Vec<String> },
    /// A package does not build to a canister module.
    #[error("cannot build {package:?} in {folder:?} as a canister: {reason}")]
    NotACanister { package: String, folder: PathBuf, reason: String },
    /// A file or a program could not be used.
    #[error("cannot {action}: {cause}")]
    Io { action: String, cause: io::Error },
}

pub(crate) trait Doing<T> {
    /// Says what was tried, in words that follow "cannot".
    fn doing(self, action: impl FnOnce() -> String) -> Result<T, Error>;
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, action: impl FnOnce() -> String) -> Result<T, Error> {
        self.map_err(|cause| Error::Io { action: action(), cause })
    }
}
