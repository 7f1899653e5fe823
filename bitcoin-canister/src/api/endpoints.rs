//! The methods as the IC sees them: Candid in, Candid or a rejection out, and cycles.

use candid::{CandidType, Deserialize, Principal};
use ic_btc_interface::{
    GetBalanceRequest, GetBlockHeadersRequest, GetCurrentFeePercentilesRequest, GetUtxosRequest, NetworkInRequest,
    SendTransactionRequest,
};
use mooring_chain::Timestamp;

use super::Error;
use super::tariff::Tariff;
use super::types::{GetBalanceBatchRequest, GetTransactionStatusRequest, GetUtxosBatchRequest};
use crate::settings::changes_only_api_access;
use crate::{Canister, OutgoingTransaction};

/// For all but transactions. The longest honest request, a thousand addresses, has under 100,000 bytes.
const MAX_REQUEST_BYTES: usize = 128 << 10;
/// What fits in a call to the block source.
const MAX_TRANSACTION_REQUEST_BYTES: usize = 2_000_000;

/// What the IC knows of the call that is being served.
pub trait Call {
    /// Who made it.
    fn caller(&self) -> Principal;
    /// Whether the caller controls the canister.
    fn is_from_controller(&self) -> bool;
    /// Whether every node runs it, as opposed to a query on one.
    fn is_replicated(&self) -> bool;
    /// The time.
    fn now(&self) -> Timestamp;
    /// The instructions that it has taken so far.
    fn instructions(&self) -> u64;
    /// The cycles that it brings.
    fn cycles_available(&self) -> u128;
    /// Keeps some of those cycles.
    fn accept_cycles(&mut self, cycles: u128);
}

/// A method of `bitcoin_canister.did`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants are the methods' names")]
pub enum Method {
    GetUtxos,
    GetUtxosQuery,
    GetUtxosBatch,
    GetUtxosBatchQuery,
    GetBalance,
    GetBalanceQuery,
    GetBalanceBatch,
    GetBalanceBatchQuery,
    GetCurrentFeePercentiles,
    GetCurrentFeePercentilesQuery,
    GetTransactionStatus,
    GetTransactionStatusQuery,
    GetBlockHeaders,
    SendTransaction,
    CheckTransactionQuery,
    GetBlockchainInfo,
    GetConfig,
    SetConfig,
    HttpRequest,
}

/// How a call goes on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Reply with this Candid.
    Reply(Vec<u8>),
    /// Pass this to the block source, and reply with nothing once it has.
    Forward(OutgoingTransaction),
}

impl Method {
    /// The longest argument that the method decodes.
    pub fn max_argument_bytes(self) -> usize {
        match self {
            Self::SendTransaction | Self::CheckTransactionQuery => MAX_TRANSACTION_REQUEST_BYTES,
            _ => MAX_REQUEST_BYTES,
        }
    }

    /// The text with which a call is rejected.
    pub fn rejection(self, error: &Error) -> String {
        let name = match self {
            Self::GetUtxos | Self::GetUtxosQuery => "get_utxos",
            Self::GetUtxosBatch | Self::GetUtxosBatchQuery => "get_utxos_batch",
            Self::GetBalance | Self::GetBalanceQuery => "get_balance",
            Self::GetBalanceBatch | Self::GetBalanceBatchQuery => "get_balance_batch",
            Self::GetCurrentFeePercentiles | Self::GetCurrentFeePercentilesQuery => "get_current_fee_percentiles",
            Self::GetTransactionStatus | Self::GetTransactionStatusQuery => "get_transaction_status",
            Self::GetBlockHeaders => "get_block_headers",
            Self::SendTransaction => "send_transaction",
            Self::CheckTransactionQuery => "check_transaction",
            Self::GetBlockchainInfo => "get_blockchain_info",
            Self::GetConfig => "get_config",
            Self::SetConfig => "set_config",
            Self::HttpRequest => "http_request",
        };
        format!("{name} failed: {error}")
    }
}

