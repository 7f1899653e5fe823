//! Sends one request to a running devnet.

use super::open_lock;
use crate::{args::Request, modules, report::Report};
use anyhow::{Context, Result, bail};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs::File, thread};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

pub fn ask(devnet: &str, mut request: Request) -> Result<Report> {
    let is_down = matches!(request, Request::Down);
    if is_down && !is_running(devnet)? {
        return Ok(Report::new("No devnet was running.", serde_json::json!({ "stopped": false })));
    }
    let socket = socket_of(devnet)?;
    if let Request::Deploy { canister, module, .. } = &mut request {
        *module = modules::find(canister)?;
    }
    let mut stream = UnixStream::connect(&socket).context("the devnet has just stopped; start it with `mooring up`")?;
    stream.write_all(format!("{}\n", serde_json::to_string(&request)?).as_bytes())?;
    stream.set_read_timeout(Some(PROGRESS_INTERVAL))?;
    let (mut reader, mut answer, since) = (BufReader::new(stream), vec![], Instant::now());
    while let Err(error) = reader.read_until(b'\n', &mut answer) {
        if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) {
            return Err(error).context("the devnet stopped before it answered");
        }
        eprintln!("mooring: still working, {} s", since.elapsed().as_secs());
    }
    if is_down {
        // The lock goes last, after bitcoind.
        open_lock(devnet)?.lock_shared()?;
    }
    serde_json::from_slice(&answer).context("the devnet stopped before it answered; see the output of `mooring up`")
}

pub fn is_running(devnet: &str) -> Result<bool> {
    Ok(is_held(&open_lock(devnet)?))
}

fn is_held(lock: &File) -> bool {
    lock.try_lock_shared().is_err()
}

/// The path of the socket, once the devnet has started.
pub(super) fn ready_socket(devnet: &str) -> Result<Option<PathBuf>> {
    let lock = open_lock(devnet)?;
    Ok(if is_held(&lock) { io::read_to_string(lock)?.strip_suffix('\n').map(PathBuf::from) } else { None })
}

fn socket_of(devnet: &str) -> Result<PathBuf> {
    let mut announced = false;
    loop {
        if let Some(socket) = ready_socket(devnet)? {
            return Ok(socket);
        }
        if !is_running(devnet)? {
            let option = if devnet == "default" { String::new() } else { format!(" --devnet {devnet}") };
            bail!("no devnet is running; start one with `mooring up --detach{option}`");
        }
        if !std::mem::replace(&mut announced, true) {
            eprintln!("mooring: waiting for the devnet to start");
        }
        thread::sleep(Duration::from_millis(50));
    }
}
