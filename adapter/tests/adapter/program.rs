//! The `mooring-adapter` program. It uses the system's resolver, so only regtest with loopback nodes is ever run.

use crate::support::{
    chain::Chain,
    node::{Conduct::Honest, Node},
    running::eventually,
    server::Server,
};
use mooring_adapter::Client;
use serde_json::{Value, json};
use std::{
    env, fs,
    net::TcpListener,
    os::{fd::OwnedFd, unix::net::UnixListener},
    path::PathBuf,
    process::{Child, Command, Output},
};
use tempfile::TempDir;

fn program() -> String {
    env::var("CARGO_BIN_EXE_mooring-adapter").expect("cargo runs this test")
}

struct Folder(TempDir);

impl Folder {
    fn with(mut config: Value) -> Self {
        let folder = Self(TempDir::new().unwrap());
        config["network"] = "regtest".into();
        config["cache_dir"] = json!(folder.path("cache"));
        if config["incoming_source"].is_null() {
            config["incoming_source"] = json!({"Path": folder.path("socket")});
        }
        fs::write(folder.path("config.json"), config.to_string()).unwrap();
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self) -> Command {
        let mut command = Command::new(program());
        command.arg(self.path("config.json")).env_remove("RUST_LOG");
        command
    }

    fn spawn(&self) -> Process {
        Process(self.command().stdout(fs::File::create(self.path("log")).unwrap()).spawn().unwrap())
    }

    fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    fn wait_for_log(&self, words: &str) {
        assert!(eventually(|| self.log().contains(words)), "{words:?} is not in:\n{}", self.log());
    }
}

/// Killed with SIGKILL when dropped.
struct Process(Child);

impl Process {
    fn stop(mut self, signal: &str) {
        let script = format!("kill -s {signal} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

fn text(output: &Output) -> String {
    String::from_utf8([&output.stdout[..], &output.stderr].concat()).unwrap()
}

#[test]
fn check_reports_on_the_file_and_touches_nothing() {
    let node = TcpListener::bind("127.0.0.1:0").unwrap();
    node.set_nonblocking(true).unwrap();
    let folder = Folder::with(json!({"nodes": [node.local_addr().unwrap()], "colour": 1}));
    let output = folder.command().arg("--check").output().unwrap();
    assert!(output.status.success());
    assert!(text(&output).contains("network: regtest") && text(&output).contains("warning: unknown field `colour`"));
    assert!(node.accept().is_err());
    assert_eq!(fs::read_dir(folder.0.path()).unwrap().count(), 1);

    let output = Folder::with(json!({"idle_seconds": "1h"})).command().arg("--check").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(text(&output).contains("config.json\": field `idle_seconds`"));
    assert!(text(&Command::new(program()).arg("--help").output().unwrap()).contains("\"incoming_source\""));
}

#[test]
fn headers_survive_a_kill_and_a_torn_write() {
    let chain = Chain::regtest().grow_headers(2500);
    let node = Node::new(Honest, chain.clone());
    let server = Server::of(&node);
    let folder = Folder::with(json!({"nodes": [server.address]}));
    let (file, whole) = (folder.path("cache/headers-regtest.dat"), 20 + 84 * 2500);
    let process = folder.spawn();
    assert!(eventually(|| fs::metadata(&file).is_ok_and(|file| file.len() == whole)));
    folder.wait_for_log(r#""/scripted\nERROR forged line/""#);
    drop(process);

    *node.chain.write().unwrap() = Chain::regtest().into();
    fs::File::options().write(true).open(&file).unwrap().set_len(whole - 1).unwrap();
    let process = folder.spawn();
    folder.wait_for_log("is serving regtest");
    folder.wait_for_log("is damaged after 2499 headers; repaired");
    let reply = Client::connect(folder.path("socket")).unwrap().get_successors(chain.hash(2490), &[]).unwrap();
    assert_eq!(reply.next.len(), 9);
    process.stop("TERM");
    assert!(folder.log().ends_with("stopped\n") && !folder.path("socket").exists());
}

#[test]
fn the_log_says_why_it_is_not_syncing_also_as_json() {
    let web_server = Server::start(|mut stream| {
        crate::support::server::read_frame(&mut stream)?;
        std::io::Write::write_all(&mut stream, b"HTTP/1.1 400 Bad Request\r\n\r\n")
    });
    let folder = Folder::with(json!({"nodes": [web_server.address], "logger": {"format": "json", "level": "warning"}}));
    let process = folder.spawn();
    folder.wait_for_log(&format!("not syncing: no peers: {}: it answers in HTTP", web_server.address));
    process.stop("INT");
    assert!(folder.log().lines().all(|line| serde_json::from_str::<Value>(line).unwrap()["level"] == "WARN"));
}

#[test]
fn systemd_passes_one_socket_for_the_replica_and_one_for_metrics() {
    let folder = Folder::with(json!({"incoming_source": "Systemd"}));
    let output = folder.command().env_remove("LISTEN_FDS").output().unwrap();
    assert!(!output.status.success() && text(&output).contains("systemd passed no socket"));

    let listen = |name| OwnedFd::from(UnixListener::bind(folder.path(name)).unwrap());
    let activate = r#"LISTEN_PID=$$ LISTEN_FDS=2 exec "$0" "$1" 3<&0 4<&1 </dev/null >/dev/null"#;
    let mut command = Command::new("sh");
    command
        .args(["-c", activate, &program()])
        .arg(folder.path("config.json"))
        .stdin(listen("socket"))
        .stdout(listen("metrics"));
    let process = Process(command.spawn().unwrap());
    drop(command);
    let reply = Client::connect(folder.path("socket")).unwrap().get_successors(Chain::regtest().tip(), &[]);
    assert_eq!(reply.unwrap(), Default::default());
    assert!(
        crate::loopback::scrape(&folder.path("metrics")).contains("request_duration_count{type=\"get_successors\"} 1")
    );
    process.stop("TERM");
    assert!(folder.path("socket").exists(), "the socket is systemd's to remove");
}
