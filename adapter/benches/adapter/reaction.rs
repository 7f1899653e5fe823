//! How soon the adapter follows a regtest `bitcoind`, which is what a devnet waits for.

use crate::{
    percentile,
    support::{follower::Follower, running::Running},
};
use bitcoin::Network;
use mooring_bitcoind::Bitcoind;
use std::time::Instant;

pub fn run() {
    let node = Bitcoind::regtest().unwrap();
    let running = Running::with_nodes(Network::Regtest, &[node.p2p_addr()]);
    let mut follower = Follower::new(Network::Regtest);
    running.follow(&mut follower, node.mine(10).unwrap()[9]);

    println!("| Until the new tip is served, after | Times | p50 (ms) | Slowest (ms) |\n| --- | --- | --- | --- |");
    let mut measure = |what: &str, rounds: usize, change: &dyn Fn()| {
        let round = |_| {
            change();
            let start = Instant::now();
            running.follow(&mut follower, node.tip().unwrap());
            start.elapsed()
        };
        let mut times: Vec<_> = (0..rounds).map(round).collect();
        println!("| {what} | {rounds} | {:.0} | {:.0} |", percentile(&mut times, 50), percentile(&mut times, 100));
    };
    measure("Mining a block", 100, &|| drop(node.mine(1).unwrap()));
    measure("A reorganisation of 3 blocks", 30, &|| drop(node.reorg(3).unwrap()));
    measure("Restarting the node and mining a block", 10, &|| {
        drop(node.restart().and_then(|()| node.mine(1)).unwrap())
    });
}
