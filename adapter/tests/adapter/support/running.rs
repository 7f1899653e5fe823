//! A real adapter in this process.

use super::follower::{Follower, header_of};
use bitcoin::{BlockHash, Network};
use bytes::Bytes;
use mooring_adapter::{Adapter, Client, Config, Successors, internals::Resolver};
use serde_json::{Value, json};
use std::{
    collections::HashMap,
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(90);

pub struct Running {
    pub client: Client,
    pub adapter: Adapter,
    pub socket: PathBuf,
    _folder: TempDir,
}

impl Running {
    pub fn with_nodes(network: Network, nodes: &[SocketAddr]) -> Self {
        Self::start(json!({"network": network.to_string(), "nodes": nodes}))
    }

    /// No name resolves, so no seed can be reached.
    pub fn start(config: Value) -> Self {
        Self::with_resolver(config, Arc::new(|_, _| Err(io::Error::other("tests look nothing up"))))
    }

    pub fn with_resolver(config: Value, resolver: Resolver) -> Self {
        let folder = TempDir::new().unwrap();
        let socket = folder.path().join("adapter.sock");
        let config = Config::from_json(config.to_string()).unwrap().with_socket(&socket);
        let adapter = Adapter::start_with_resolver(config, resolver).unwrap();
        Self { client: Client::connect_like_replica(&socket).unwrap(), adapter, socket, _folder: folder }
    }

    pub fn ask(&self, follower: &Follower) -> Successors {
        self.client.get_successors(follower.anchor, &follower.processed).unwrap()
    }

    /// Asks until the follower has `block`. Returns what was served on the way.
    pub fn follow(&self, follower: &mut Follower, block: BlockHash) -> HashMap<BlockHash, Bytes> {
        let mut served = HashMap::new();
        self.wait_until("the block is served", || {
            let blocks = self.ask(follower).blocks;
            follower.take(&blocks);
            served.extend(blocks.into_iter().map(|block| (header_of(&block).block_hash(), block)));
            follower.has(block)
        });
        served
    }

    pub fn wait_for_tip(&self, tip: BlockHash) {
        self.wait_until("the headers reach the tip", || self.adapter.status().tip_hash == tip);
    }

    pub fn wait_for_problem(&self, words: &str) {
        self.wait_until(words, || self.adapter.status().problem.is_some_and(|problem| problem.contains(words)));
    }

    pub fn wait_until(&self, what: &str, done: impl FnMut() -> bool) {
        assert!(eventually(done), "gave up waiting until {what}: {:?}", self.adapter.status());
    }
}

#[must_use]
pub fn eventually(mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        thread::sleep(Duration::from_millis(2));
    }
    true
}
