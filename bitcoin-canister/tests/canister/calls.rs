//! Calls as the IC delivers them: Candid, cycles and callers.

use bitcoin::consensus;
use candid::{CandidType, Principal};
use ic_btc_interface::*;
use mooring_bitcoin_canister::types::{GetBalanceBatchRequest, GetTransactionStatusRequest, GetUtxosBatchRequest};
use mooring_bitcoin_canister::{Answer, Call, Error, Method, OutgoingTransaction};
use mooring_chain::{Timestamp, block::ParseError};

use crate::support::{GENESIS, NOW, Node, World, address, complete, payment};

const CONTROLLER: Principal = Principal::from_slice(&[1]);
const WATCHDOG: Principal = Principal::from_slice(&[2]);
const INSTRUCTIONS: u64 = 2_000_000;

struct Caller {
    id: Principal,
    is_replicated: bool,
    attached: u128,
    accepted: u128,
}

impl Caller {
    fn paying(attached: u128) -> Self {
        Self { id: Principal::anonymous(), is_replicated: true, attached, accepted: 0 }
    }
}

impl Call for Caller {
    fn caller(&self) -> Principal {
        self.id
    }

    fn is_from_controller(&self) -> bool {
        self.id == CONTROLLER
    }

    fn is_replicated(&self) -> bool {
        self.is_replicated
    }

    fn now(&self) -> Timestamp {
        NOW
    }

    fn instructions(&self) -> u64 {
        INSTRUCTIONS
    }

    fn cycles_available(&self) -> u128 {
        self.attached - self.accepted
    }

    fn accept_cycles(&mut self, cycles: u128) {
        assert!(cycles <= self.cycles_available());
        self.accepted += cycles;
    }
}

fn node_with_mainnet_fees() -> Node {
    let config =
        InitConfig { fees: Some(Fees::mainnet()), watchdog_canister: Some(Some(WATCHDOG)), ..Default::default() };
    Node::with_config(&World::new().rules, config)
}

/// The outcome, and the cycles that were kept.
fn call(node: &mut Node, method: Method, argument: &[u8], attached: u128) -> (Result<Answer, Error>, u128) {
    let mut caller = Caller::paying(attached);
    (node.serve(method, argument, &mut caller), caller.accepted)
}

fn encode(value: impl CandidType) -> Vec<u8> {
    candid::encode_one(value).unwrap()
}

/// A paid read with its free form, a sound argument, what must be attached and what it costs.
type PaidRead = (Method, Option<Method>, Vec<u8>, u128, u128);

fn reads(network: NetworkInRequest) -> [PaidRead; 7] {
    use Method::*;
    let (metered, addresses) = (50_000_000 + u128::from(INSTRUCTIONS), || vec![address(0)]);
    let filter = || Some(UtxosFilterInRequest::min_confirmations(1));
    let utxos = encode(GetUtxosRequest { network, address: address(0), filter: filter() });
    let utxos_batch = encode(GetUtxosBatchRequest { network, addresses: addresses(), filter: filter() });
    let balance = encode(GetBalanceRequest { network, address: address(0), min_confirmations: None });
    let balance_batch = encode(GetBalanceBatchRequest { network, addresses: addresses(), min_confirmations: None });
    let percentiles = encode(GetCurrentFeePercentilesRequest { network });
    let status = encode(GetTransactionStatusRequest { network, txid: vec![0; 32].into() });
    let headers = encode(GetBlockHeadersRequest { network, start_height: 0, end_height: None });
    [
        (GetUtxos, Some(GetUtxosQuery), utxos, 10_000_000_000, metered),
        (GetUtxosBatch, Some(GetUtxosBatchQuery), utxos_batch, 10_000_000_000, metered),
        (GetBalance, Some(GetBalanceQuery), balance, 100_000_000, 10_000_000),
        (GetBalanceBatch, Some(GetBalanceBatchQuery), balance_batch, 10_000_000_000, metered),
        (GetCurrentFeePercentiles, Some(GetCurrentFeePercentilesQuery), percentiles, 100_000_000, 10_000_000),
        (GetTransactionStatus, Some(GetTransactionStatusQuery), status, 100_000_000, 10_000_000),
        (GetBlockHeaders, None, headers, 10_000_000_000, metered),
    ]
}

