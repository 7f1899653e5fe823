//! The `mooring-replica` program: PocketIC's start-up protocol, and the module cache on disk.

use crate::support::*;
use pocket_ic::PocketIcBuilder;
use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Duration,
};

fn binary() -> PathBuf {
    std::env::var_os("CARGO_BIN_EXE_mooring-replica").expect("cargo names the program").into()
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn program(cache: &Path) -> Command {
    let mut command = Command::new(binary());
    command.env("MOORING_CACHE", cache);
    command
}

/// Installs and calls the probe in a new process.
fn run_probe(cache: &Path) {
    let mut server = Running(program(cache).stdout(Stdio::piped()).spawn().unwrap());
    let greeting = BufReader::new(server.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let url = greeting.rsplit(' ').next().unwrap().parse().unwrap();
    let ic = PocketIcBuilder::new().with_server_url(url).with_application_subnet().build();
    assert_eq!(numbers(probe(&ic).update("bump", [])), [1, 1, 1]);
}

#[test]
fn its_help_says_what_it_is() {
    let output = |flag| String::from_utf8(Command::new(binary()).arg(flag).output().unwrap().stdout).unwrap();
    assert!(output("--help").contains("This is not DFINITY's server."));
    assert_eq!(output("--version"), format!("pocket-ic-server {}\n", pocket_ic::LATEST_SERVER_VERSION));
}

#[test]
fn the_pocket_ic_crate_can_start_it() {
    let params = pocket_ic::StartServerParams {
        server_binary: Some(binary()),
        ttl: Some(Duration::from_secs(60)),
        hard_ttl: Some(Duration::from_secs(120)),
        reuse: false,
    };
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let (child, url) = runtime.block_on(pocket_ic::start_server(params));
    let mut server = Running(child);
    let ic = PocketIcBuilder::new().with_server_url(url).with_application_subnet().build();
    assert!(ic.canister_exists(ic.create_canister()));
    // SAFETY: the process is this test's child, and has not been waited for.
    unsafe { libc::kill(server.0.id() as i32, libc::SIGTERM) };
    assert!(server.0.wait().unwrap().success());
}

#[test]
fn a_second_server_leaves_a_port_file_to_the_first_and_a_dead_ones_is_taken_over() {
    let directory = tempfile::tempdir().unwrap();
    let port_file = directory.path().join("port");
    let run = |flag| program(directory.path()).args([flag, "0", "--port-file"]).arg(&port_file).status().unwrap();
    for flag in ["--ttl", "--hard-ttl"] {
        fs::write(&port_file, "1\n").unwrap();
        let owner = fs::File::open(&port_file).unwrap();
        owner.lock().unwrap();
        assert!(run(flag).success());
        assert_eq!(fs::read_to_string(&port_file).unwrap(), "1\n");
        owner.unlock().unwrap();
        assert!(run(flag).success());
        assert!(!port_file.exists(), "an expired server removes its file");
    }
}

#[test]
fn a_cached_module_is_reused_and_a_damaged_one_replaced() {
    let cache = tempfile::tempdir().unwrap();
    run_probe(cache.path());
    let files: Vec<_> = fs::read_dir(cache.path().join("modules")).unwrap().map(|file| file.unwrap().path()).collect();
    let [file] = &files[..] else { panic!("{files:?}") };
    let (inode, intact) = (file.metadata().unwrap().ino(), fs::read(file).unwrap());
    run_probe(cache.path());
    assert_eq!(file.metadata().unwrap().ino(), inode);

    let mut flipped = intact.clone();
    flipped[intact.len() / 2] ^= 1;
    for damaged in [flipped, intact[..100].into(), vec![]] {
        fs::write(file, damaged).unwrap();
        run_probe(cache.path());
        assert!(fs::read(file).unwrap() == intact);
    }
}
