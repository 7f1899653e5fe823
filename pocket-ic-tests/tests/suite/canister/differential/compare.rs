//! Holds the canister's answers to `bitcoind`'s, and its filtered answers to the paper's definition.

use bitcoin::{Address, Amount, BlockHash, OutPoint, ScriptBuf, Txid, hashes::Hash, hex::DisplayHex};
use ic_btc_interface::NetworkInRequest::Regtest;
use ic_btc_interface::{
    BlockchainInfo, GetBalanceRequest, GetBlockHeadersRequest, GetBlockHeadersResponse,
    GetCurrentFeePercentilesRequest, GetUtxosRequest, GetUtxosResponse, Utxo, UtxosFilterInRequest,
};
use mooring_devnet::{Error, candid::CandidType};
use serde::Deserialize;
use serde_bytes::ByteBuf;
use serde_json::{Value, json};
use std::cmp::Reverse;

use super::tree::BlockId;
use super::{DELTA, Run};

const PERCENTILE_SAMPLE: usize = 10_000;

#[derive(Deserialize)]
struct Scan {
    height: u32,
    bestblock: BlockHash,
    txouts: u64,
    unspents: Vec<Unspent>,
}

#[derive(Deserialize)]
struct Unspent {
    txid: Txid,
    vout: u32,
    #[serde(rename = "scriptPubKey")]
    script: ScriptBuf,
    #[serde(with = "bitcoin::amount::serde::as_btc")]
    amount: Amount,
    height: u32,
}

/// The argument of both batch methods, each of which ignores the other's filter.
#[derive(CandidType)]
struct Batch {
    network: ic_btc_interface::NetworkInRequest,
    addresses: Vec<String>,
    filter: Option<UtxosFilterInRequest>,
    min_confirmations: Option<u32>,
}

#[derive(CandidType, Deserialize)]
struct BatchPage {
    utxos: Vec<Vec<Utxo>>,
    tip_block_hash: ByteBuf,
    tip_height: u32,
    next_page: Option<ByteBuf>,
}

#[derive(CandidType, Deserialize)]
struct BatchBalances {
    balances: Vec<u64>,
}

/// What an answer must say: its tip, and the coins of each address in the API's order.
#[derive(Debug, PartialEq)]
struct Expected {
    tip: (u32, Vec<u8>),
    utxos: Vec<Vec<Utxo>>,
}

impl Expected {
    fn new<'a>(
        (height, hash): (u32, BlockHash),
        addresses: &[Address],
        coins: impl Iterator<Item = (&'a ScriptBuf, OutPoint, Amount, u32)>,
    ) -> Self {
        let scripts: Vec<_> = addresses.iter().map(Address::script_pubkey).collect();
        let mut utxos = vec![vec![]; scripts.len()];
        for (script, OutPoint { txid, vout }, amount, height) in coins {
            if let Some(index) = scripts.iter().position(|known| known == script) {
                let outpoint = ic_btc_interface::OutPoint { txid: txid.to_byte_array().into(), vout };
                utxos[index].push(Utxo { outpoint, value: amount.to_sat(), height });
            }
        }
        utxos.iter_mut().for_each(|list| list.sort_by_key(|utxo| (Reverse(utxo.height), utxo.outpoint.clone())));
        Self { tip: (height, hash.to_byte_array().to_vec()), utxos }
    }
}

impl Run {
    pub fn compare(&mut self) -> Result<(), Error> {
        let descriptors: Vec<_> = self.scripts.spendable().map(|script| format!("raw({script:x})")).collect();
        let scan: Scan = self.devnet.node().call("scantxoutset", json!(["start", descriptors]))?;
        let coins = scan.unspents.iter().map(|c| (&c.script, OutPoint::new(c.txid, c.vout), c.amount, c.height));
        let at_tip = Expected::new((scan.height, scan.bestblock), &self.addresses, coins);
        assert_eq!(self.ledger_at(self.tree.tip()), at_tip, "the test's ledger against bitcoind");

        let info: BlockchainInfo = self.devnet.bitcoin_canister().query("get_blockchain_info", ())?;
        assert_eq!((info.height, info.block_hash), at_tip.tip);
        assert_eq!(info.utxos_length, scan.txouts, "the size of the UTXO set");
        self.compare_coins(None, &at_tip)?;

        let c = self.rng.u32(1..=DELTA);
        let confirmed = self.tree.confirmed_tip(c);
        if self.tree.nodes[confirmed].height + c <= scan.height {
            self.tally.count("filtered answers that a rival branch held back");
        }
        self.compare_coins(Some(c), &self.ledger_at(confirmed))?;
        self.compare_headers()?;
        self.compare_percentiles()
    }

    fn ledger_at(&self, block: BlockId) -> Expected {
        let node = &self.tree.nodes[block];
        let coins = node.ledger.iter().map(|(at, c)| (&c.output.script_pubkey, *at, c.output.value, c.height));
        Expected::new((node.height, node.header.block_hash()), &self.addresses, coins)
    }

