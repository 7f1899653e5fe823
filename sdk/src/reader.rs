//! The Bitcoin canister's public API.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use bitcoin::block::Header;
use bitcoin::hashes::Hash;
use bitcoin::{Address, Amount, BlockHash, FeeRate, OutPoint, ScriptBuf, Transaction, Txid, consensus};
use candid::{CandidType, Principal};
use ic_btc_interface as wire;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::build::Utxo;
use crate::error::at_most;
use crate::runtime::{Call, Runtime};
use crate::{Error, Network, Result};

const GET_UTXOS: &str = "bitcoin_get_utxos";
const GET_HEADERS: &str = "bitcoin_get_block_headers";
pub(crate) const DEFAULT_PAGE_LIMIT: u32 = 200;
const MAX_HEADERS: usize = 20_000;
const ATTEMPTS: usize = 4;

/// Whether the call is one of those whose number grows with an address's coins, or with the blocks.
pub(crate) fn is_chain_read(call: &Call) -> bool {
    [GET_UTXOS, GET_HEADERS].contains(&call.method)
}

/// A block, and where it stands.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[non_exhaustive]
pub struct BlockId {
    /// Its height.
    pub height: u32,
    /// Its hash.
    pub hash: BlockHash,
}

/// An address's coins as of one block.
#[derive(Clone, Debug)]
pub struct Listing {
    pub(crate) tip: BlockId,
    pub(crate) coins: BTreeMap<OutPoint, Utxo>,
    /// Whether it came in several pages, between which DFINITY's canister can drop coins.
    pub(crate) paged: bool,
}

impl Listing {
    /// The block: the newest one that has the confirmations that were asked for.
    pub fn tip(&self) -> BlockId {
        self.tip
    }

    /// Each coin, once.
    pub fn coins(&self) -> impl ExactSizeIterator<Item = Utxo> + '_ {
        self.coins.values().copied()
    }
}

/// A client of the Bitcoin canister, which attaches the cycles that each call needs.
///
/// ```no_run
/// use std::rc::Rc;
/// use mooring_sdk::{Address, Amount, Network, Result, reader::Reader, runtime::Ic};
///
/// async fn confirmed(address: &Address) -> Result<Amount> {
///     Reader::new(Rc::new(Ic), Network::Mainnet).balance(address, 6).await
/// }
/// ```
#[derive(Clone)]
pub struct Reader {
    runtime: Rc<dyn Runtime>,
    network: Network,
    canister: Principal,
    page_limit: u32,
    calls: Rc<Cell<u64>>,
}

impl Reader {
    /// A client of the network's public Bitcoin canister.
    pub fn new(runtime: Rc<dyn Runtime>, network: Network) -> Self {
        Self {
            runtime,
            network,
            canister: network.bitcoin_canister(),
            page_limit: DEFAULT_PAGE_LIMIT,
            calls: Rc::default(),
        }
    }

    /// Talks to another canister with the same interface.
    #[must_use]
    pub fn with_canister(self, canister: Principal) -> Self {
        Self { canister, ..self }
    }

    /// Gives up on an address after so many pages of 1,000 coins. Default: 200.
    #[must_use]
    pub fn with_page_limit(self, page_limit: u32) -> Self {
        Self { page_limit, ..self }
    }

    /// The coins of `address` as of the newest block with `confirmations`; zero means the tip.
    ///
    /// It reads all pages at one block, and starts again if that block is reorganised away.
    /// DFINITY's canister can drop coins between pages, so the absence of a coin proves nothing; see
    /// [`Self::utxos_checked`].
    pub async fn utxos(&self, address: &Address, confirmations: u32) -> Result<Listing> {
        for _ in 0..ATTEMPTS {
            match self.all_pages(address, confirmations).await {
                Err(Error::ChainMoved) => {}
                outcome => return outcome,
            }
        }
        Err(Error::ChainMoved)
    }

    /// Like [`Self::utxos`], but a listing of several pages is read twice at one block, so that no coin is missing.
    pub async fn utxos_checked(&self, address: &Address, confirmations: u32) -> Result<Listing> {
        self.check(address, confirmations, self.utxos(address, confirmations).await?).await
    }

