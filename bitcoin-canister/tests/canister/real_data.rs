//! Real mainnet blocks and Bitcoin Core's address vectors.

use std::fs;

use bitcoin::{Amount, OutPoint, ScriptBuf};
use ic_btc_interface::{GetBalanceRequest, GetUtxosRequest, InitConfig, Network};
use mooring_bitcoin_canister::{Error, Rules, SuccessorsReply};
use mooring_chain::block::{Block, Witnesses};
use mooring_toolchain::test_data;
use serde_bytes::ByteBuf;
use serde_json::Value;

use crate::support::*;

fn blocks(file: &str) -> Option<Vec<ByteBuf>> {
    let bytes = fs::read(test_data()?.join("mainnet").join(file)).unwrap();
    let mut rest = &bytes[..];
    let next = || {
        let len = u32::from_le_bytes(rest.split_off(..4)?.try_into().unwrap());
        rest.split_off(..len as usize).map(ByteBuf::from)
    };
    Some(std::iter::from_fn(next).collect())
}

fn json(file: &str) -> Option<Value> {
    Some(serde_json::from_slice(&fs::read(test_data()?.join(file)).unwrap()).unwrap())
}

fn balance(node: &Node, network: Network, address: &str) -> Result<u64, Error> {
    node.get_balance(GetBalanceRequest { network: network.into(), address: address.into(), min_confirmations: None })
}

#[test]
fn the_first_mainnet_blocks_give_the_known_state() {
    let (Some(blocks), Some(expected)) = (blocks("blocks_0_4521.bin"), json("mainnet/expected.json")) else { return };
    let network = Network::Mainnet;
    let mut node = Node::with_config(&Rules::of(network), InitConfig { network: Some(network), ..Default::default() });
    for reply in blocks.chunks(100) {
        node.take(SuccessorsReply::Complete { blocks: reply.to_vec(), next: vec![] });
    }
    let info = node.get_blockchain_info();
    assert_eq!((node.take_faults(), info.height, info.difficulty), (vec![], 4_521, 1));
    assert_eq!(node.best().to_string(), expected["tip_hash"]);
    assert_eq!(info.utxos_length, expected["utxo_count"]);
    for (address, expected) in expected["p2pkh_addresses"].as_object().unwrap() {
        let request = GetUtxosRequest { network: network.into(), address: address.clone(), filter: None };
        assert_eq!(node.get_utxos(request).unwrap().utxos.len(), expected["utxo_count"]);
        assert_eq!(balance(&node, network, address).unwrap(), expected["balance_sat"]);
    }
    for address in expected["p2pkh_addresses_fully_spent"].as_array().unwrap() {
        assert_eq!(balance(&node, network, address.as_str().unwrap()), Ok(0));
    }
}

#[test]
fn modern_blocks_pass_with_their_witnesses() {
    for file in ["block_540107.bin", "block_702861.bin", "blocks_831332_831334.bin", "block_866342.bin"] {
        for bytes in blocks(file).unwrap_or_default() {
            let block = Block::parse(&bytes).unwrap();
            assert!(block.has_witnesses());
            assert_eq!(block.check(Witnesses::Required).unwrap().len(), block.transactions().len());
        }
    }
}

#[test]
fn addresses_are_read_as_bitcoin_core_reads_them() {
    let (Some(valid), Some(invalid)) = (json("vectors/key_io_valid.json"), json("vectors/key_io_invalid.json")) else {
        return;
    };
    let mut checked = 0;
    for (chain, network) in [("main", Network::Mainnet), ("test", Network::Testnet), ("regtest", Network::Regtest)] {
        let mut world = World::new();
        let mut node = Node::with_config(&world.rules, InitConfig { network: Some(network), ..Default::default() });
        let is_address =
            |case: &&Value| case[2]["isPrivkey"] == false && case[2]["chain"].as_str().unwrap().starts_with(chain);
        let mut tip = GENESIS;
        for case in valid.as_array().unwrap().iter().filter(is_address) {
            let mut coinbase = payment(&[OutPoint::null()], &[(0, 0)]);
            coinbase.output[0].script_pubkey = ScriptBuf::from_hex(case[1].as_str().unwrap()).unwrap();
            coinbase.output[0].value = Amount::from_sat(7);
            tip = world.mine_after(tip, 600, vec![coinbase]);
            node.feed(&world, &[tip]);
            assert_eq!(balance(&node, network, case[0].as_str().unwrap()), Ok(7), "{case}");
            checked += 1;
        }
        for case in invalid.as_array().unwrap() {
            assert!(balance(&node, network, case[0].as_str().unwrap()).is_err(), "{case}");
        }
    }
    assert!(checked > 30);
}
