//! The header cache.

use crate::support::{
    chain::Chain,
    node::{Conduct::Honest, Node},
    running::{Running, eventually},
    server::Server,
};
use bitcoin::Network;
use mooring_adapter::{Adapter, Config, StartError};
use serde_json::json;
use std::{fs, path::PathBuf};
use tempfile::TempDir;

/// Format 1: twelve regtest headers, then a fork of two from the ninth.
const FIXTURE: &[u8] = include_bytes!("../fixtures/headers-regtest-v1.dat");
const PREAMBLE: usize = 20;
const RECORD: usize = 84;

struct Cache(TempDir);

impl Cache {
    fn of(bytes: &[u8]) -> Self {
        let cache = Self(TempDir::new().unwrap());
        fs::write(cache.file(), bytes).unwrap();
        cache
    }

    fn file(&self) -> PathBuf {
        self.0.path().join("headers-regtest.dat")
    }

    /// A child that another test is spawning may hold the last adapter's lock for a moment.
    fn wait_until_unlocked(&self) {
        assert!(eventually(|| fs::File::open(self.file()).unwrap().try_lock().is_ok()));
    }

    fn open(&self, socket: &str) -> Result<Adapter, StartError> {
        Adapter::start(
            Config::new(Network::Regtest).with_socket(self.0.path().join(socket)).with_cache_dir(self.0.path()),
        )
    }

    fn sync(&self, chain: &Chain, headers: usize) {
        let server = Server::of(&Node::new(Honest, chain.clone()));
        let running =
            Running::start(json!({"network": "regtest", "nodes": [server.address], "cache_dir": self.0.path()}));
        running.wait_until("the headers are there", || running.adapter.status().headers == headers);
        drop(running);
        self.wait_until_unlocked();
    }
}

fn branches() -> (Chain, Chain) {
    let main = Chain::regtest().grow_headers(12);
    (main.clone(), main.fork(9, 1).grow_headers(2))
}

#[test]
fn the_fixture_opens_whole_and_is_what_we_still_write() {
    let (main, fork) = branches();
    let cache = Cache::of(FIXTURE);
    let status = cache.open("a").unwrap().status();
    assert_eq!((status.headers, status.tip_hash), (15, main.tip()));
    assert_eq!(fs::read(cache.file()).unwrap(), FIXTURE);

    let cache = Cache::of(&[]);
    cache.sync(&main, 13);
    cache.sync(&fork, 15);
    assert_eq!(fs::read(cache.file()).unwrap(), FIXTURE);
}

#[test]
fn any_damage_leaves_the_sound_records_before_it() {
    let mut rng = fastrand::Rng::with_seed(1);
    for at in (0..PREAMBLE).chain((0..40).map(|_| rng.usize(..FIXTURE.len()))) {
        let mut flipped = FIXTURE.to_vec();
        flipped[at] ^= 1 << (at % 8);
        let sound = at.saturating_sub(PREAMBLE) / RECORD;
        for damaged in [&flipped[..], &FIXTURE[..at]] {
            let cache = Cache::of(damaged);
            assert_eq!(cache.open("a").unwrap().status().headers, 1 + sound, "damage at byte {at}");
            assert_eq!(fs::read(cache.file()).unwrap(), FIXTURE[..PREAMBLE + sound * RECORD]);
        }
    }
}

#[test]
fn a_record_with_a_good_checksum_is_still_checked_and_the_rest_is_fetched_again() {
    let cache = Cache::of(&[&FIXTURE[..PREAMBLE + 3 * RECORD], &FIXTURE[PREAMBLE + 4 * RECORD..]].concat());
    assert_eq!(cache.open("a").unwrap().status().headers, 4);
    cache.wait_until_unlocked();
    cache.sync(&branches().0, 13);
    assert_eq!(fs::read(cache.file()).unwrap(), FIXTURE[..PREAMBLE + 12 * RECORD]);
}

#[test]
fn a_later_releases_file_and_one_in_use_are_refused_and_left_alone() {
    let mut later = FIXTURE.to_vec();
    later[8] = 2;
    let crc = crc32fast::hash(&later[..16]);
    later[16..PREAMBLE].copy_from_slice(&crc.to_le_bytes());
    let cache = Cache::of(&later);
    assert!(cache.open("a").unwrap_err().to_string().contains("a later release wrote it"));
    assert_eq!(fs::read(cache.file()).unwrap(), later);

    let cache = Cache::of(FIXTURE);
    let _first = cache.open("a").unwrap();
    assert!(cache.open("b").unwrap_err().to_string().contains("another adapter is using it"));
}