    pub(crate) async fn check(&self, address: &Address, confirmations: u32, mut listing: Listing) -> Result<Listing> {
        for _ in 0..ATTEMPTS {
            if !listing.paged {
                return Ok(listing);
            }
            let mut again = self.utxos(address, confirmations).await?;
            if again.tip == listing.tip {
                again.coins.append(&mut listing.coins);
                return Ok(again);
            }
            listing = again;
        }
        Err(Error::ChainMoved)
    }

    /// The sum of [`Self::utxos_checked`].
    ///
    /// With zero `confirmations` it uses the cheaper `bitcoin_get_balance`. Otherwise it does not, since in DFINITY's
    /// canister that method counts confirmations without regard to rival forks.
    pub async fn balance(&self, address: &Address, confirmations: u32) -> Result<Amount> {
        if confirmations > 0 {
            return Ok(self.utxos_checked(address, confirmations).await?.coins().map(|coin| coin.value).sum());
        }
        let request = wire::GetBalanceRequest {
            address: address.to_string(),
            network: self.wire_network(),
            min_confirmations: None,
        };
        self.ask("bitcoin_get_balance", request, 100_000_000).await.map(Amount::from_sat)
    }

    /// The newest block with `confirmations`; zero means the tip. One call.
    pub async fn tip(&self, confirmations: u32) -> Result<BlockId> {
        // An address that changes with the time has no coins that a stranger could make us pay for.
        let script = ScriptBuf::from_bytes(self.runtime.now().to_le_bytes().into());
        let unused = Address::p2wsh(&script, bitcoin::Network::from(self.network));
        Ok(self.first_page(&unused, confirmations).await?.0.tip)
    }

    /// The main chain's headers from height `first` to `last`, both included.
    pub async fn headers(&self, first: u32, last: u32) -> Result<Vec<Header>> {
        let count = last.checked_sub(first).ok_or_else(|| Error::invalid("the first height is above the last"))?;
        at_most(MAX_HEADERS, "headers at a time", (count as usize).saturating_add(1))?;
        let mut headers: Vec<Header> = Vec::new();
        while headers.len() <= count as usize {
            let start_height = first + headers.len() as u32;
            let request =
                wire::GetBlockHeadersRequest { start_height, end_height: Some(last), network: self.wire_network() };
            let reply: wire::GetBlockHeadersResponse = self.ask(GET_HEADERS, request, 10_000_000_000).await?;
            if reply.block_headers.is_empty() {
                return Err(Error::bad_reply(GET_HEADERS, "no headers"));
            }
            for bytes in reply.block_headers {
                let header: Header = consensus::deserialize(&bytes).map_err(|e| Error::bad_reply(GET_HEADERS, e))?;
                if headers.last().is_some_and(|previous| previous.block_hash() != header.prev_blockhash) {
                    return Err(Error::ChainMoved);
                }
                headers.push(header);
            }
        }
        Ok(headers)
    }

    /// The 101 percentiles of recent fee rates, rounded up; or none, if there have been no transactions.
    pub async fn fee_percentiles(&self) -> Result<Vec<FeeRate>> {
        let request = wire::GetCurrentFeePercentilesRequest { network: self.wire_network() };
        let millisats: Vec<u64> = self.ask("bitcoin_get_current_fee_percentiles", request, 100_000_000).await?;
        Ok(millisats.into_iter().map(|rate| FeeRate::from_sat_per_kwu(rate.div_ceil(4))).collect())
    }

    /// Hands a transaction to the network. `Ok` does not mean that any node took it, nor an error that none did.
    pub async fn send(&self, transaction: &Transaction) -> Result<()> {
        self.send_bytes(consensus::serialize(transaction)).await
    }

    pub(crate) async fn send_bytes(&self, transaction: Vec<u8>) -> Result<()> {
        let cycles = self.send_cost(transaction.len() as u64);
        let request = wire::SendTransactionRequest { transaction, network: self.wire_network() };
        Call::new(self.canister, "bitcoin_send_transaction", request, cycles).send(&*self.runtime).await.map(drop)
    }

    pub(crate) fn send_cost(&self, bytes: u64) -> u128 {
        self.price(5_000_000_000 + 20_000_000 * u128::from(bytes))
    }

