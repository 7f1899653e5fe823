//! `mooring up`: keeps time flowing and serves requests, one at a time.

use super::{client, file_of, open_lock, session::Session};
use crate::args::{Request, UpOptions};
use crate::report::Report;
use anyhow::{Context, Result, bail};
use mooring_devnet::Devnet;
use mooring_toolchain::ScratchDir;
use serde_json::json;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

const ROUND: Duration = Duration::from_millis(200);
const CLIENT_LIMIT: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: u64 = 16 << 20;
/// A client that looks at the lock holds it for a moment.
const LOCK_TRIES: usize = 20;

pub fn up(name: &str, options: &UpOptions, as_json: bool) -> Result<Report> {
    let mut lock = open_lock(name)?;
    let is_locked = (0..LOCK_TRIES).any(|_| lock.try_lock().inspect_err(|_| thread::sleep(ROUND / 20)).is_ok());
    if !is_locked {
        bail!("the devnet {name:?} is running already; stop it with `mooring down`, or name another with --devnet");
    }
    if options.detach {
        drop(lock);
        return detach(name, options);
    }
    lock.set_len(0)?;
    let devnet = Devnet::builder().stability_threshold(options.stability_threshold).start()?;
    let mut session = Session::new(&devnet)?;
    let dir = ScratchDir::new()?;
    let socket = dir.path().join("control.sock");
    let listener = UnixListener::bind(&socket).with_context(|| format!("cannot listen at {socket:?}"))?;
    let (sender, clients) = mpsc::channel();
    thread::spawn(move || listener.incoming().flatten().try_for_each(|client| sender.send(client)));
    lock.write_all(format!("{}\n", socket.display()).as_bytes())?;
    ready(session.status()?.json, "Use it from another terminal; Ctrl-C stops it.").print(as_json);

    let mut last_round = Instant::now();
    loop {
        if let Ok(client) = clients.recv_timeout(ROUND)
            && serve(&client, &mut session).is_break()
        {
            return Ok(Report::new("", json!({ "stopped": true })));
        }
        devnet.ic().advance_time(std::mem::replace(&mut last_round, Instant::now()).elapsed());
        devnet.round();
    }
}

fn serve(mut client: &UnixStream, session: &mut Session) -> std::ops::ControlFlow<()> {
    let request = read_request(client);
    let is_down = matches!(request, Ok(Request::Down));
    let report = request.and_then(|request| session.carry_out(request)).unwrap_or_else(|error| Report::failure(&error));
    // A client that has gone away is its own loss.
    let _ = client.write_all(format!("{}\n", json!(report)).as_bytes());
    if is_down { std::ops::ControlFlow::Break(()) } else { std::ops::ControlFlow::Continue(()) }
}

fn read_request(client: &UnixStream) -> Result<Request> {
    client.set_read_timeout(Some(CLIENT_LIMIT))?;
    client.set_write_timeout(Some(CLIENT_LIMIT))?;
    let mut line = String::new();
    BufReader::new(client.take(MAX_REQUEST_BYTES)).read_line(&mut line)?;
    serde_json::from_str(&line).context("the devnet was started by another version of mooring; restart it")
}

/// Runs `mooring up` again in the background, and shows what it says until it is ready.
fn detach(name: &str, options: &UpOptions) -> Result<Report> {
    let path = file_of(name, "log")?;
    let log = File::create(&path).with_context(|| format!("cannot create {path:?}"))?;
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["up", "--devnet", name, "--stability-threshold", &options.stability_threshold.to_string()]);
    let mut server = command.process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn()?;
    let mut progress = File::open(&path)?;
    while client::ready_socket(name)?.is_none() {
        let has_ended = server.try_wait()?.is_some();
        io::copy(&mut progress, &mut io::stderr())?;
        if has_ended {
            bail!("the devnet did not start; `mooring doctor` checks the tools");
        }
        thread::sleep(ROUND / 10);
    }
    Ok(ready(client::ask(name, Request::Status)?.json, "`mooring down` stops it."))
}

fn ready(status: serde_json::Value, how_to_stop: &str) -> Report {
    let text = |key: &str| status[key].as_str().unwrap_or_default().to_owned();
    let message = format!(
        "The devnet is up at height {}. {how_to_stop}\n  Bitcoin canister  {}\n  PocketIC          {}\n  bitcoin-cli       -datadir={}",
        status["node"]["tip"][0],
        status["canisters"]["bitcoin"].as_str().unwrap_or_default(),
        text("pocket_ic"),
        text("datadir"),
    );
    Report::new(message, status)
}