impl Canister {
    /// Serves a call with a Candid argument.
    ///
    /// # Errors
    ///
    /// Whatever the call is to be rejected for. No argument makes it panic.
    pub fn serve(&mut self, method: Method, argument: &[u8], call: &mut dyn Call) -> Result<Answer, Error> {
        use Method::*;
        if argument.len() > method.max_argument_bytes() {
            return Err(Error::RequestTooLarge { given: argument.len(), max: method.max_argument_bytes() });
        }
        let (fees, mut read) = (&self.settings.fees, Read { canister: self, argument, call });
        match method {
            GetUtxos => read.paid(Tariff::utxos(fees), Self::get_utxos),
            GetUtxosQuery => read.free(Self::get_utxos),
            GetUtxosBatch => read.paid(Tariff::utxos(fees), Self::get_utxos_batch),
            GetUtxosBatchQuery => read.free(Self::get_utxos_batch),
            GetBalance => read.paid(Tariff::balance(fees), Self::get_balance),
            GetBalanceQuery => read.free(Self::get_balance),
            GetBalanceBatch => read.paid(Tariff::utxos(fees), Self::get_balance_batch),
            GetBalanceBatchQuery => read.free(Self::get_balance_batch),
            GetCurrentFeePercentiles => read.paid(Tariff::percentiles(fees), Self::get_current_fee_percentiles),
            GetCurrentFeePercentilesQuery => read.free(Self::get_current_fee_percentiles),
            GetTransactionStatus => read.paid(Tariff::balance(fees), Self::get_transaction_status),
            GetTransactionStatusQuery => read.free(Self::get_transaction_status),
            GetBlockHeaders => read.paid(Tariff::headers(fees), Self::get_block_headers),
            CheckTransactionQuery => read.free(Self::check_transaction),
            GetBlockchainInfo => Ok(reply(self.get_blockchain_info())),
            GetConfig => Ok(reply(self.get_config())),
            HttpRequest => Ok(reply(self.http_request(&decode(argument)?, call.now()))),
            SendTransaction => self.serve_send(decode(argument)?, call),
            SetConfig => self.serve_set_config(argument, call),
        }
    }

    fn serve_send(&self, request: SendTransactionRequest, call: &mut dyn Call) -> Result<Answer, Error> {
        self.check_enabled(request.network)?;
        let tariff = Tariff::send(&self.settings.fees, request.transaction.len());
        tariff.charge_for(call, || self.send_transaction(request)).map(Answer::Forward)
    }

    fn serve_set_config(&mut self, argument: &[u8], call: &dyn Call) -> Result<Answer, Error> {
        let is_controller = call.is_from_controller();
        if !is_controller && self.settings.watchdog() != Some(call.caller()) {
            return Err(Error::Unauthorized);
        }
        let change = decode(argument)?;
        if !is_controller && !changes_only_api_access(&change) {
            return Err(Error::Unauthorized);
        }
        self.set_config(change)?;
        Ok(Answer::Reply(candid::encode_args(()).expect(ENCODES)))
    }
}

/// A call that changes nothing.
struct Read<'a> {
    canister: &'a Canister,
    argument: &'a [u8],
    call: &'a mut dyn Call,
}

type Serve<Q, A> = fn(&Canister, Q) -> Result<A, Error>;

impl<'a> Read<'a> {
    /// Takes nothing while the API is closed: that is not the caller's fault.
    fn paid<Q: Request<'a>, A: CandidType>(&mut self, tariff: Tariff, serve: Serve<Q, A>) -> Result<Answer, Error> {
        let request: Q = decode(self.argument)?;
        self.canister.check_readable(request.network())?;
        tariff.charge_for(self.call, || serve(self.canister, request).map(reply))
    }

    fn free<Q: CandidType + Deserialize<'a>, A: CandidType>(&self, serve: Serve<Q, A>) -> Result<Answer, Error> {
        if self.call.is_replicated() {
            return Err(Error::ReplicatedQuery);
        }
        serve(self.canister, decode(self.argument)?).map(reply)
    }
}

trait Request<'a>: CandidType + Deserialize<'a> {
    fn network(&self) -> NetworkInRequest;
}

macro_rules! requests {
    ($($request:ty),+) => {$(
        impl Request<'_> for $request {
            fn network(&self) -> NetworkInRequest {
                self.network
            }
        }
    )+};
}

requests!(
    GetUtxosRequest,
    GetUtxosBatchRequest,
    GetBalanceRequest,
    GetBalanceBatchRequest,
    GetCurrentFeePercentilesRequest,
    GetTransactionStatusRequest,
    GetBlockHeadersRequest
);

const ENCODES: &str = "the canister's own types always encode";

fn decode<'a, T: CandidType + Deserialize<'a>>(argument: &'a [u8]) -> Result<T, Error> {
    crate::decode::decode(argument).map_err(Error::MalformedRequest)
}

fn reply(value: impl CandidType) -> Answer {
    Answer::Reply(candid::encode_one(value).expect(ENCODES))
}
