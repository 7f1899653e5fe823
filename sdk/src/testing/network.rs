//! What a test does to the in-memory Bitcoin network.

use bitcoin::{Address, Amount, Block, OutPoint, Transaction, TxOut, Txid, absolute, transaction};

use super::MemoryIc;
use super::chain::{Chain, apply};

impl MemoryIc {
    /// Puts a deposit into the mempool, and returns its coin.
    pub fn fund(&self, address: &Address, amount: Amount) -> OutPoint {
        OutPoint::new(self.fund_many(address, &[amount]), 0)
    }

    /// Puts one transaction into the mempool, with an output for each amount.
    pub fn fund_many(&self, address: &Address, amounts: &[Amount]) -> Txid {
        let chain = &mut self.0.borrow_mut().chain;
        chain.deposits += 1;
        let deposit = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::from_consensus(chain.deposits),
            input: vec![],
            output: amounts.iter().map(|&value| TxOut { value, script_pubkey: address.script_pubkey() }).collect(),
        };
        let txid = deposit.compute_txid();
        chain.mempool.push(deposit);
        txid
    }

    /// Mines so many blocks, with all of the mempool that is valid in the first.
    pub fn mine(&self, blocks: u32) {
        for _ in 0..blocks {
            let mempool = self.0.borrow().chain.mempool.clone();
            self.mine_only(&mempool);
        }
    }

    /// Mines one block, with those of `transactions` whose inputs are unspent, whether or not they are in the mempool.
    pub fn mine_only(&self, transactions: &[Transaction]) {
        let chain = &mut self.0.borrow_mut().chain;
        let included = chain.valid(transactions);
        chain.mempool.retain(|waiting| !included.iter().any(|mined| mined == waiting || conflict(mined, waiting)));
        chain.extend(chain.tip, included);
    }

    /// Replaces the last `depth` blocks with one more than as many empty ones. Their transactions go back to the mempool.
    pub fn reorg(&self, depth: u32) {
        let chain = &mut self.0.borrow_mut().chain;
        let branch = chain.branch(chain.tip);
        let (kept, undone) = branch.split_at(branch.len().saturating_sub(depth as usize).max(1));
        let returned = undone.iter().flat_map(|&node| &chain.nodes[node].transactions).map(|(_, tx)| tx.clone());
        chain.mempool = returned.chain(chain.mempool.clone()).collect();
        (0..=undone.len()).fold(kept[kept.len() - 1], |parent, _| chain.extend(parent, vec![]));
    }

    /// Takes a transaction out of the mempool. For a deposit, that is as if it had been double-spent.
    pub fn evict(&self, txid: Txid) {
        self.0.borrow_mut().chain.mempool.retain(|waiting| waiting.compute_txid() != txid);
    }

    /// Adds a block, on any branch, unless it is there already.
    ///
    /// # Panics
    ///
    /// If its parent is not there.
    pub fn add_block(&self, block: Block) {
        let chain = &mut self.0.borrow_mut().chain;
        if chain.find(block.block_hash()).is_none() {
            chain.add(block);
        }
    }

    /// The transactions that the canister has broadcast since this was last asked.
    pub fn take_sent(&self) -> Vec<Transaction> {
        std::mem::take(&mut self.0.borrow_mut().sent)
    }

    /// The transactions of the main chain, oldest first.
    pub fn mined(&self) -> Vec<Transaction> {
        let chain = &self.0.borrow().chain;
        chain
            .branch(chain.tip)
            .into_iter()
            .flat_map(|node| &chain.nodes[node].transactions)
            .map(|(_, tx)| tx.clone())
            .collect()
    }

    /// What `address` holds at the tip.
    pub fn balance(&self, address: &Address) -> Amount {
        let (chain, script) = (&self.0.borrow().chain, address.script_pubkey());
        chain.coins(chain.tip, |output| output.script_pubkey == script).values().map(|(output, _)| output.value).sum()
    }
}

impl Chain {
    /// The newest transaction always wins a conflict.
    pub(super) fn relay(&mut self, transaction: Transaction) {
        if !self.mempool.contains(&transaction) {
            self.mempool.retain(|waiting| !conflict(waiting, &transaction));
            self.mempool.push(transaction);
        }
    }

    /// Those of `transactions` that can go into the next block, parents first.
    fn valid(&self, transactions: &[Transaction]) -> Vec<Transaction> {
        let (mut valid, mut waiting) = (vec![], transactions.to_vec());
        let mut coins = if waiting.is_empty() { Default::default() } else { self.coins(self.tip, |_| true) };
        while let Some(ready) =
            waiting.iter().position(|tx| tx.input.iter().all(|input| coins.contains_key(&input.previous_output)))
        {
            let transaction = waiting.remove(ready);
            apply(&mut coins, transaction.compute_txid(), &transaction, 0, |_| true);
            valid.push(transaction);
        }
        valid
    }
}

fn conflict(a: &Transaction, b: &Transaction) -> bool {
    a.input.iter().any(|left| b.input.iter().any(|right| left.previous_output == right.previous_output))
}
