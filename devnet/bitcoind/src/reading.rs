//! The node's view of the chain: what tests hold everything else to.

use crate::{Bitcoind, Error};
use bitcoin::consensus::{Decodable, encode};
use bitcoin::{Address, Amount, Block, BlockHash, OutPoint, Script, Transaction, Txid};
use serde::Deserialize;
use serde_json::{Value, json};

const NOT_FOUND: i32 = -5;
const SCAN_IN_PROGRESS: &str = "Scan already in progress";

/// A confirmed, unspent output.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Coin {
    /// The transaction that made it.
    pub txid: Txid,
    /// Its position in that transaction.
    pub vout: u32,
    /// Its value.
    #[serde(with = "bitcoin::amount::serde::as_btc")]
    pub amount: Amount,
    /// The height of its block.
    pub height: u32,
    /// Whether it is a mining reward.
    pub coinbase: bool,
}

impl Coin {
    /// How an input names it.
    pub fn outpoint(&self) -> OutPoint {
        OutPoint::new(self.txid, self.vout)
    }
}

impl Bitcoind {
    /// The height of the best block.
    pub fn height(&self) -> Result<u32, Error> {
        self.call("getblockcount", json!([]))
    }

    /// The hash of the best block.
    pub fn tip(&self) -> Result<BlockHash, Error> {
        self.call("getbestblockhash", json!([]))
    }

    /// The hash of the best chain's block at `height`.
    pub fn block_hash(&self, height: u32) -> Result<BlockHash, Error> {
        self.call("getblockhash", json!([height]))
    }

    /// A block of any branch.
    pub fn block(&self, hash: BlockHash) -> Result<Block, Error> {
        self.call_for_hex("getblock", json!([hash, 0]))
    }

    /// A transaction of the mempool or of a block.
    pub fn transaction(&self, txid: Txid) -> Result<Transaction, Error> {
        self.call_for_hex("getrawtransaction", json!([txid]))
    }

    /// Bitcoin Core's count of a transaction's confirmations: `Some(0)` in the mempool, `None` if it is neither there
    /// nor on the best chain.
    pub fn confirmations(&self, txid: Txid) -> Result<Option<u32>, Error> {
        match self.call::<Value>("getrawtransaction", json!([txid, true])) {
            Ok(tx) if tx.get("blockhash").is_none() => Ok(Some(0)),
            Ok(tx) => Ok(tx["confirmations"].as_u64().filter(|&count| count > 0).map(|count| count as u32)),
            Err(Error::Refused { code: NOT_FOUND, .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The transactions waiting for a block.
    pub fn mempool(&self) -> Result<Vec<Txid>, Error> {
        self.call("getrawmempool", json!([]))
    }

    /// What a transaction in the mempool pays to miners.
    pub fn mempool_fee(&self, txid: Txid) -> Result<Amount, Error> {
        let entry: Value = self.call("getmempoolentry", json!([txid]))?;
        let fee = entry["fees"]["base"].as_f64().and_then(|btc| Amount::from_btc(btc).ok());
        fee.ok_or_else(|| Error::NoAnswer { method: "getmempoolentry".into(), cause: format!("no fee in {entry}") })
    }

    /// Why the mempool would refuse a transaction, or `None` if it would take it.
    pub fn refusal(&self, tx: &Transaction) -> Result<Option<String>, Error> {
        let [verdict]: [Value; 1] = self.call("testmempoolaccept", json!([[encode::serialize_hex(tx)], 0]))?;
        let reason = verdict["reject-details"].as_str().or(verdict["reject-reason"].as_str());
        Ok(reason.map(str::to_owned))
    }

    /// The coins of an address, oldest first.
    pub fn coins(&self, address: &Address) -> Result<Vec<Coin>, Error> {
        self.coins_of_script(&address.script_pubkey())
    }

    /// The coins with this locking script, oldest first.
    pub fn coins_of_script(&self, script: &Script) -> Result<Vec<Coin>, Error> {
        #[derive(Deserialize)]
        struct Scan {
            unspents: Vec<Coin>,
        }
        let params = json!(["start", [format!("raw({script:x})")]]);
        let mut scan: Scan = loop {
            // The node runs one scan at a time.
            match self.call("scantxoutset", params.clone()) {
                Err(Error::Refused { message, .. }) if message.starts_with(SCAN_IN_PROGRESS) => {
                    std::thread::yield_now()
                }
                answer => break answer?,
            }
        };
        scan.unspents.sort_by_key(|coin| (coin.height, coin.outpoint()));
        Ok(scan.unspents)
    }

    /// The sum of an address's confirmed coins.
    pub fn balance(&self, address: &Address) -> Result<Amount, Error> {
        Ok(self.coins(address)?.iter().map(|coin| coin.amount).sum())
    }

    fn call_for_hex<T: Decodable>(&self, method: &str, params: Value) -> Result<T, Error> {
        encode::deserialize_hex(&self.call::<String>(method, params)?)
            .map_err(|error| Error::NoAnswer { method: method.to_owned(), cause: error.to_string() })
    }
}
