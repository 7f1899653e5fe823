use crate::Error;
use std::path::{Path, PathBuf};
use std::{fmt, fs, sync::Arc};

/// A canister's Wasm module, gzipped or not. Cheap to clone.
///
/// ```no_run
/// # use mooring_devnet::{Devnet, Module};
/// let devnet = Devnet::start()?;
/// let canister = devnet.install(&Module::read("releases/1.0.wasm.gz")?, ())?;
/// canister.upgrade(&Module::build("my-dapp")?, ())?;
/// # Ok::<(), mooring_devnet::Error>(())
/// ```
#[derive(Clone)]
pub struct Module(Arc<[u8]>);

impl Module {
    /// Builds a package of the cargo project whose test is running, or else of the one in the current folder.
    pub fn build(package: &str) -> Result<Self, Error> {
        let project = std::env::var_os("CARGO_MANIFEST_DIR").map_or_else(|| ".".into(), PathBuf::from);
        Self::read(mooring_toolchain::build_canister(&project, package)?)
    }

    /// One of Mooring's own: `hello`, `wallet`, `escrow`, `payroll` or `mooring-bitcoin-canister`.
    pub fn bundled(package: &str) -> Result<Self, Error> {
        Self::read(mooring_toolchain::canister(package)?)
    }

    /// A module that was built in some other way.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        fs::read(&path).map(Self::from).map_err(|cause| Error::Module { path: path.as_ref().to_owned(), cause })
    }

    /// The module's bytes.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl From<Vec<u8>> for Module {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl fmt::Debug for Module {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Module({} bytes)", self.0.len())
    }
}
