//! Reading facts about the best chain.

use bitcoin::{Target, consensus, hashes::Hash};
use ic_btc_interface::{
    BlockchainInfo, GetBlockHeadersRequest, GetBlockHeadersResponse, GetCurrentFeePercentilesRequest,
};
use mooring_chain::Height;

use super::types::{GetTransactionStatusRequest, GetTransactionStatusResponse, TransactionBlock};
use super::{Error, hash_bytes};
use crate::Canister;
use crate::rules::bitcoin_network;

const HEADERS_PER_REPLY: u32 = 100;

impl Canister {
    /// `get_blockchain_info`. It answers even while the API is closed.
    pub fn get_blockchain_info(&self) -> BlockchainInfo {
        let window = self.chain.window();
        let best = &window[window.best()];
        BlockchainInfo {
            height: best.tip.height().to_u32(),
            block_hash: best.tip.hash().to_byte_array().to_vec(),
            timestamp: best.header.time,
            difficulty: Target::from_compact(best.header.bits).difficulty(bitcoin_network(self.settings.network)),
            utxos_length: window.applied(window.best()).utxo_count,
        }
    }

    /// `bitcoin_get_block_headers`, without the charge.
    ///
    /// # Errors
    ///
    /// If the API is closed, or the network or a height is wrong.
    pub fn get_block_headers(&self, request: GetBlockHeadersRequest) -> Result<GetBlockHeadersResponse, Error> {
        self.check_readable(request.network)?;
        let window = self.chain.window();
        let chain_height = window[window.best()].tip.height().to_u32();
        let (start_height, end_height) = (request.start_height, request.end_height.unwrap_or(chain_height));
        if start_height > chain_height {
            return Err(Error::StartHeightDoesNotExist { requested: start_height, chain_height });
        }
        if start_height > end_height {
            return Err(Error::StartHeightLargerThanEndHeight { start_height, end_height });
        }
        if end_height > chain_height {
            return Err(Error::EndHeightDoesNotExist { requested: end_height, chain_height });
        }
        let count = HEADERS_PER_REPLY.min(end_height - start_height + 1);
        let headers = self.chain.headers(Height::new(start_height), count as usize);
        let block_headers = headers.iter().map(consensus::serialize).collect();
        Ok(GetBlockHeadersResponse { tip_height: start_height + count - 1, block_headers })
    }

    /// `bitcoin_get_current_fee_percentiles`, without the charge.
    ///
    /// # Errors
    ///
    /// If the API is closed or the network is wrong.
    pub fn get_current_fee_percentiles(&self, request: GetCurrentFeePercentilesRequest) -> Result<Vec<u64>, Error> {
        self.check_readable(request.network)?;
        Ok(self.chain.fee_percentiles().to_vec())
    }

    /// `bitcoin_get_transaction_status`, without the charge.
    ///
    /// # Errors
    ///
    /// If the API is closed, or the network or the txid's length is wrong.
    pub fn get_transaction_status(
        &self,
        request: GetTransactionStatusRequest,
    ) -> Result<GetTransactionStatusResponse, Error> {
        self.check_readable(request.network)?;
        let txid = request.txid[..].try_into().map_err(|_| Error::MalformedTxid { len: request.txid.len() })?;
        let block = self.chain.find_transaction(txid).map(|found| TransactionBlock {
            block_hash: hash_bytes(found.hash),
            height: found.height.to_u32(),
            confirmations: found.confirmations,
        });
        let window = self.chain.window();
        let tip = &window[window.best()].tip;
        Ok(GetTransactionStatusResponse {
            block,
            searched_from_height: window.anchor().tip.height().to_u32(),
            tip_block_hash: hash_bytes(tip.hash()),
            tip_height: tip.height().to_u32(),
        })
    }
}
