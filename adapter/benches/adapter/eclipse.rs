//! The paper's Lemma 1, tried on the real discovery code.
//!
//! An adapter is eclipsed if all its peers are corrupt, and a subnet if any of its adapters is.

use crate::support::population::Population;
use std::collections::HashSet;

const NODES: usize = 10_000;
const LINKS: i32 = 5;
const SUBNET_SIZES: [usize; 2] = [13, 40];
/// For each share of corrupt nodes: 400 subnets of 13, or 130 of 40.
const ADAPTERS: usize = 5200;

pub fn run() {
    println!(
        "Share of subnets eclipsed, among {NODES} nodes, from {ADAPTERS} adapters for each φ and kind of gossip.\n"
    );
    println!("| φ | n = 13: paper | Fair gossip | Colluding | n = 40: paper | Fair gossip | Colluding |");
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    let mut fair_peer_sets = Vec::new();
    for tenths in 1..=6 {
        let (share, corrupt) = (tenths as f64 / 10.0, NODES * tenths / 10);
        let [fair, colluding] = [false, true].map(|collude| {
            let seeds = tenths * ADAPTERS..(tenths + 1) * ADAPTERS;
            seeds.map(|seed| Population { nodes: NODES, corrupt, collude }.peers_of(seed as u64)).collect::<Vec<_>>()
        });
        print!("| {share:.1} |");
        for size in SUBNET_SIZES {
            let paper = 1.0 - (1.0 - share.powi(LINKS)).powi(size as i32);
            let is_eclipsed =
                |subnet: &[Vec<usize>]| subnet.iter().any(|peers| peers.iter().all(|&peer| peer < corrupt));
            let eclipsed = |adapters| mean(adapters, size, |subnet| f64::from(is_eclipsed(subnet)));
            print!(" {:.1}% | {:.1}% | {:.1}% |", 100.0 * paper, 100.0 * eclipsed(&fair), 100.0 * eclipsed(&colluding));
        }
        println!();
        fair_peer_sets.extend(fair);
    }

    println!("\nOverlap within a subnet, with fair gossip.\n");
    println!("| n | Connections | Distinct nodes | If drawn uniformly | Subnets with no shared node |");
    println!("| --- | --- | --- | --- | --- |");
    for size in SUBNET_SIZES {
        let connections = size * LINKS as usize;
        let distinct = |subnet: &[Vec<usize>]| subnet.iter().flatten().collect::<HashSet<_>>().len();
        let measured = mean(&fair_peer_sets, size, |subnet| distinct(subnet) as f64);
        let disjoint = mean(&fair_peer_sets, size, |subnet| f64::from(distinct(subnet) == connections));
        let uniform = NODES as f64 * (1.0 - (1.0 - f64::from(LINKS) / NODES as f64).powi(size as i32));
        println!("| {size} | {connections} | {measured:.2} | {uniform:.2} | {:.0}% |", 100.0 * disjoint);
    }
}

fn mean(adapters: &[Vec<usize>], subnet_size: usize, of: impl Fn(&[Vec<usize>]) -> f64) -> f64 {
    adapters.chunks_exact(subnet_size).map(of).sum::<f64>() / (adapters.len() / subnet_size) as f64
}
