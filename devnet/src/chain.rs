//! Changing the Bitcoin chain, and reading it back from the Bitcoin canister.

use crate::{Devnet, Error, throwaway_address};
use bitcoin::address::{NetworkUnchecked, ParseError};
use bitcoin::{Address, Amount, BlockHash, FeeRate, TxOut, Txid};
use ic_btc_interface::{GetBalanceRequest, GetUtxosRequest, GetUtxosResponse, Utxo, UtxosFilterInRequest};
use std::fmt::Display;

const TRANSACTIONS_PER_FILLED_BLOCK: usize = 20;
const FILLER: Amount = Amount::from_sat(10_000);

/// Each change returns once the Bitcoin canister has followed it, unless you have stopped or cut off the node or all
/// adapters. An address is an [`Address`] or its text.
impl Devnet {
    /// Pays `amount` to `address`, as output 0, and mines one block.
    pub fn fund(&self, address: impl Display, amount: Amount) -> Result<Txid, Error> {
        let txid = self.node.pay(&self.address(address)?, amount)?;
        self.mine(1)?;
        Ok(txid)
    }

    /// Mines blocks that take in the mempool, with all that canisters have sent so far.
    pub fn mine(&self, blocks: u32) -> Result<Vec<BlockHash>, Error> {
        self.carry_transactions();
        self.follow(self.node.mine(blocks)?)
    }

    /// Replaces the newest `depth` blocks with `depth + 1` empty ones. Their transactions return to the mempool.
    pub fn reorg(&self, depth: u32) -> Result<Vec<BlockHash>, Error> {
        self.follow(self.node.reorg(depth)?)
    }

    /// Like [`reorg`](Self::reorg), but the new branch spends the coin behind `payment` elsewhere, so that it can never
    /// confirm again. `payment` is one that [`fund`](Self::fund) returned.
    pub fn reorg_double_spending(&self, depth: u32, payment: Txid) -> Result<Vec<BlockHash>, Error> {
        self.follow(self.node.reorg_with(depth, &[self.node.double_spend(payment)?])?)
    }

    /// Mines blocks of 20 strangers' transactions that pay `fee_rate`, which moves the fee percentiles. Whatever is
    /// in the mempool stays there, as if outbid.
    pub fn fill_blocks(&self, blocks: u32, fee_rate: FeeRate) -> Result<Vec<BlockHash>, Error> {
        let payment = [TxOut { value: FILLER, script_pubkey: throwaway_address().script_pubkey() }];
        let fill =
            |_| self.node.mine_only(&self.node.draft_chain(&payment, fee_rate, TRANSACTIONS_PER_FILLED_BLOCK)?);
        self.follow((0..blocks).map(fill).collect::<Result<_, _>>()?)
    }

    /// The balance of an address at the Bitcoin canister's tip. The node's is `devnet.node().balance(…)`.
    pub fn balance(&self, address: impl Display) -> Result<Amount, Error> {
        let request =
            GetBalanceRequest { address: address.to_string(), network: self.network.into(), min_confirmations: None };
        self.bitcoin_canister().query("bitcoin_get_balance_query", (request,)).map(Amount::from_sat)
    }

    /// All coins of an address at the Bitcoin canister's tip, newest first.
    pub fn utxos(&self, address: impl Display) -> Result<Vec<Utxo>, Error> {
        let (mut utxos, mut filter) = (vec![], None);
        loop {
            let request = GetUtxosRequest { address: address.to_string(), network: self.network.into(), filter };
            let page: GetUtxosResponse = self.bitcoin_canister().query("bitcoin_get_utxos_query", (request,))?;
            utxos.extend(page.utxos);
            match page.next_page {
                Some(token) => filter = Some(UtxosFilterInRequest::page(token)),
                None => return Ok(utxos),
            }
        }
    }

    /// Reads an address of the devnet's network, such as one that a canister returned as text.
    pub fn address(&self, address: impl Display) -> Result<Address, Error> {
        let (text, network) = (address.to_string(), self.node.network());
        let parsed =
            text.trim().parse::<Address<NetworkUnchecked>>().and_then(|address| address.require_network(network));
        let cause = |error| match error {
            ParseError::NetworkValidation(_) => "it is an address of another network",
            _ => "it is mistyped or cut off, or no address at all",
        };
        parsed.map_err(|error| Error::Address { text, network, cause: cause(error).into() })
    }

    fn follow(&self, blocks: Vec<BlockHash>) -> Result<Vec<BlockHash>, Error> {
        if self.courier().has_path_to_node() {
            self.sync()?;
        }
        Ok(blocks)
    }
}
