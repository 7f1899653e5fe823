//! Against Bitcoin Core.

use crate::support::{follower::Follower, running::Running};
use bitcoin::{
    Amount, BlockHash, FeeRate, Network, ScriptBuf, TxOut,
    consensus::{deserialize, serialize},
    script::PushBytesBuf,
};
use mooring_bitcoind::{Bitcoind, json, throwaway_address};
use std::{fs, net::SocketAddr};

fn regtest() -> (Bitcoind, Running, Follower) {
    let node = Bitcoind::regtest().unwrap();
    let running = Running::with_nodes(Network::Regtest, &[node.p2p_addr()]);
    (node, running, Follower::new(Network::Regtest))
}

fn payment() -> TxOut {
    TxOut { value: Amount::from_sat(50_000), script_pubkey: throwaway_address().script_pubkey() }
}

#[test]
fn serves_blocks_as_bitcoind_has_them_and_keeps_both_sides_of_a_reorganisation() {
    let (node, running, mut follower) = regtest();
    node.pay(&throwaway_address(), Amount::ONE_BTC).unwrap();
    let old_tip = node.mine(1).unwrap()[0];
    let mut served = running.follow(&mut follower, old_tip);
    assert!(node.block(old_tip).unwrap().txdata.iter().all(|tx| !tx.input[0].witness.is_empty()));

    // Over eight blocks, Bitcoin Core announces only the tip's hash.
    for depth in [1, 12] {
        node.reorg(depth).unwrap();
        served.extend(running.follow(&mut follower, node.tip().unwrap()));
    }
    assert_eq!(served.len(), 112 + 2 + 13);
    assert_eq!(running.adapter.status().headers, served.len() + 1);
    for (hash, bytes) in served {
        assert_eq!(bytes, serialize(&node.block(hash).unwrap()));
    }
    assert_eq!(running.ask(&follower), Default::default());
}

#[test]
fn blocks_that_bitcoind_has_disowned_hold_nothing_up() {
    let (node, running, mut follower) = regtest();
    let disowned = node.mine(150).unwrap();
    running.wait_for_tip(disowned[149]);
    node.call::<()>("invalidateblock", json!([disowned[0]])).unwrap();
    assert_eq!(running.ask(&follower).next.len(), 100);

    let shorter = node.mine_to(3, &throwaway_address()).unwrap();
    assert_eq!(running.follow(&mut follower, shorter[2]).len(), 3);
    assert!(!node.log().contains("Misbehaving"));

    node.call::<()>("reconsiderblock", json!([disowned[0]])).unwrap();
    assert_eq!(running.follow(&mut follower, disowned[149]).len(), 150);
}

#[test]
fn a_transaction_reaches_the_mempool_with_its_witness_also_of_a_node_that_was_down() {
    let (node, running, mut follower) = regtest();
    node.open_faucet().unwrap();
    let draft = || node.draft_chain(&[payment()], FeeRate::from_sat_per_kwu(1000), 1).unwrap().remove(0);
    let first = draft();
    running.wait_for_tip(node.tip().unwrap());
    running.client.send_transaction(&serialize(&first)).unwrap();
    running.wait_until("the mempool has it", || node.mempool().unwrap() == [first.compute_txid()]);
    assert_eq!(node.transaction(first.compute_txid()).unwrap(), first);
    node.mine(1).unwrap();

    let second = draft();
    node.stop().unwrap();
    running.wait_for_problem("cannot connect");
    running.client.send_transaction(&serialize(&second)).unwrap();
    node.restart().unwrap();
    running.wait_until("the mempool has it", || node.mempool().unwrap() == [second.compute_txid()]);
    running.follow(&mut follower, node.mine(1).unwrap()[0]);
}

#[test]
fn a_block_at_the_weight_limit_comes_alone() {
    let (node, running, mut follower) = regtest();
    node.open_faucet().unwrap();
    let ballast = ScriptBuf::new_op_return(PushBytesBuf::try_from(vec![7; 990_000]).unwrap());
    let heavy = node.draft_chain(&[TxOut { value: Amount::ZERO, script_pubkey: ballast }], FeeRate::ZERO, 1).unwrap();
    let hash = node.mine_only(&heavy).unwrap();
    assert_eq!(running.follow(&mut follower, hash)[&hash], serialize(&node.block(hash).unwrap()));
}

#[test]
fn says_that_a_node_address_is_the_rpc_port() {
    let node = Bitcoind::regtest().unwrap();
    let settings = fs::read_to_string(node.datadir().join("bitcoin.conf")).unwrap();
    let port = settings.lines().find_map(|line| line.strip_prefix("rpcport=")).unwrap().parse().unwrap();
    Running::with_nodes(Network::Regtest, &[SocketAddr::new(node.p2p_addr().ip(), port)]).wait_for_problem("RPC port");
}

#[test]
fn says_which_other_network_a_node_is_on() {
    let node = Bitcoind::regtest().unwrap();
    Running::with_nodes(Network::Testnet4, &[node.p2p_addr()]).wait_for_problem("another network: regtest");
}

#[test]
fn syncs_the_first_mainnet_blocks_from_a_named_node() {
    let Some(data) = mooring_toolchain::test_data() else { return };
    let file = fs::read(data.join("mainnet/blocks_0_4521.bin")).unwrap();
    let node = Bitcoind::isolated_mainnet().unwrap();
    let (mut rest, mut blocks) = (&file[..], Vec::new());
    while let Some((length, tail)) = rest.split_first_chunk().filter(|_| blocks.len() <= 2100) {
        let (block, tail) = tail.split_at(u32::from_le_bytes(*length) as usize);
        blocks.push(block);
        rest = tail;
    }
    for block in &blocks[1..] {
        node.submit_block(&deserialize(block).unwrap()).unwrap();
    }
    let running = Running::with_nodes(Network::Bitcoin, &[node.p2p_addr()]);
    let served = running.follow(&mut Follower::new(Network::Bitcoin).advancing(), node.tip().unwrap());
    let hash = |block: &[u8]| -> BlockHash { crate::support::follower::header_of(block).block_hash() };
    assert_eq!(served.len(), 2100);
    assert!(blocks[1..].iter().all(|block| served[&hash(block)] == *block));
}
