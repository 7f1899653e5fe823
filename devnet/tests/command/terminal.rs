//! Runs `mooring` with a devnet name and a temporary folder of its own.

use serde_json::Value;
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Output};
use std::time::{Duration, Instant};
use std::{fs, thread};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(1800);

pub struct Terminal {
    pub home: TempDir,
    temp: TempDir,
    devnet: String,
}

impl Terminal {
    pub fn new() -> Self {
        let [home, temp] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        Self { home, temp, devnet: format!("test-{:016x}", fastrand::u64(..)) }
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mooring"));
        command.args(args).current_dir(&self.home).env("TMPDIR", self.temp.path()).env("MOORING_DEVNET", &self.devnet);
        command
    }

    /// The standard output and standard error of a command that must succeed.
    pub fn text(&self, args: &[&str]) -> (String, String) {
        let Output { status, stdout, stderr } = self.command(args).output().unwrap();
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(status.success(), "mooring {args:?} failed:\n{stdout}{stderr}");
        (stdout, stderr)
    }

    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.text(&[args, &["--json"]].concat()).0).unwrap()
    }

    #[track_caller]
    pub fn assert_fails(&self, args: &[&str], cause: &str) {
        let output = self.command(args).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && said.contains(cause), "mooring {args:?} should say {cause:?}:\n{said}");
    }

    /// The address of a `bitcoind` that a command has started, once it listens.
    pub fn running_node(&self) -> SocketAddr {
        wait_for("a bitcoind", || {
            let mut folders = fs::read_dir(&self.temp).unwrap().flatten();
            let conf = folders.find_map(|dir| fs::read_to_string(dir.path().join("bitcoin.conf")).ok())?;
            let address = conf.lines().find_map(|line| line.strip_prefix("bind="))?.parse().ok()?;
            TcpStream::connect(address).is_ok().then_some(address)
        })
    }

    pub fn is_tidy(&self) -> bool {
        fs::read_dir(&self.temp).unwrap().next().is_none()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.command(&["down"]).output();
        for extension in ["lock", "log"] {
            let file = format!("devnets/{}.{extension}", self.devnet);
            let _ = mooring_toolchain::cache_dir().map(|cache| fs::remove_file(cache.join(file)));
        }
    }
}

/// The limit leaves room for a first build of the tools.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let since = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(since.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}
