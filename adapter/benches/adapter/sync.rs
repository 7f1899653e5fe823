//! Header sync and block download, each in turn with the bare loop.

use crate::{
    bare::Bare,
    percentile,
    support::{
        chain::{Chain, transaction},
        follower::Follower,
        node::{Conduct, Node},
        running::Running,
        server::Server,
    },
};
use bitcoin::{Amount, BlockHash, FeeRate, Network, ScriptBuf, TxOut, script::PushBytesBuf};
use bytes::Bytes;
use mooring_adapter::Client;
use mooring_bitcoind::Bitcoind;
use serde_json::json;
use std::{
    net::SocketAddr,
    thread,
    time::{Duration, Instant},
};
use tempfile::TempDir;

const ROUNDS: usize = 15;

/// A peer that answers from memory: faster than any real node, and so the hardest case for the ratio.
pub fn scripted() {
    print_heading();
    let chain = Chain::regtest().grow_headers(1_000_000);
    let tip = chain.tip();
    headers("1,000,000 headers", Server::of(&Node::new(Conduct::Honest, chain)).address, tip);

    let transactions: Vec<_> = (0..3000).map(|number| transaction(number, 430)).collect();
    let chain = Chain::regtest().grow_with(200, &transactions);
    let hashes: Vec<_> = (0..=200).map(|height| chain.hash(height)).collect();
    let bytes = hashes[1..].iter().map(|hash| chain.bytes(hash).len()).sum();
    let peer = Server::of(&Node::new(Conduct::Honest, chain));
    download("200 blocks of 1.5 MB, download alone", peer.address, &hashes, bytes);
    blocks("200 blocks of 1.5 MB", peer.address, &hashes);
}

pub fn bitcoind() {
    let node = Bitcoind::regtest().unwrap();
    node.open_faucet().unwrap();
    let mut large = vec![node.tip().unwrap()];
    let ballast = ScriptBuf::new_op_return(PushBytesBuf::try_from(vec![7; 4700]).unwrap());
    let ballast = [TxOut { value: Amount::ZERO, script_pubkey: ballast }];
    let mut bytes = 0;
    for transactions in node.draft_chain(&ballast, FeeRate::ZERO, 20_000).unwrap().chunks(200) {
        let hash = node.mine_only(transactions).unwrap();
        bytes += node.block(hash).unwrap().total_size();
        large.push(hash);
    }
    print_heading();
    download("100 blocks of 1 MB, download alone", node.p2p_addr(), &large, bytes);
    blocks("100 blocks of 1 MB", node.p2p_addr(), &large);

    // Each six blocks move the time on by a second, so many more would be over two hours ahead.
    let small: Vec<_> = (0..40).flat_map(|_| node.mine(1000).unwrap()).collect();
    blocks("3,000 empty blocks", node.p2p_addr(), &small[small.len() - 3001..]);
    headers("40,211 headers", node.p2p_addr(), node.tip().unwrap());
}

/// From the start of the adapter, with the header cache on.
fn headers(what: &str, peer: SocketAddr, tip: BlockHash) {
    let adapter = || {
        let (cache, start) = (TempDir::new().unwrap(), Instant::now());
        let running = Running::start(json!({"network": "regtest", "nodes": [peer], "cache_dir": cache.path()}));
        running.wait_for_tip(tip);
        start.elapsed()
    };
    compare(what, adapter, || timed(|| Bare::connect(peer).headers_up_to(tip)));
}

/// From the first request until the adapter's cache holds the `bytes` of all blocks above `chain[0]`.
fn download(what: &str, peer: SocketAddr, chain: &[BlockHash], bytes: usize) {
    let adapter = || {
        // The adapter fetches ahead until half its cache is full.
        let running = Running::start(json!({"network": "regtest", "nodes": [peer], "block_cache_bytes": 3 * bytes}));
        running.wait_for_tip(chain[chain.len() - 1]);
        timed(|| {
            running.ask(&Follower::at(chain[0]));
            running.wait_until("all blocks are held", || running.adapter.status().cached_block_bytes >= bytes);
        })
    };
    compare(what, adapter, || bare_blocks(peer, chain));
}

/// From the first request until a gRPC client has all blocks above `chain[0]`.
fn blocks(what: &str, peer: SocketAddr, chain: &[BlockHash]) {
    let tip = chain[chain.len() - 1];
    let adapter = || {
        let running = Running::with_nodes(Network::Regtest, &[peer]);
        running.wait_for_tip(tip);
        let (client, mut follower) = (Client::connect(&running.socket).unwrap(), Follower::at(chain[0]).advancing());
        timed(|| {
            while !follower.has(tip) {
                let blocks = client.get_successors(follower.anchor, &[]).unwrap().blocks;
                follower.take(&blocks);
                if blocks.len() < 100 && blocks.iter().map(Bytes::len).sum::<usize>() < 500_000 {
                    thread::sleep(Duration::from_millis(1));
                }
            }
        })
    };
    compare(what, adapter, || bare_blocks(peer, chain));
}

fn bare_blocks(peer: SocketAddr, chain: &[BlockHash]) -> Duration {
    let mut bare = Bare::connect(peer);
    timed(|| bare.blocks(&chain[1..]))
}

fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

fn print_heading() {
    println!("Medians of {ROUNDS} rounds.\n");
    println!("| Data | Adapter (ms) | Bare loop (ms) | Ratio | Ratio by round |\n| --- | --- | --- | --- | --- |");
}

fn compare(what: &str, adapter: impl Fn() -> Duration, bare: impl Fn() -> Duration) {
    let (mut ours, mut theirs): (Vec<_>, Vec<_>) = (0..ROUNDS).map(|_| (adapter(), bare())).unzip();
    let mut ratios: Vec<_> = ours.iter().zip(&theirs).map(|(ours, theirs)| ours.div_duration_f64(*theirs)).collect();
    ratios.sort_by(f64::total_cmp);
    let (ours, theirs) = (percentile(&mut ours, 50), percentile(&mut theirs, 50));
    println!(
        "| {what} | {ours:.0} | {theirs:.0} | {:.2} | {:.2} to {:.2} |",
        ours / theirs,
        ratios[0],
        ratios[ROUNDS - 1]
    );
}
