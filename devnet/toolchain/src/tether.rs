//! Programs and folders that go when this process does, even by `kill -9`.
//!
//! Destructors do not run after a signal. So a small shell holds the far end of a pipe, which the kernel closes
//! however this process ends, and then tidies up. It has its own process group, so that Ctrl-C does not reach it.

use crate::error::{Doing, Error};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{ffi::OsStr, fs::File};

const KILL_ON_CLOSE: &str = r#"
exec 3<&0
"$@" 3<&- </dev/null & program=$!
{ read -r _ <&3; kill -KILL "$program"; } & watcher=$!
wait "$program"
kill "$watcher" 2>/dev/null
wait
"#;

/// A program that is being killed may still write, so the removal gets a second try.
const REMOVE_ON_CLOSE: &str = r#"read -r _; rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }"#;

#[derive(Debug)]
struct Watchdog(Child);

impl Watchdog {
    fn spawn(script: &str, args: &[&OsStr], output: [Stdio; 2]) -> Result<Self, Error> {
        let [stdout, stderr] = output;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", script, "mooring-watchdog"]).args(args);
        shell.process_group(0).stdin(Stdio::piped()).stdout(stdout).stderr(stderr);
        shell.spawn().map(Self).doing(|| "run /bin/sh".to_owned())
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.0.wait();
    }
}

/// A running program that is killed when this is dropped or this process ends.
#[derive(Debug)]
pub struct Tethered(Watchdog);

impl Tethered {
    /// Starts `program`, writing its output to the file `log`.
    pub fn spawn(program: &Path, args: &[impl AsRef<OsStr>], log: &Path) -> Result<Self, Error> {
        let open = || File::create(log).and_then(|file| Ok([file.try_clone()?.into(), file.into()]));
        let words: Vec<_> = std::iter::once(program.as_os_str()).chain(args.iter().map(AsRef::as_ref)).collect();
        Watchdog::spawn(KILL_ON_CLOSE, &words, open().doing(|| format!("create {log:?}"))?).map(Self)
    }

    /// Whether the program has not ended yet.
    pub fn is_running(&mut self) -> bool {
        matches!(self.0.0.try_wait(), Ok(None))
    }
}

/// A temporary folder that is removed when this is dropped or this process ends.
#[derive(Debug)]
pub struct ScratchDir {
    path: PathBuf,
    _watchdog: Watchdog,
}

impl ScratchDir {
    /// Makes an empty folder that only this user can enter.
    pub fn new() -> Result<Self, Error> {
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let dir = tempfile::Builder::new().prefix("mooring-").permissions(private).tempdir();
        let dir = dir.doing(|| "create a temporary folder".to_owned())?;
        let watchdog = Watchdog::spawn(REMOVE_ON_CLOSE, &[dir.path().as_os_str()], [Stdio::null(), Stdio::null()])?;
        Ok(Self { path: dir.keep(), _watchdog: watchdog })
    }

    /// The folder.
    pub fn path(&self) -> &Path {
        &self.path
    }
}
