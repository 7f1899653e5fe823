//! The cache outside the checkout. A result gets its final name only when it is whole.

use crate::command::{announce, variable};
use crate::error::{Doing, Error};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::{io::Write, path::Path, path::PathBuf};

/// Where built tools are kept: `MOORING_CACHE`, or `mooring` in `XDG_CACHE_HOME` or `~/.cache`. Safe to delete.
pub fn cache_dir() -> Result<PathBuf, Error> {
    let dir = variable("MOORING_CACHE")
        .or_else(|| Some(variable("XDG_CACHE_HOME")?.join("mooring")))
        .or_else(|| Some(variable("HOME")?.join(".cache/mooring")))
        .ok_or(Error::NoCache)?;
    create_dir(&dir)?;
    std::path::absolute(&dir).doing(|| format!("resolve {dir:?}"))
}

pub(crate) fn create_dir(dir: &Path) -> Result<(), Error> {
    fs::create_dir_all(dir).doing(|| format!("create {dir:?}"))
}

/// Keeps other threads and processes out of the set-up of `what` until the file is closed, as it is by any exit.
pub(crate) fn lock(dir: &Path, what: &str) -> Result<File, Error> {
    create_dir(dir)?;
    let path = dir.join(format!("{what}.lock"));
    let file = File::create(&path).doing(|| format!("create {path:?}"))?;
    if file.try_lock().is_err() {
        announce(format_args!("waiting for another set-up of {what}"));
        file.lock().doing(|| format!("lock {path:?}"))?;
    }
    Ok(file)
}

/// Writes a file so that readers see all of it or none.
pub(crate) fn publish(path: &Path, contents: &[u8], mode: u32) -> Result<(), Error> {
    let dir = path.parent().expect("callers name a file in a folder");
    create_dir(dir)?;
    let write = || {
        let mut file = tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(dir)?;
        file.write_all(contents)?;
        file.as_file().sync_all()?;
        Ok(file.into_temp_path().persist(path)?)
    };
    write().doing(|| format!("write {path:?}"))
}
