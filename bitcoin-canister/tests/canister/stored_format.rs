//! Stable memory that a release wrote must open in every later one.

use std::{cell::RefCell, rc::Rc};

use candid::Principal;
use ic_btc_interface::{Fees, Flag, InitConfig};
use mooring_bitcoin_canister::{Canister, Error, FORMAT_VERSION, OpenError, Rules};

use crate::support::*;

/// What [`write_sample`] left in memory with format version 1. Never regenerate it: add a file for each new version.
const VERSION_1: &[u8] = include_bytes!("../fixtures/stable_memory_v1.bin");
const WATCHDOG: Principal = Principal::from_slice(&[2]);

/// A chain with each kind of stored thing. The fixtures hold its blocks, so it must not change.
struct Sample {
    world: World,
    delivered: Vec<BlockId>,
    tip: BlockId,
    rival: BlockId,
    announced: BlockId,
    cut_off: BlockId,
}

fn sample() -> Sample {
    let mut world = World::new();
    let (cut_off, mut tip) = (world.mine(GENESIS, vec![]), world.mine(GENESIS, vec![]));
    let (mut delivered, mut earlier) = (vec![cut_off, tip], Vec::new());
    for round in 0..16 {
        let outputs: Vec<_> =
            (0..if round == 9 { 300 } else { 24 }).map(|n| (n % 16, u64::from(1_000 * round + n))).collect();
        let tx = payment(&[&[world.reward(tip)], &earlier[..]].concat(), &outputs);
        earlier = outpoints(&tx)[..10].to_vec();
        tip = world.mine(tip, vec![tx]);
        delivered.push(tip);
    }
    let parent = world.parent(tip);
    let rival = world.mine(parent, vec![payment(&[world.reward(parent)], &[(1, 7)])]);
    delivered.push(rival);
    Sample { announced: world.mine(rival, vec![]), world, delivered, tip, rival, cut_off }
}

fn write_sample(Sample { world, delivered, announced, .. }: &Sample) -> Vec<u8> {
    let config = InitConfig {
        stability_threshold: Some(4),
        fees: Some(Fees::testnet()),
        watchdog_canister: Some(Some(WATCHDOG)),
        lazily_evaluate_fee_percentiles: Some(Flag::Enabled),
        ..InitConfig::default()
    };
    let mut node = Node::with_config(&world.rules, config);
    delivered.iter().for_each(|&block| node.feed(world, &[block]));
    node.take(complete(world, &[], &[*announced]));
    node.memory.take()
}

fn assert_whole(memory: Vec<u8>) {
    let Sample { mut world, tip, rival, announced, cut_off, .. } = sample();
    let mut node = Node::open(Rc::new(RefCell::new(memory)), &world.rules);
    let config = node.get_config();
    assert_eq!(
        (config.stability_threshold, config.fees, config.watchdog_canister),
        (4, Fees::testnet(), Some(WATCHDOG))
    );
    assert_eq!((config.lazily_evaluate_fee_percentiles, config.burn_cycles), (Flag::Enabled, Flag::Disabled));
    assert_eq!((node.held().1.last(), node.metric("header_height")), (Some(&world.hash(rival)), 18));

    let later = [vec![announced], world.extend(announced, 12)].concat();
    for (blocks, tip) in [(&[][..], tip), (&later, later[12])] {
        node.feed(&world, blocks);
        let ledger = world.ledger(tip);
        (0..16).for_each(|owner| assert_eq!(node.read(owner, None).unwrap(), (world.hash(tip), ledger.coins(owner))));
        assert_eq!(node.percentiles(), ledger.fee_percentiles());
        assert_eq!(node.get_blockchain_info().utxos_length, ledger.utxos.len() as u64);
    }
    let deep = world.extend(cut_off, 40);
    node.feed(&world, &deep);
    assert!(matches!(node.read(0, None), Err(Error::ForkBelowAnchor { .. })));
}

#[test]
fn version_1_opens_whole() {
    assert_whole(VERSION_1.to_vec());
}

/// `MOORING_WRITE_FIXTURE` names a file in which to keep the memory, for a new format version.
#[test]
fn the_current_version_opens_whole() {
    let memory = write_sample(&sample());
    if let Some(path) = std::env::var_os("MOORING_WRITE_FIXTURE") {
        std::fs::write(path, &memory).unwrap();
    }
    assert_whole(memory);
}

#[test]
fn memory_of_an_unknown_kind_is_refused_without_a_write() {
    let changed = |at: usize, bytes: &[u8]| [&VERSION_1[..at], bytes, &VERSION_1[at + bytes.len()..]].concat();
    let cases = [
        (vec![], OpenError::Foreign),
        (changed(0, b"MGR"), OpenError::Foreign),
        (changed(8, &(FORMAT_VERSION + 1).to_le_bytes()), OpenError::UnknownVersion(FORMAT_VERSION + 1)),
        (changed(16, &[0xff; 8]), OpenError::Damaged),
    ];
    for (bytes, error) in cases {
        let memory = Rc::new(RefCell::new(bytes.clone()));
        assert_eq!(Canister::open(memory.clone(), Rules::of).err(), Some(error));
        assert!(*memory.borrow() == bytes);
    }
}