#[test]
fn reads_need_the_maximum_keep_their_fee_and_are_free_as_queries() {
    let mut node = node_with_mainnet_fees();
    for network in [NetworkInRequest::Regtest, NetworkInRequest::regtest] {
        for (method, query, argument, required, fee) in reads(network) {
            let too_few = Error::TooFewCycles { received: required - 1, required };
            assert_eq!(call(&mut node, method, &argument, required - 1), (Err(too_few), 0));
            let (answer, kept) = call(&mut node, method, &argument, required + 5);
            assert_eq!((answer.is_ok(), kept), (true, fee), "{method:?}");
            if let Some(query) = query {
                assert_eq!(call(&mut node, query, &argument, required), (Err(Error::ReplicatedQuery), 0));
                assert_eq!(
                    node.serve(query, &argument, &mut Caller { is_replicated: false, ..Caller::paying(0) }),
                    answer
                );
            }
        }
    }
}

#[test]
fn a_refusal_keeps_the_base_fee_unless_the_api_is_closed_to_the_request() {
    let (mut world, mut node) = (World::new(), node_with_mainnet_fees());
    let malformed = encode(GetUtxosRequest { network: NetworkInRequest::Regtest, address: "x".into(), filter: None });
    assert_eq!(call(&mut node, Method::GetUtxos, &malformed, u128::MAX), (Err(Error::MalformedAddress), 50_000_000));
    assert!(Method::GetUtxos.rejection(&Error::MalformedAddress).starts_with("get_utxos failed: MalformedAddress"));

    let refuse_all = |node: &mut Node, network, is_expected: fn(&Error) -> bool| {
        for (method, _, argument, ..) in reads(network) {
            let (answer, kept) = call(node, method, &argument, u128::MAX);
            assert!(answer.as_ref().is_err_and(is_expected) && kept == 0, "{method:?}: {answer:?}");
        }
        assert!(call(node, Method::GetBlockchainInfo, &[], 0).0.is_ok());
    };
    refuse_all(&mut node, NetworkInRequest::Mainnet, |error| matches!(error, Error::WrongNetwork { .. }));
    let ahead = world.extend(GENESIS, 3);
    node.take(complete(&world, &[], &ahead));
    refuse_all(&mut node, NetworkInRequest::Regtest, |error| matches!(error, Error::NotSynced { .. }));
    node.set_config(SetConfigRequest { api_access: Some(Flag::Disabled), ..Default::default() }).unwrap();
    refuse_all(&mut node, NetworkInRequest::Regtest, |error| *error == Error::ApiDisabled);
}

#[test]
fn sending_is_paid_by_the_byte_and_works_while_not_synced() {
    let (mut world, mut node) = (World::new(), node_with_mainnet_fees());
    let ahead = world.extend(GENESIS, 3);
    node.take(complete(&world, &[], &ahead));
    let tx = consensus::serialize(&payment(&[world.reward(ahead[0])], &[(0, 1)]));
    let mut send = |transaction: &[u8], attached| {
        let request = SendTransactionRequest { network: NetworkInRequest::regtest, transaction: transaction.to_vec() };
        call(&mut node, Method::SendTransaction, &encode(request), attached)
    };
    let (base, fee) = (5_000_000_000, 5_000_000_000 + 82 * 20_000_000);
    let forward = OutgoingTransaction { network: Network::Regtest, transaction: tx.clone().into() };
    assert_eq!(send(&tx, u128::MAX), (Ok(Answer::Forward(forward)), fee));
    assert_eq!(send(&tx, fee - 1), (Err(Error::TooFewCycles { received: fee - 1, required: fee }), 0));
    let malformed = |cause| (Err(Error::MalformedTransaction(cause)), base);
    assert_eq!(send(&[&tx[..], &[0]].concat(), u128::MAX), malformed(ParseError::TrailingBytes(1)));
    assert_eq!(send(&tx[..81], u128::MAX), malformed(ParseError::CutOff));
    let huge = consensus::serialize(&payment(&[world.reward(ahead[0])], &[(0, 1); 33_000]));
    assert!(matches!(send(&huge, u128::MAX), (Err(Error::TransactionTooLarge { .. }), kept) if kept == base));
}

