//! A devnet that keeps running, and the commands that talk to it.
//!
//! `mooring up` holds a lock on a file named after the devnet, and writes the path of its socket into it. The kernel
//! frees the lock however the process ends, so a stale file is never mistaken for a devnet.

mod canisters;
mod client;
mod server;
mod session;
mod tree;

pub use client::{ask, is_running};
pub use server::up;

use anyhow::{Context, Result};
use std::fs::{self, File};
use std::path::PathBuf;

fn file_of(devnet: &str, extension: &str) -> Result<PathBuf> {
    let dir = mooring_toolchain::cache_dir()?.join("devnets");
    fs::create_dir_all(&dir).with_context(|| format!("cannot create {dir:?}"))?;
    Ok(dir.join(devnet).with_extension(extension))
}

fn open_lock(devnet: &str) -> Result<File> {
    let path = file_of(devnet, "lock")?;
    let file = File::options().read(true).write(true).create(true).truncate(false).open(&path);
    file.with_context(|| format!("cannot open {path:?}"))
}
