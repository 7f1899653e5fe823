//! Making blocks, and taking them back.

use crate::{Bitcoind, Error, faucet, throwaway_address};
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Address, Block, BlockHash, Transaction, Txid};
use serde::Deserialize;
use serde_json::{Value, json};

/// Keeps each call well inside the RPC client's time limit.
const BLOCKS_PER_CALL: u32 = 200;

impl Bitcoind {
    /// Mines blocks that take in the mempool. The rewards go to the faucet.
    pub fn mine(&self, blocks: u32) -> Result<Vec<BlockHash>, Error> {
        self.mine_to(blocks, &faucet::address())
    }

    /// Like [`mine`](Self::mine), with the rewards going to `address`.
    pub fn mine_to(&self, blocks: u32, address: &Address) -> Result<Vec<BlockHash>, Error> {
        let mut hashes = vec![];
        while hashes.len() < blocks as usize {
            let count = BLOCKS_PER_CALL.min(blocks - hashes.len() as u32);
            hashes.extend(self.call::<Vec<BlockHash>>("generatetoaddress", json!([count, address]))?);
        }
        Ok(hashes)
    }

    /// Mines one block of exactly these transactions, whatever the mempool holds and relay policy says.
    pub fn mine_only(&self, transactions: &[Transaction]) -> Result<BlockHash, Error> {
        #[derive(Deserialize)]
        struct Mined {
            hash: BlockHash,
        }
        let transactions: Vec<_> = transactions.iter().map(serialize_hex).collect();
        // A new address each time, or a block mined in the same second as the one it replaces would be that block.
        Ok(self.call::<Mined>("generateblock", json!([throwaway_address(), transactions]))?.hash)
    }

    /// Replaces the newest `depth` blocks with `depth + 1` empty ones. Their transactions return to the mempool.
    pub fn reorg(&self, depth: u32) -> Result<Vec<BlockHash>, Error> {
        self.reorg_with(depth, &[])
    }

    /// Like [`reorg`](Self::reorg), with `transactions` in the first new block. See
    /// [`double_spend`](Self::double_spend) for making one that conflicts.
    pub fn reorg_with(&self, depth: u32, transactions: &[Transaction]) -> Result<Vec<BlockHash>, Error> {
        let height = self.height()?;
        if depth == 0 || depth > height {
            return Err(Error::ReorgDepth { depth, height });
        }
        let old = (height + 1 - depth..=height).map(|height| self.block_hash(height)).collect::<Result<Vec<_>, _>>()?;
        self.call::<Value>("invalidateblock", json!([old[0]]))?;
        let mined = (0..=depth).map(|index| self.mine_only(if index == 0 { transactions } else { &[] })).collect();
        // The old branch is valid again, as after a real reorganisation; and it is back if mining failed.
        self.call::<Value>("reconsiderblock", json!([old[0]]))?;
        // The node returns only the newest ten blocks' transactions to its mempool.
        for hash in old {
            for tx in &self.block(hash)?.txdata[1..] {
                match self.send(tx) {
                    Ok(_) | Err(Error::Refused { .. }) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        mined
    }

    /// Puts a transaction into the mempool, however high its fee.
    pub fn send(&self, tx: &Transaction) -> Result<Txid, Error> {
        self.call("sendrawtransaction", json!([serialize_hex(tx), 0]))
    }

    /// Gives the node a block made elsewhere. One that it has already, or that lands on a side branch, is no error.
    pub fn submit_block(&self, block: &Block) -> Result<(), Error> {
        match self.call::<Option<String>>("submitblock", json!([serialize_hex(block)]))?.as_deref() {
            None | Some("duplicate" | "inconclusive") => Ok(()),
            Some(reason) => Err(Error::Refused { method: "submitblock".into(), code: 0, message: reason.into() }),
        }
    }
}