#[test]
fn controllers_set_anything_and_the_watchdog_only_api_access() {
    let mut node = node_with_mainnet_fees();
    let close = || SetConfigRequest { api_access: Some(Flag::Disabled), ..Default::default() };
    let pause = || SetConfigRequest { syncing: Some(Flag::Disabled), ..close() };
    let set = |node: &mut Node, id, change| {
        node.serve(Method::SetConfig, &encode(change), &mut Caller { id, ..Caller::paying(0) }).err()
    };
    assert_eq!(set(&mut node, Principal::anonymous(), close()), Some(Error::Unauthorized));
    assert_eq!(set(&mut node, WATCHDOG, pause()), Some(Error::Unauthorized));
    let too_deep = SetConfigRequest { stability_threshold: Some(u128::MAX), ..close() };
    assert_eq!(
        set(&mut node, CONTROLLER, too_deep),
        Some(Error::StabilityThresholdTooLarge { given: u128::MAX, max: 50_000 })
    );
    assert_eq!(node.get_config().api_access, Flag::Enabled);

    assert_eq!(set(&mut node, WATCHDOG, close()), None);
    assert!(node.get_config().api_access == Flag::Disabled && node.request().is_some());
    assert_eq!(set(&mut node, CONTROLLER, SetConfigRequest { watchdog_canister: Some(None), ..pause() }), None);
    node.upgrade();
    assert_eq!((node.request(), node.get_config().watchdog_canister), (None, None));
    assert_eq!(set(&mut node, WATCHDOG, close()), Some(Error::Unauthorized));
}

#[test]
fn hostile_candid_is_refused_cheaply() {
    let mut node = node_with_mainnet_fees();
    let nested_options = [&b"DIDL\x01\x6e\x00\x01\x00"[..], &[1; 100_000], &[0]].concat();
    let endless_record = b"DIDL\x01\x6c\x01\x00\x00\x01\x00".to_vec();
    let billions_of_nulls = b"DIDL\x01\x6d\x7f\x01\x00\xff\xff\xff\xff\x0f".to_vec();
    for (method, _, sound, ..) in reads(NetworkInRequest::Regtest) {
        let trailing = [&sound[..], &[0]].concat();
        for argument in [&[][..], &trailing, &nested_options, &endless_record, &billions_of_nulls] {
            assert!(matches!(call(&mut node, method, argument, u128::MAX), (Err(Error::MalformedRequest(_)), 0)));
        }
        assert!(matches!(call(&mut node, method, &[0; 200_000], u128::MAX), (Err(Error::RequestTooLarge { .. }), 0)));
    }
}

#[test]
fn damaged_arguments_are_answered_or_refused_in_few_words() {
    let (mut node, mut rng) = (node_with_mainnet_fees(), fastrand::Rng::with_seed(1));
    let transaction = consensus::serialize(&payment(&[bitcoin::OutPoint::null()], &[(0, 1), (5, 1)]));
    let send = encode(SendTransactionRequest { network: NetworkInRequest::Regtest, transaction });
    let others = [(Method::SendTransaction, send.clone()), (Method::CheckTransactionQuery, send)];
    let (mut answered, mut refused) = (0, 0);
    for (method, sound) in reads(NetworkInRequest::Regtest).map(|read| (read.0, read.2)).into_iter().chain(others) {
        for _ in 0..1_000 {
            let mut argument = sound.clone();
            (0..rng.u8(1..3)).for_each(|_| argument[rng.usize(..sound.len())] = rng.u8(..));
            match node.serve(method, &argument, &mut Caller { is_replicated: false, ..Caller::paying(u128::MAX) }) {
                Ok(_) => answered += 1,
                Err(error) => refused += u32::from(method.rejection(&error).len() < 1_000),
            }
        }
    }
    assert!(answered > 100 && answered + refused == 9_000, "{answered} answered, {refused} refused");
}
