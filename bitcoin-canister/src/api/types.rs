//! The Candid types of the methods that DFINITY's canister does not have.

use candid::{CandidType, Deserialize};
use ic_btc_interface::{NetworkInRequest, Utxo, UtxosFilterInRequest};
use serde_bytes::ByteBuf;

/// The argument of `bitcoin_get_utxos_batch`.
#[derive(CandidType, Debug, Deserialize, PartialEq, Eq)]
pub struct GetUtxosBatchRequest {
    /// The canister's network.
    pub network: NetworkInRequest,
    /// The same list for every page.
    pub addresses: Vec<String>,
    /// As in `bitcoin_get_utxos`.
    pub filter: Option<UtxosFilterInRequest>,
}

/// The result of `bitcoin_get_utxos_batch`.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct GetUtxosBatchResponse {
    /// For each address of the request, its coins on this page.
    pub utxos: Vec<Vec<Utxo>>,
    /// The block at which all pages are read.
    pub tip_block_hash: ByteBuf,
    /// That block's height.
    pub tip_height: u32,
    /// The filter's `page` for the next request, if there may be more coins.
    pub next_page: Option<ByteBuf>,
}

/// The argument of `bitcoin_get_balance_batch`.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct GetBalanceBatchRequest {
    /// The canister's network.
    pub network: NetworkInRequest,
    /// The addresses.
    pub addresses: Vec<String>,
    /// As in `bitcoin_get_balance`.
    pub min_confirmations: Option<u32>,
}

/// The result of `bitcoin_get_balance_batch`.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct GetBalanceBatchResponse {
    /// Satoshis, for each address of the request.
    pub balances: Vec<u64>,
    /// The block at which they were read.
    pub tip_block_hash: ByteBuf,
    /// That block's height.
    pub tip_height: u32,
}

/// The argument of `bitcoin_get_transaction_status`.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct GetTransactionStatusRequest {
    /// The canister's network.
    pub network: NetworkInRequest,
    /// In the byte order of an outpoint's `txid`.
    pub txid: ByteBuf,
}

/// The result of `bitcoin_get_transaction_status`.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct GetTransactionStatusResponse {
    /// `None` if no block of the best chain from `searched_from_height` on has the transaction.
    pub block: Option<TransactionBlock>,
    /// The anchor's height.
    pub searched_from_height: u32,
    /// The tip of the best chain.
    pub tip_block_hash: ByteBuf,
    /// That block's height.
    pub tip_height: u32,
}

/// The block that has a transaction.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct TransactionBlock {
    /// The block's hash.
    pub block_hash: ByteBuf,
    /// The block's height.
    pub height: u32,
    /// As `min_confirmations` counts them: zero while a rival is as deep.
    pub confirmations: u32,
}

/// The result of `bitcoin_check_transaction_query`.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct CheckTransactionResponse {
    /// Why the transaction cannot confirm. Scripts and time locks are not checked, so none is no promise.
    pub problems: Vec<Problem>,
    /// In satoshis, if all inputs are unspent and cover the outputs.
    pub fee: Option<u64>,
    /// The size in virtual bytes.
    pub vsize: u64,
    /// The tip of the best chain.
    pub tip_block_hash: ByteBuf,
    /// That block's height.
    pub tip_height: u32,
}

/// One reason why a transaction cannot confirm.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct Problem {
    /// A name for programs, such as `spent_input`. It is text so that later releases can add kinds.
    pub kind: String,
    /// The input or output that it concerns, if any.
    pub index: Option<u32>,
    /// A sentence for people.
    pub message: String,
}

/// The argument of `http_request`, as far as it is read.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct HttpRequest {
    /// The HTTP method.
    pub method: String,
    /// The path and query.
    pub url: String,
    /// Names and values.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: ByteBuf,
}

/// The result of `http_request`.
#[derive(CandidType, Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct HttpResponse {
    /// The HTTP status.
    pub status_code: u16,
    /// Names and values.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: ByteBuf,
}
