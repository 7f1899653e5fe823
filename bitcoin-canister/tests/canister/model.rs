//! The canister against a plain map, on random trees of blocks, with upgrades between any two messages.

use bitcoin::{OutPoint, Transaction, TxOut, Txid, hashes::Hash};
use fastrand::Rng;
use ic_btc_interface::{GetBlockHeadersRequest, NetworkInRequest::Regtest};
use mooring_bitcoin_canister::types::GetTransactionStatusRequest;

use crate::support::*;

const OWNERS: u32 = 24;

/// Payments among the owners: some within the block, some also on other branches, some with no address or no input.
fn payments(rng: &mut Rng, world: &World, parent: BlockId, elsewhere: &[Transaction]) -> Vec<Transaction> {
    let mut coins: Vec<_> =
        world.ledger(parent).utxos.into_iter().map(|(at, (_, out))| (at, out.value.to_sat())).collect();
    let mut txs = Vec::new();
    for tx in elsewhere {
        let is_input = |coin: &(OutPoint, u64)| tx.input.iter().any(|input| input.previous_output == coin.0);
        if rng.bool() && coins.iter().filter(|coin| is_input(coin)).count() == tx.input.len() {
            coins.retain(|coin| !is_input(coin));
            txs.push(tx.clone());
        }
    }
    for _ in 0..rng.choice([0, 3, 20]).unwrap() {
        let spent: Vec<_> =
            (0..rng.usize(1..6).min(coins.len())).map(|_| coins.swap_remove(rng.usize(..coins.len()))).collect();
        let mut inputs: Vec<_> = spent.iter().map(|coin| coin.0).collect();
        if inputs.is_empty() || rng.u8(..20) == 0 {
            // It differs from a real outpoint only in the txid's last bytes.
            let (mut txid, vout) = coins.first().map_or(([1; 32], 0), |(at, _)| (at.txid.to_byte_array(), at.vout));
            rng.fill(&mut txid[24..]);
            inputs.push(OutPoint::new(Txid::from_byte_array(txid), vout));
        }
        let count = if rng.u8(..60) == 0 { 300 } else { rng.u64(1..6) };
        let most = spent.iter().map(|coin| coin.1).sum::<u64>() / count;
        let outputs: Vec<_> = (0..count).map(|_| (rng.u32(..OWNERS), rng.u64(most / 2..=most))).collect();
        let mut tx = payment(&inputs, &outputs);
        match rng.u8(..12) {
            0 => tx.output[0].script_pubkey = vec![0x6a, 1, 1].into(),
            1 => tx.output[0].script_pubkey = vec![0x51; rng.choice([0, 1, 10_000, 10_001]).unwrap()].into(),
            _ => {}
        }
        let remains = |out: &TxOut| !out.script_pubkey.is_op_return() && out.script_pubkey.len() <= 10_000;
        let made = outpoints(&tx).into_iter().zip(&tx.output).filter(|(_, out)| remains(out));
        coins.extend(made.map(|(at, out)| (at, out.value.to_sat())));
        txs.push(tx);
    }
    txs
}

/// The paper's definition, over the blocks that have been delivered.
fn confirmations(world: &World, blocks: &[BlockId], block: BlockId) -> i64 {
    let height = world.height(block) as usize;
    let mut depths = std::collections::BTreeMap::new();
    for branch in blocks.iter().map(|&tip| world.branch(tip)).filter(|branch| branch.len() > height) {
        let depth = depths.entry(branch[height]).or_insert(0);
        *depth = (branch.len() - height).max(*depth);
    }
    depths.remove(&block).unwrap() as i64 - depths.into_values().max().unwrap_or(0) as i64
}

fn check(node: &Node, world: &World, blocks: &[BlockId], best: BlockId, delta: u32, rng: &mut Rng) {
    let (ledger, branch) = (world.ledger(best), world.branch(best));
    assert_eq!(node.get_blockchain_info().utxos_length, ledger.utxos.len() as u64);
    assert_eq!(node.percentiles(), ledger.fee_percentiles());
    for owner in 0..OWNERS {
        assert_eq!(node.read(owner, None).unwrap(), (world.hash(best), ledger.coins(owner)));
    }
    let start_height = rng.u32(..=world.height(best));
    let headers = node.get_block_headers(GetBlockHeadersRequest { network: Regtest, start_height, end_height: None });
    let expected = branch[start_height as usize..].iter().take(100).map(|&id| world.header_bytes(id).into_vec());
    assert_eq!(headers.unwrap().block_headers, expected.collect::<Vec<_>>());

    let unstable = &branch[node.metric("stable_height") as usize + 1..];
    let depths: Vec<_> = unstable.iter().map(|&id| confirmations(world, blocks, id)).collect();
    let (wanted, owner) = (rng.u32(1..=delta), rng.u32(..OWNERS));
    let confirmed = depths.iter().take_while(|&&depth| depth >= i64::from(wanted)).count();
    let tip = branch[branch.len() - 1 - unstable.len() + confirmed];
    assert_eq!(node.read(owner, Some(wanted)).unwrap(), (world.hash(tip), world.ledger(tip).coins(owner)));

    for (&id, depth) in unstable.iter().zip(depths) {
        let txid = rng.choice(&world.block(id).txdata).unwrap().compute_txid().to_byte_array().to_vec().into();
        let block = node.get_transaction_status(GetTransactionStatusRequest { network: Regtest, txid }).unwrap().block;
        assert_eq!(block.map(|block| (block.height, block.confirmations.into())), Some((world.height(id), depth)));
    }
}

fn run(seed: u64, steps: usize) {
    let (mut rng, mut world) = (Rng::with_seed(seed), World::new());
    let delta = rng.u32(2..7);
    let mut node = Node::new(&world, delta);
    let (mut blocks, mut best, mut recent) = (vec![GENESIS], GENESIS, Vec::new());
    for _ in 0..steps {
        let anchor = node.held().0;
        blocks.retain(|&id| world.branch(id).iter().any(|&ancestor| world.hash(ancestor) == anchor));
        let parent = match rng.u8(..4) {
            0 => *rng.choice(&blocks).unwrap(),
            1 => blocks[blocks.len() - 1],
            _ => best,
        };
        let block = world.mine(parent, payments(&mut rng, &world, parent, &recent));
        recent = world.block(block).txdata[1..].to_vec();
        // An upgrade drops a block that is not yet written, and then it is sent again.
        while node.has_work() || !(node.held().0 == world.hash(block) || node.held().1.contains(&world.hash(block))) {
            if !node.has_work() {
                node.receive(complete(&world, &[block], &[]), NOW);
            }
            node.work(&mut || rng.u8(..3) == 0);
            if rng.u8(..4) == 0 {
                node.upgrade();
            }
        }
        blocks.push(block);
        if world.height(block) > world.height(best) {
            best = block;
        }
        check(&node, &world, &blocks, best, delta, &mut rng);
    }
    assert!(node.metric("stable_height") > 20, "seed {seed} must let garbage arise");
}

/// `MOORING_MODEL_SEEDS` asks for a longer run.
#[test]
fn agrees_with_a_plain_map() {
    for seed in 0..std::env::var("MOORING_MODEL_SEEDS").map_or(3, |seeds| seeds.parse().unwrap()) {
        println!("seed {seed}");
        run(seed, 80);
    }
}