    /// A clone that makes its calls through `runtime`.
    pub(crate) fn through(&self, runtime: Rc<dyn Runtime>) -> Self {
        Self { runtime, ..self.clone() }
    }

    /// The reads made so far by this client and its clones.
    pub(crate) fn calls(&self) -> u64 {
        self.calls.get()
    }

    /// The newest coins of `address`, and the token for the rest.
    pub(crate) async fn first_page(
        &self,
        address: &Address,
        confirmations: u32,
    ) -> Result<(Listing, Option<wire::Page>)> {
        let filter = (confirmations > 0).then_some(wire::UtxosFilterInRequest::min_confirmations(confirmations));
        self.page(address, filter).await.map_err(|error| match &error {
            Error::CallFailed { message, .. } if message.contains("MinConfirmationsTooLarge") => {
                Error::TooManyConfirmations { asked: confirmations }
            }
            _ => error,
        })
    }

    async fn all_pages(&self, address: &Address, confirmations: u32) -> Result<Listing> {
        let (mut listing, mut next) = self.first_page(address, confirmations).await?;
        let mut pages = 1;
        while let Some(token) = next {
            pages += 1;
            at_most(self.page_limit as usize, "pages of coins on one address", pages)?;
            let (page, token) = self.page(address, Some(wire::UtxosFilterInRequest::page(token))).await?;
            if page.tip != listing.tip {
                return Err(Error::ChainMoved);
            }
            listing.coins.extend(page.coins);
            next = token;
        }
        Ok(listing)
    }

    async fn page(
        &self,
        address: &Address,
        filter: Option<wire::UtxosFilterInRequest>,
    ) -> Result<(Listing, Option<wire::Page>)> {
        let request = wire::GetUtxosRequest { address: address.to_string(), network: self.wire_network(), filter };
        let reply: wire::GetUtxosResponse = self.ask(GET_UTXOS, request, 10_000_000_000).await?;
        let hash = BlockHash::from_slice(&reply.tip_block_hash).map_err(|error| Error::bad_reply(GET_UTXOS, error))?;
        let mut total = 0u64;
        let mut coins = BTreeMap::new();
        for coin in reply.utxos {
            total = total.saturating_add(coin.value);
            let outpoint = OutPoint::new(Txid::from_byte_array(coin.outpoint.txid.into()), coin.outpoint.vout);
            coins.insert(outpoint, Utxo::new(outpoint, Amount::from_sat(coin.value), coin.height));
        }
        if total > Amount::MAX_MONEY.to_sat() {
            return Err(Error::bad_reply(GET_UTXOS, "more bitcoin than exists"));
        }
        let tip = BlockId { height: reply.tip_height, hash };
        Ok((Listing { tip, coins, paged: reply.next_page.is_some() }, reply.next_page))
    }

    async fn ask<T: CandidType + DeserializeOwned>(
        &self,
        method: &'static str,
        request: impl CandidType,
        cycles: u128,
    ) -> Result<T> {
        self.calls.set(self.calls.get() + 1);
        // DFINITY's canister traps where ours rejects, so only the text tells the cause.
        Call::new(self.canister, method, request, self.price(cycles)).ask(&*self.runtime).await.map_err(|error| {
            match &error {
                Error::CallFailed { message, .. } if message.to_ascii_lowercase().contains("synced") => {
                    Error::NotSynced
                }
                Error::CallFailed { message, .. } if message.contains("UnknownTipBlockHash") => Error::ChainMoved,
                _ => error,
            }
        })
    }

    /// Regtest gets mainnet's amounts, which cover whatever a local canister is set to charge. The rest comes back.
    fn price(&self, on_mainnet: u128) -> u128 {
        if self.network == Network::Testnet { on_mainnet * 2 / 5 } else { on_mainnet }
    }

    fn wire_network(&self) -> wire::NetworkInRequest {
        match self.network {
            Network::Mainnet => wire::NetworkInRequest::mainnet,
            Network::Testnet => wire::NetworkInRequest::testnet,
            Network::Regtest => wire::NetworkInRequest::regtest,
        }
    }
}
