//! The Bitcoin canister's public methods.

use std::cmp::Reverse;

use bitcoin::address::NetworkUnchecked;
use bitcoin::hashes::Hash;
use bitcoin::{Address, consensus};
use ic_btc_interface as wire;

use super::chain::Coins;
use super::{Failure, State, argument, reply};
use crate::build::fee::millisats;
use crate::runtime::Call;

const HEADERS_PER_REPLY: usize = 100;

impl State {
    pub(super) fn answer_as_bitcoin_canister(
        &mut self,
        call: &Call,
        failure: Option<Failure>,
    ) -> Result<Vec<u8>, String> {
        let mut branch = self.chain.branch(self.chain.tip);
        if let Some(Failure::OldAnswer(blocks)) = failure {
            branch.truncate(branch.len().saturating_sub(blocks as usize).max(1));
        }
        match call.method {
            "bitcoin_get_utxos" => {
                self.utxos(argument(call), &branch, failure == Some(Failure::DroppedCoin)).map(reply)
            }
            "bitcoin_get_block_headers" => self.headers(&argument(call), &branch).map(reply),
            "bitcoin_get_balance" => {
                let coins = self.coins(&argument::<wire::GetBalanceRequest>(call).address, branch[branch.len() - 1])?;
                Ok(reply(coins.values().map(|(output, _)| output.value.to_sat()).sum::<u64>()))
            }
            "bitcoin_get_current_fee_percentiles" => {
                Ok(reply(self.fee_rate.map_or(vec![], |rate| vec![millisats(rate); 101])))
            }
            "bitcoin_send_transaction" => {
                let bytes = argument::<wire::SendTransactionRequest>(call).transaction;
                let transaction: bitcoin::Transaction =
                    consensus::deserialize(&bytes).map_err(|_| "MalformedTransaction")?;
                self.sent.push(transaction.clone());
                self.chain.relay(transaction);
                Ok(reply(()))
            }
            other => Err(format!("the in-memory Bitcoin canister has no method {other}")),
        }
    }

    fn coins(&self, address: &str, block: usize) -> Result<Coins, String> {
        let address: Address<NetworkUnchecked> = address.parse().map_err(|_| "MalformedAddress")?;
        let script = address.assume_checked().script_pubkey();
        Ok(self.chain.coins(block, |output| output.script_pubkey == script))
    }

    fn utxos(
        &self,
        request: wire::GetUtxosRequest,
        branch: &[usize],
        drop_one: bool,
    ) -> Result<wire::GetUtxosResponse, String> {
        let tip = branch[branch.len() - 1];
        let (block, skip) = match request.filter.map(wire::UtxosFilter::from) {
            None => (tip, 0),
            Some(wire::UtxosFilter::MinConfirmations(asked)) if asked as usize > branch.len() => {
                return Err("MinConfirmationsTooLarge".into());
            }
            Some(wire::UtxosFilter::MinConfirmations(asked)) => (self.chain.confirmed(tip, asked), 0),
            Some(wire::UtxosFilter::Page(token)) => {
                let (block, skip): (usize, usize) = postcard::from_bytes(&token).map_err(|_| "MalformedPage")?;
                if !branch.contains(&block) {
                    return Err("UnknownTipBlockHash".into());
                }
                (block, skip + usize::from(drop_one))
            }
        };
        let mut coins: Vec<_> = self.coins(&request.address, block)?.into_iter().collect();
        coins.sort_by_key(|(_, (_, height))| Reverse(*height));
        let next = Some((block, skip + self.coins_per_page)).filter(|(_, skip)| *skip < coins.len());
        let page =
            coins.into_iter().skip(skip).take(self.coins_per_page).map(|(outpoint, (output, height))| wire::Utxo {
                outpoint: wire::OutPoint { txid: outpoint.txid.to_byte_array().into(), vout: outpoint.vout },
                value: output.value.to_sat(),
                height,
            });
        Ok(wire::GetUtxosResponse {
            utxos: page.collect(),
            tip_block_hash: self.chain.nodes[block].hash.to_byte_array().into(),
            tip_height: self.chain.nodes[block].height,
            next_page: next.and_then(|token| postcard::to_allocvec(&token).ok()).map(Into::into),
        })
    }

    fn headers(
        &self,
        request: &wire::GetBlockHeadersRequest,
        branch: &[usize],
    ) -> Result<wire::GetBlockHeadersResponse, String> {
        let last = request.end_height.map_or(branch.len() - 1, |height| height as usize);
        let nodes = branch.get(request.start_height as usize..=last).filter(|nodes| !nodes.is_empty());
        let nodes = nodes.ok_or("EndHeightDoesNotExist")?.iter().take(HEADERS_PER_REPLY);
        let block_headers: Vec<_> = nodes.map(|&node| consensus::serialize(&self.chain.nodes[node].header)).collect();
        Ok(wire::GetBlockHeadersResponse {
            tip_height: request.start_height + block_headers.len() as u32 - 1,
            block_headers,
        })
    }
}
