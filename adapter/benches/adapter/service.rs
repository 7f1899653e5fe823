//! How long `GetSuccessors` takes as a client sees it, and how much memory the program needs.

use crate::{
    percentile,
    support::{
        chain::{Chain, transaction},
        follower::Follower,
        node::{Conduct, Node},
        running::eventually,
        server::Server,
    },
};
use bitcoin::BlockHash;
use mooring_adapter::{Client, Successors};
use serde_json::json;
use std::{
    env, fs,
    path::Path,
    process::{Child, Command},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};
use tempfile::TempDir;

const HEADERS: usize = 1_000_000;
const PEERS: usize = 5;
const SMALL: usize = 400;
const TINY: usize = 200;
const HUGE: usize = 20;
/// The canister asks about once a second. This is far more often, and still leaves the adapter time to sync.
const PAUSE: Duration = Duration::from_millis(2);

pub fn run() {
    let tiny: Vec<_> = (0..16_000).map(|number| transaction(number, 0)).collect();
    let chain = Chain::regtest().grow(SMALL).grow_headers(HEADERS - SMALL).grow(SMALL);
    let chain = Arc::new(chain.grow_with(TINY, &tiny).grow_with(HUGE, &[transaction(0, 3_990_000)]));
    let servers: Vec<_> = (0..PEERS).map(|_| Server::of(&Node::new(Conduct::Honest, chain.clone()))).collect();
    let folder = TempDir::new().unwrap();
    let mut program = Program::start(folder.path(), &servers);
    println!("| GetSuccessors | Calls | p50 (ms) | p99 (ms) | Slowest (ms) |\n| --- | --- | --- | --- | --- |");

    let near_tip = chain.hash(HEADERS - 1);
    while program.client.get_successors(near_tip, &[]).unwrap().next.is_empty() {
        program.ask(chain.hash(0), &[]);
    }
    program.report("While five peers send a million headers; 100 small blocks a reply");

    let processed: Vec<_> = (1..=144).map(|above| chain.hash(HEADERS + above)).collect();
    program.repeat(chain.hash(HEADERS), &processed, 100);
    program.report("With a million headers; 144 processed, 100 small blocks a reply");

    let (first_tiny, first_huge) = (HEADERS + SMALL, HEADERS + SMALL + TINY);
    // The cache holds only a part of them, so each pass downloads them again.
    while program.times.len() < 1000 {
        let mut follower = Follower::at(chain.hash(first_tiny)).advancing();
        while !follower.has(chain.hash(first_huge)) {
            follower.take(&program.ask(follower.anchor, &[]).blocks);
        }
    }
    program.report("While downloading blocks of 16,000 tiny transactions; up to 2 MB a reply");
    program.repeat(chain.hash(first_tiny), &[], 2);
    program.report("The same blocks from the cache; 2 MB a reply");

    let mut follower = Follower::at(chain.hash(first_huge)).advancing();
    while !follower.has(chain.tip()) {
        follower.take(&program.ask(follower.anchor, &[]).blocks);
    }
    program.repeat(chain.hash(chain.height() - 1), &[], 1);
    program.report("A block of 3.99 MB");

    println!(
        "\nPeak resident memory, with {} headers and a full block cache: {}",
        chain.height(),
        program.peak_memory()
    );
    drop(program);
    let start = Instant::now();
    let program = Program::start(folder.path(), &[]);
    assert!(!program.client.get_successors(near_tip, &[]).unwrap().next.is_empty());
    println!("First reply after kill -9 and a restart from the header cache: {:.2?}", start.elapsed());
}

struct Program {
    process: Child,
    client: Client,
    times: Vec<Duration>,
}

impl Program {
    fn start(folder: &Path, peers: &[Server]) -> Self {
        let (file, socket) = (folder.join("config.json"), folder.join("socket"));
        let config = json!({
            "network": "regtest",
            "nodes": peers.iter().map(|peer| peer.address).collect::<Vec<_>>(),
            "incoming_source": {"Path": socket},
            "cache_dir": folder,
            "logger": {"level": "error"},
        });
        fs::write(&file, config.to_string()).unwrap();
        let program = env::var("CARGO_BIN_EXE_mooring-adapter").expect("cargo runs this benchmark");
        let process = Command::new(program).arg(file).spawn().unwrap();
        assert!(eventually(|| std::os::unix::net::UnixStream::connect(&socket).is_ok()));
        Self { process, client: Client::connect_like_replica(socket).unwrap(), times: Vec::new() }
    }

    fn ask(&mut self, anchor: BlockHash, processed: &[BlockHash]) -> Successors {
        thread::sleep(PAUSE);
        let start = Instant::now();
        let reply = self.client.get_successors(anchor, processed).unwrap();
        self.times.push(start.elapsed());
        reply
    }

    /// Times a thousand equal requests, once the reply has `blocks` blocks.
    fn repeat(&mut self, anchor: BlockHash, processed: &[BlockHash], blocks: usize) {
        assert!(eventually(|| self.client.get_successors(anchor, processed).unwrap().blocks.len() == blocks));
        self.times.clear();
        (0..1000).for_each(|_| assert_eq!(self.ask(anchor, processed).blocks.len(), blocks));
    }

    fn report(&mut self, what: &str) {
        let [median, p99, slowest] = [50, 99, 100].map(|percent| percentile(&mut self.times, percent));
        println!("| {what} | {} | {median:.2} | {p99:.2} | {slowest:.1} |", self.times.len());
        self.times.clear();
    }

    fn peak_memory(&self) -> String {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap_or_default();
        let kibibytes =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB")?.trim().parse().ok());
        kibibytes.map_or("measured only on Linux".into(), |size: f64| format!("{:.0} MB", size * 1024.0 / 1e6))
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}
