use bitcoin::BlockHash;
use ic_btc_interface::Network;
use mooring_chain::{Height, block::ParseError};
use thiserror::Error;

/// Why a request is refused. Each message starts with the variant's name, which clients may match on.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what the variant and its fields are")]
pub enum Error {
    #[error("MalformedRequest: the argument is not Candid of the method's type within the limits: {0:?}")]
    MalformedRequest(String),
    #[error("RequestTooLarge: the argument has {given} bytes, and this method takes at most {max}")]
    RequestTooLarge { given: usize, max: usize },
    #[error("ReplicatedQuery: this free query cannot be called in replicated mode; call the method without `_query`")]
    ReplicatedQuery,
    #[error("ApiDisabled: Bitcoin API is disabled")]
    ApiDisabled,
    #[error("WrongNetwork: Network must be {expected}. Found {given}")]
    WrongNetwork { expected: Network, given: Network },
    #[error(
        "NotSynced: Canister state is not fully synced. It has blocks up to height {held} and headers up to {known}"
    )]
    NotSynced { held: Height, known: Height },
    #[error(
        "ForkBelowAnchor: the chain with most work, now at block {tip} of height {height}, forks below the anchor at \
         height {anchor}; the canister must be reinstalled to follow it"
    )]
    ForkBelowAnchor { tip: BlockHash, height: Height, anchor: Height },
    #[error("TooFewCycles: Received {received} cycles. {required} cycles are required")]
    TooFewCycles { received: u128, required: u128 },
    #[error("MalformedAddress: the text is not a Bitcoin address")]
    MalformedAddress,
    #[error("AddressForWrongNetwork {{ expected: {expected:?} }}: the address belongs to another network")]
    AddressForWrongNetwork { expected: Network },
    #[error("TooManyAddresses: {given} addresses, and one request takes at most {max}")]
    TooManyAddresses { given: usize, max: usize },
    #[error("{cause} (address {index} of the request)")]
    AtAddress { index: usize, cause: Box<Error> },
    #[error("MinConfirmationsTooLarge {{ given: {given}, max: {max} }}: the canister keeps no older UTXO set")]
    MinConfirmationsTooLarge { given: u32, max: u32 },
    #[error("MalformedPage: {0}")]
    MalformedPage(&'static str),
    #[error(
        "UnknownTipBlockHash: the page is for block {tip}, which cannot be read any more; start from the first page"
    )]
    UnknownTipBlockHash { tip: BlockHash },
    #[error("StartHeightDoesNotExist {{ requested: {requested}, chain_height: {chain_height} }}")]
    StartHeightDoesNotExist { requested: u32, chain_height: u32 },
    #[error("EndHeightDoesNotExist {{ requested: {requested}, chain_height: {chain_height} }}")]
    EndHeightDoesNotExist { requested: u32, chain_height: u32 },
    #[error("StartHeightLargerThanEndHeight {{ start_height: {start_height}, end_height: {end_height} }}")]
    StartHeightLargerThanEndHeight { start_height: u32, end_height: u32 },
    #[error("MalformedTxid: a txid has 32 bytes, not {len}")]
    MalformedTxid { len: usize },
    #[error("MalformedTransaction: {0}")]
    MalformedTransaction(ParseError),
    #[error("TransactionTooLarge: its weight is {weight}, and no block holds more than {max}")]
    TransactionTooLarge { weight: usize, max: usize },
    #[error("SendFailed: the block source did not confirm that it took the transaction, which may still go out: {0:?}")]
    SendFailed(String),
    #[error("Unauthorized: Only controllers can call set_config, and the watchdog to change `api_access` alone")]
    Unauthorized,
    #[error("StabilityThresholdTooLarge: {given} is over the limit of {max}")]
    StabilityThresholdTooLarge { given: u128, max: u32 },
}
