//! Reading the coins and balances of addresses.

use bitcoin::{Address, address::NetworkUnchecked};
use ic_btc_interface::{
    GetBalanceRequest, GetUtxosRequest, GetUtxosResponse, OutPoint, Utxo, UtxosFilter, UtxosFilterInRequest,
};
use serde_bytes::ByteBuf;

use super::page_token::PageToken;
use super::types::{GetBalanceBatchRequest, GetBalanceBatchResponse, GetUtxosBatchRequest, GetUtxosBatchResponse};
use super::{Error, hash_bytes};
use crate::Canister;
use crate::chain::Snapshot;
use crate::rules::bitcoin_network;
use crate::utxos::{Allowance, Position, ScriptKey};

const COINS_PER_PAGE: usize = 1_000;
/// A page ends early rather than pass over more coins than this that are recently spent or on other branches.
const SKIPS_PER_PAGE: usize = 100_000;
const MAX_ADDRESSES: usize = 1_000;
/// BIP173's limit. Decoding Base58 takes time that grows with the square of the length.
const MAX_ADDRESS_CHARS: usize = 90;

impl Canister {
    /// `bitcoin_get_utxos`, without the charge.
    ///
    /// # Errors
    ///
    /// If the API is closed, or the network, address or filter is wrong.
    pub fn get_utxos(&self, request: GetUtxosRequest) -> Result<GetUtxosResponse, Error> {
        self.check_readable(request.network)?;
        let mut page = self.page(&[self.script_of(&request.address)?], request.filter)?;
        let GetUtxosBatchResponse { tip_block_hash, tip_height, next_page, .. } = page;
        let utxos = page.utxos.pop().unwrap_or_default();
        Ok(GetUtxosResponse { utxos, tip_block_hash: tip_block_hash.into_vec(), tip_height, next_page })
    }

    /// `bitcoin_get_utxos_batch`, without the charge.
    ///
    /// # Errors
    ///
    /// As [`Self::get_utxos`], and if there are too many addresses.
    pub fn get_utxos_batch(&self, request: GetUtxosBatchRequest) -> Result<GetUtxosBatchResponse, Error> {
        self.check_readable(request.network)?;
        self.page(&self.scripts_of(&request.addresses)?, request.filter)
    }

    /// `bitcoin_get_balance`, without the charge.
    ///
    /// # Errors
    ///
    /// If the API is closed, or the network, address or number of confirmations is wrong.
    pub fn get_balance(&self, request: GetBalanceRequest) -> Result<u64, Error> {
        self.check_readable(request.network)?;
        let script = self.script_of(&request.address)?;
        Ok(self.snapshot(request.min_confirmations)?.balance(&script))
    }

    /// `bitcoin_get_balance_batch`, without the charge.
    ///
    /// # Errors
    ///
    /// As [`Self::get_balance`], and if there are too many addresses.
    pub fn get_balance_batch(&self, request: GetBalanceBatchRequest) -> Result<GetBalanceBatchResponse, Error> {
        self.check_readable(request.network)?;
        let (scripts, snapshot) = (self.scripts_of(&request.addresses)?, self.snapshot(request.min_confirmations)?);
        Ok(GetBalanceBatchResponse {
            balances: scripts.iter().map(|script| snapshot.balance(script)).collect(),
            tip_block_hash: hash_bytes(snapshot.hash),
            tip_height: snapshot.height.to_u32(),
        })
    }

    fn page(
        &self,
        scripts: &[ScriptKey],
        filter: Option<UtxosFilterInRequest>,
    ) -> Result<GetUtxosBatchResponse, Error> {
        let (snapshot, token) = match filter.map(UtxosFilter::from) {
            None => (self.snapshot(None)?, None),
            Some(UtxosFilter::MinConfirmations(confirmations)) => (self.snapshot(Some(confirmations))?, None),
            Some(UtxosFilter::Page(token)) => {
                self.resume(&token, scripts.len()).map(|(at, token)| (at, Some(token)))?
            }
        };
        let mut allowance = Allowance { coins: COINS_PER_PAGE, skips: SKIPS_PER_PAGE };
        let (mut utxos, mut start) = (vec![Vec::new(); scripts.len()], token.map(|token| token.next));
        let next_page = (token.map_or(0, |token| token.address)..scripts.len()).find_map(|address| {
            let found = |Position { height, txid, vout }, value| {
                utxos[address].push(Utxo {
                    outpoint: OutPoint { txid: txid.into(), vout },
                    value,
                    height: height.to_u32(),
                });
            };
            let next = snapshot.list(&scripts[address], start.take(), &mut allowance, found)?;
            Some(PageToken { tip: snapshot.hash, address, next }.encode())
        });
        let (tip_block_hash, tip_height) = (hash_bytes(snapshot.hash), snapshot.height.to_u32());
        Ok(GetUtxosBatchResponse { utxos, tip_block_hash, tip_height, next_page })
    }

    fn resume(&self, token: &ByteBuf, addresses: usize) -> Result<(Snapshot<'_>, PageToken), Error> {
        let token = PageToken::decode(token)?;
        let snapshot = self.chain.snapshot_at(&token.tip).ok_or(Error::UnknownTipBlockHash { tip: token.tip })?;
        if token.next.height > snapshot.height {
            return Err(Error::MalformedPage("it points above its own tip"));
        }
        if token.address >= addresses {
            return Err(Error::MalformedPage("it belongs to a request with more addresses"));
        }
        Ok((snapshot, token))
    }

    fn snapshot(&self, min_confirmations: Option<u32>) -> Result<Snapshot<'_>, Error> {
        let delta = self.settings.stability_threshold;
        match min_confirmations {
            None | Some(0) => Ok(self.chain.best_snapshot()),
            Some(given) if given > delta => Err(Error::MinConfirmationsTooLarge { given, max: delta }),
            Some(given) => {
                self.chain.confirmed_snapshot(given).map_err(|max| Error::MinConfirmationsTooLarge { given, max })
            }
        }
    }

    fn script_of(&self, address: &str) -> Result<ScriptKey, Error> {
        let parsed = (address.len() <= MAX_ADDRESS_CHARS).then(|| address.parse::<Address<NetworkUnchecked>>().ok());
        let expected = self.settings.network;
        let address = parsed.flatten().ok_or(Error::MalformedAddress)?.require_network(bitcoin_network(expected));
        Ok(ScriptKey::of(address.map_err(|_| Error::AddressForWrongNetwork { expected })?.script_pubkey().as_bytes()))
    }

    fn scripts_of(&self, addresses: &[String]) -> Result<Vec<ScriptKey>, Error> {
        if addresses.len() > MAX_ADDRESSES {
            return Err(Error::TooManyAddresses { given: addresses.len(), max: MAX_ADDRESSES });
        }
        let script = |(index, address): (usize, &String)| {
            self.script_of(address).map_err(|cause| Error::AtAddress { index, cause: Box::new(cause) })
        };
        addresses.iter().enumerate().map(script).collect()
    }
}
