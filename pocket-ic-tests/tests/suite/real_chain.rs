//! Bitcoin's first 4,522 blocks, through every link.

use mooring_devnet::bitcoin::{Block, BlockHash, consensus::deserialize};
use mooring_devnet::ic_btc_interface::BlockchainInfo;
use mooring_devnet::{Bitcoind, Devnet, Error};
use serde::Deserialize;
use std::{collections::BTreeMap, fs};

#[derive(Deserialize)]
struct Expected {
    tip_height: u32,
    tip_hash: BlockHash,
    utxo_count: u64,
    p2pkh_addresses: BTreeMap<String, Holding>,
    p2pkh_addresses_fully_spent: Vec<String>,
}

#[derive(Deserialize, Default)]
struct Holding {
    balance_sat: u64,
    utxo_count: usize,
}

#[test]
fn mainnets_first_blocks_give_the_known_tip_coins_and_balances() -> Result<(), Error> {
    let Some(data) = mooring_toolchain::test_data() else { return Ok(()) };
    let expected: Expected = serde_json::from_slice(&fs::read(data.join("mainnet/expected.json")).unwrap()).unwrap();
    let (node, file) = (Bitcoind::isolated_mainnet()?, fs::read(data.join("mainnet/blocks_0_4521.bin")).unwrap());
    let mut rest = &file[..];
    while let Some((length, tail)) = rest.split_first_chunk() {
        let (block, tail) = tail.split_at(u32::from_le_bytes(*length) as usize);
        node.submit_block(&deserialize::<Block>(block).unwrap())?;
        rest = tail;
    }

    let devnet = Devnet::builder().node(node).start()?;
    assert_eq!(devnet.bitcoin_canister().id().to_text(), "ghsi2-tqaaa-aaaan-aaaca-cai");
    assert_eq!(devnet.status().canister.tip, Some((expected.tip_height, expected.tip_hash)));
    let info: BlockchainInfo = devnet.bitcoin_canister().query("get_blockchain_info", ())?;
    assert_eq!(info.utxos_length, expected.utxo_count);
    let emptied = expected.p2pkh_addresses_fully_spent.into_iter().map(|address| (address, Holding::default()));
    for (address, holding) in expected.p2pkh_addresses.into_iter().chain(emptied) {
        assert_eq!(devnet.balance(&address)?.to_sat(), holding.balance_sat, "{address}");
        assert_eq!(devnet.utxos(&address)?.len(), holding.utxo_count, "{address}");
        assert_eq!(devnet.node().balance(&devnet.address(&address)?)?.to_sat(), holding.balance_sat, "{address}");
    }
    Ok(())
}
