//! The replica as a program, which follows the start-up protocol of DFINITY's PocketIC server.

use anyhow::{Context, Result};
use clap::Parser;
use mooring_replica::Server;
use std::{
    fs::{self, File, TryLockError},
    io::Write,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tokio::signal::unix::{SignalKind, signal};

/// Mooring's embedded replica: a stand-in for DFINITY's PocketIC server, for canister tests.
///
/// This is not DFINITY's server. It runs canisters on wasmtime and speaks the part of PocketIC's protocol that tests
/// use; what it lacks, it refuses by name. Name it in POCKET_IC_BIN and the `pocket-ic` 16 crate starts it, which is
/// why --version answers as a PocketIC server. Its signing keys are public test keys. It listens on 127.0.0.1 only.
#[derive(Parser)]
#[command(name = "pocket-ic-server", bin_name = "mooring-replica", version = "16.1.0")]
struct Options {
    /// The port to listen on [default: a free one]
    #[arg(long, short, default_value_t = 0, hide_default_value = true)]
    port: u16,
    /// Write the port to this file; if a running server owns the file, leave the work to that one
    #[arg(long, value_name = "FILE")]
    port_file: Option<PathBuf>,
    /// Exit after this long without a request
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    ttl: u64,
    /// Exit this long after starting, even when busy
    #[arg(long, value_name = "SECONDS")]
    hard_ttl: Option<u64>,
    /// Where to keep compiled modules [default: modules/ in $MOORING_CACHE, or else in ~/.cache/mooring]
    #[arg(long, value_name = "DIRECTORY")]
    cache_dir: Option<PathBuf>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let mut port_file = None;
    if let Some(path) = &options.port_file {
        // The client starts a server for every instance, and all but the first must give way.
        let Some(file) = PortFile::claim(path).with_context(|| format!("cannot open {}", path.display()))? else {
            return Ok(());
        };
        port_file = Some(file);
    }
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);

    let mut builder = Server::builder().port(options.port).echo_canister_logs(true);
    if let Some(directory) = options.cache_dir.clone().or_else(default_cache_dir) {
        builder = builder.cache_dir(directory);
    }
    let server = builder.start()?;
    match &mut port_file {
        Some(PortFile { file, .. }) => {
            file.write_all(format!("{}\n", server.port()).as_bytes()).context("cannot write the port file")?;
        }
        None => println!("mooring-replica is listening on {}", server.url()),
    }

    tokio::select! {
        () = expiry(&server, &options) => {}
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    // No client may find the port of a server that is gone.
    drop(port_file);
    Ok(())
}

async fn expiry(server: &Server, options: &Options) {
    let started = Instant::now();
    while server.idle_time().as_secs() < options.ttl
        && options.hard_ttl.is_none_or(|limit| started.elapsed().as_secs() < limit)
    {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// Tests must still run where the home directory is read-only.
fn default_cache_dir() -> Option<PathBuf> {
    let directory = mooring_toolchain::cache_dir().ok()?.join("modules");
    fs::create_dir_all(&directory).ok().map(|()| directory)
}

/// Locked while the server runs, and removed when it ends.
struct PortFile {
    file: File,
    path: PathBuf,
}

impl PortFile {
    /// `None` if a running server owns the file.
    fn claim(path: &Path) -> std::io::Result<Option<Self>> {
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        match file.try_lock() {
            Ok(()) => file.set_len(0).map(|()| Some(Self { file, path: path.into() })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}

impl Drop for PortFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