    /// Reads all addresses in a batch, and one of them through the public API too.
    fn compare_coins(&mut self, min_confirmations: Option<u32>, expected: &Expected) -> Result<(), Error> {
        let (canister, case) = (self.devnet.bitcoin_canister(), format!("{min_confirmations:?} confirmations"));
        let addresses: Vec<_> = self.addresses.iter().map(Address::to_string).collect();
        let batch = |filter| (Batch { network: Regtest, addresses: addresses.clone(), filter, min_confirmations },);
        let first_page = || Some(min_confirmations.map(UtxosFilterInRequest::MinConfirmations));
        let page_after = |token: Option<ByteBuf>| token.map(|token| Some(UtxosFilterInRequest::Page(token)));

        let (mut utxos, mut next) = (vec![vec![]; addresses.len()], first_page());
        while let Some(filter) = next {
            let page: BatchPage = canister.query("bitcoin_get_utxos_batch_query", batch(filter))?;
            assert_eq!((page.tip_height, page.tip_block_hash.into_vec()), expected.tip, "{case}");
            utxos.iter_mut().zip(page.utxos).for_each(|(list, more)| list.extend(more));
            next = page_after(page.next_page).inspect(|_| self.tally.count("further pages"));
        }
        assert_eq!(utxos, expected.utxos, "{case}");
        let sums: Vec<u64> = utxos.iter().map(|list| list.iter().map(|utxo| utxo.value).sum()).collect();
        let answer: BatchBalances = canister.query("bitcoin_get_balance_batch_query", batch(None))?;
        assert_eq!(answer.balances, sums, "{case}");

        let index = self.rng.usize(..addresses.len());
        let (mut utxos, mut next) = (vec![], first_page());
        while let Some(filter) = next {
            let request = GetUtxosRequest { network: Regtest, address: addresses[index].clone(), filter };
            let page: GetUtxosResponse = canister.query("bitcoin_get_utxos_query", (request,))?;
            assert_eq!((page.tip_height, page.tip_block_hash), expected.tip, "{case}");
            utxos.extend(page.utxos);
            next = page_after(page.next_page);
        }
        assert_eq!(utxos, expected.utxos[index], "{case}");
        let request = GetBalanceRequest { network: Regtest, address: addresses[index].clone(), min_confirmations };
        assert_eq!(canister.query::<u64>("bitcoin_get_balance_query", (request,))?, sums[index], "{case}");
        Ok(())
    }

    /// The headers link up, so the node need only vouch for the last of a range.
    fn compare_headers(&mut self) -> Result<(), Error> {
        let height = self.tree.height();
        let start_height = if self.rng.bool() { height - DELTA - 1 } else { self.rng.u32(..=height) };
        let end = height.min(start_height + DELTA + 1);
        let request = GetBlockHeadersRequest { network: Regtest, start_height, end_height: Some(end) };
        let answer: GetBlockHeadersResponse =
            self.devnet.bitcoin_canister().update("bitcoin_get_block_headers", (request,))?;
        let blocks = &self.tree.best[start_height as usize..=end as usize];
        let headers: Vec<_> =
            blocks.iter().map(|&id| bitcoin::consensus::serialize(&self.tree.nodes[id].header)).collect();
        assert_eq!((answer.tip_height, &answer.block_headers), (end, &headers));
        let node = self.devnet.node();
        let last: String = node.call("getblockheader", json!([node.block_hash(end)?, false]))?;
        assert_eq!(headers[headers.len() - 1].to_lower_hex_string(), last);
        Ok(())
    }

    fn compare_percentiles(&mut self) -> Result<(), Error> {
        let mut rates = Vec::with_capacity(PERCENTILE_SAMPLE);
        for &id in self.tree.best.iter().rev() {
            rates.extend_from_slice(&self.fee_rates[id]);
            if rates.len() >= PERCENTILE_SAMPLE {
                break;
            }
        }
        rates.truncate(PERCENTILE_SAMPLE);
        rates.sort_unstable();
        let nearest_rank = |percent: usize| rates.get((percent * rates.len()).div_ceil(100).saturating_sub(1));
        let request = GetCurrentFeePercentilesRequest { network: Regtest };
        let answer: Vec<u64> =
            self.devnet.bitcoin_canister().query("bitcoin_get_current_fee_percentiles_query", (request,))?;
        assert_eq!(answer, (0..=100).filter_map(nearest_rank).copied().collect::<Vec<_>>(), "fee percentiles");
        Ok(())
    }

    /// The fee rates of a block of the best chain, from the node's own fees and sizes.
    pub fn rates_by_node(&self, block: BlockId) -> Result<Vec<u64>, Error> {
        let block = &self.tree.nodes[block];
        if block.payments.is_empty() {
            return Ok(vec![]);
        }
        let block: Value = self.devnet.node().call("getblock", json!([block.header.block_hash(), 2]))?;
        let rate = |tx: &Value| {
            let fee = Amount::from_btc(tx["fee"].as_f64().unwrap()).unwrap();
            1_000 * fee.to_sat() / tx["vsize"].as_u64().unwrap()
        };
        Ok(block["tx"].as_array().unwrap()[1..].iter().map(rate).collect())
    }
}
