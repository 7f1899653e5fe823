//! A client that knows only DFINITY's wire types, calling from another subnet with mainnet's fees.

use bitcoin::{Amount, FeeRate, TxOut, consensus, hashes::Hash};
use ic_btc_interface::NetworkInRequest::{self, Regtest};
use ic_btc_interface::{
    CanisterArg, Config, Fees, Flag, GetBalanceRequest, GetBlockHeadersRequest, GetBlockHeadersResponse,
    GetCurrentFeePercentilesRequest, GetUtxosRequest, GetUtxosResponse, SendTransactionRequest, SetConfigRequest,
    UtxosFilterInRequest as Filter,
};
use mooring_devnet::candid::{self, Principal};
use mooring_devnet::pocket_ic::ErrorCode;
use mooring_devnet::{Devnet, Error, identity, throwaway_address};

use super::{assert_rejected, http_get, metric, module, proxy::Proxy};

const UTXOS: &str = "bitcoin_get_utxos";
const BALANCE: &str = "bitcoin_get_balance";
const PERCENTILES: &str = "bitcoin_get_current_fee_percentiles";
const HEADERS: &str = "bitcoin_get_block_headers";
const SEND: &str = "bitcoin_send_transaction";
const BALANCE_QUERY: &str = "bitcoin_get_balance_query";
const PLENTY: u128 = 100_000_000_000;

fn client(devnet: &Devnet) -> Result<Proxy<'_>, Error> {
    Proxy::install(devnet, devnet.bitcoin_canister().id(), &[UTXOS, BALANCE, PERCENTILES, HEADERS, SEND, BALANCE_QUERY])
}

fn balance_of(address: impl ToString) -> GetBalanceRequest {
    GetBalanceRequest { network: Regtest, address: address.to_string(), min_confirmations: None }
}

fn utxos_of(address: impl ToString) -> GetUtxosRequest {
    GetUtxosRequest { network: Regtest, address: address.to_string(), filter: None }
}

fn headers_from(start_height: u32) -> GetBlockHeadersRequest {
    GetBlockHeadersRequest { network: Regtest, start_height, end_height: None }
}

fn payment(devnet: &Devnet) -> Result<bitcoin::Transaction, Error> {
    let output = TxOut { value: Amount::from_sat(5_000), script_pubkey: throwaway_address().script_pubkey() };
    Ok(devnet.node().draft_chain(&[output], FeeRate::from_sat_per_kwu(500), 1)?.remove(0))
}

#[test]
fn every_method_answers_in_both_spellings() -> Result<(), Error> {
    type Spelling = (NetworkInRequest, fn(u32) -> Filter, fn(serde_bytes::ByteBuf) -> Filter);
    let (devnet, alice) = (Devnet::start()?, throwaway_address());
    let (node, client) = (devnet.node(), client(&devnet)?.attaching(PLENTY)?);
    let coin = TxOut { value: Amount::from_sat(1_000), script_pubkey: alice.script_pubkey() };
    node.pay_many(&vec![coin; 1_001], FeeRate::from_sat_per_kwu(500))?;
    let paid_in = devnet.mine(1)?[0];
    devnet.fund(&alice, Amount::ONE_BTC)?;
    let height = node.height()?;

    let spellings: [Spelling; 2] = [
        (Regtest, Filter::MinConfirmations, Filter::Page),
        (NetworkInRequest::regtest, Filter::min_confirmations, Filter::page),
    ];
    for (network, min_confirmations, page) in spellings {
        let get = |filter| {
            client.update::<GetUtxosResponse>(UTXOS, (GetUtxosRequest { network, filter, ..utxos_of(&alice) },))
        };
        let first = get(Some(min_confirmations(2)))?;
        assert_eq!((first.utxos.len(), first.tip_height), (1_000, height - 1));
        assert_eq!(first.tip_block_hash, paid_in.to_byte_array());
        let last = get(first.next_page.map(page))?;
        assert_eq!((last.utxos.len(), last.utxos[0].outpoint.vout, last.next_page), (1, 1_000, None));

        let balance: u64 = client.update(BALANCE, (GetBalanceRequest { network, ..balance_of(&alice) },))?;
        assert_eq!(balance, node.balance(&alice)?.to_sat());
        let rates: Vec<u64> = client.update(PERCENTILES, (GetCurrentFeePercentilesRequest { network },))?;
        assert_eq!(rates, [2_000; 101]);
        let headers: GetBlockHeadersResponse =
            client.update(HEADERS, (GetBlockHeadersRequest { network, ..headers_from(height) },))?;
        assert_eq!(headers.block_headers, [consensus::serialize(&node.block(node.tip()?)?.header)]);

        let tx = payment(&devnet)?;
        client.update::<()>(SEND, (SendTransactionRequest { network, transaction: consensus::serialize(&tx) },))?;
        assert_eq!(devnet.wait_for_transaction(tx.compute_txid())?, tx);
    }
    Ok(())
}

#[test]
fn a_call_pays_its_fee_a_refusal_pays_the_base_and_the_rest_comes_back() -> Result<(), Error> {
    fn encoded(request: impl candid::CandidType) -> Vec<u8> {
        candid::encode_one(request).unwrap()
    }
    let (devnet, fees, alice) = (Devnet::start()?, Fees::mainnet(), throwaway_address());
    let (proxy, canister) = (client(&devnet)?, devnet.bitcoin_canister());
    let call = |method, argument, cycles| {
        let before = canister.cycles();
        let result = proxy.attaching(cycles)?.update_raw(method, argument);
        // The Bitcoin subnet charges its canisters nothing.
        assert_eq!(canister.cycles() - before, proxy.paid()?, "{method}");
        Ok::<_, Error>((result, proxy.paid()?))
    };
    let send = |transaction| encoded(SendTransactionRequest { network: Regtest, transaction });
    let tx = consensus::serialize(&payment(&devnet)?);
    let send_fee = fees.send_transaction_base + fees.send_transaction_per_byte * tx.len() as u128;
    let percentiles = encoded(GetCurrentFeePercentilesRequest { network: Regtest });
    let exactly = |fee| fee..fee + 1;
    let metered = |base, maximum| base + 1..maximum;

    for (method, argument, required, fee) in [
        (
            UTXOS,
            encoded(utxos_of(&alice)),
            fees.get_utxos_maximum,
            metered(fees.get_utxos_base, fees.get_utxos_maximum),
        ),
        (
            HEADERS,
            encoded(headers_from(0)),
            fees.get_block_headers_maximum,
            metered(fees.get_block_headers_base, fees.get_block_headers_maximum),
        ),
        (BALANCE, encoded(balance_of(&alice)), fees.get_balance_maximum, exactly(fees.get_balance)),
        (PERCENTILES, percentiles, fees.get_current_fee_percentiles_maximum, exactly(fees.get_current_fee_percentiles)),
        (SEND, send(tx.clone()), send_fee, exactly(send_fee)),
    ] {
        let (result, paid) = call(method, argument.clone(), required - 1)?;
        assert_rejected(result, "TooFewCycles");
        assert_eq!(paid, 0, "{method}");
        for cycles in [required, PLENTY] {
            let (result, paid) = call(method, argument.clone(), cycles)?;
            assert!(result.is_ok() && fee.contains(&paid), "{method} took {paid}: {result:?}");
        }
    }

    let too_deep = GetBalanceRequest { min_confirmations: Some(145), ..balance_of(&alice) };
    let mainnet = GetBalanceRequest { network: NetworkInRequest::Mainnet, ..balance_of(&alice) };
    for (method, argument, cause, fee) in [
        (UTXOS, encoded(utxos_of("nonsense")), "get_utxos failed: MalformedAddress", fees.get_utxos_base),
        (BALANCE, encoded(too_deep), "get_balance failed: MinConfirmationsTooLarge", fees.get_balance),
        (HEADERS, encoded(headers_from(9_999)), "StartHeightDoesNotExist", fees.get_block_headers_base),
        (SEND, send([tx, vec![0]].concat()), "MalformedTransaction", fees.send_transaction_base),
        (BALANCE, encoded(mainnet), "WrongNetwork", 0),
        (BALANCE_QUERY, encoded(balance_of(&alice)), "ReplicatedQuery", 0),
    ] {
        let (result, paid) = call(method, argument, PLENTY)?;
        assert_rejected(result, cause);
        assert_eq!(paid, fee, "{cause}");
    }
    Ok(())
}

#[test]
fn the_watchdog_may_switch_the_api_and_nothing_else() -> Result<(), Error> {
    let (devnet, alice, watchdog) = (Devnet::start()?, throwaway_address(), identity("watchdog"));
    let canister = devnet.bitcoin_canister();
    let set = |caller, change: SetConfigRequest| canister.as_caller(caller).update::<()>("set_config", (change,));
    let access = |flag| SetConfigRequest { api_access: Some(flag), ..SetConfigRequest::default() };
    assert_rejected(set(watchdog, access(Flag::Disabled)), "Unauthorized");
    let appoint = SetConfigRequest { watchdog_canister: Some(Some(watchdog)), ..SetConfigRequest::default() };
    canister.upgrade(&module()?, (CanisterArg::Upgrade(Some(appoint)),))?;

    for stranger in [identity("mallory"), Principal::anonymous()] {
        assert_rejected(set(stranger, access(Flag::Disabled)), "Unauthorized");
        assert_rejected(canister.as_caller(stranger).update::<()>("continue_ingestion", ()), "Unauthorized");
    }
    let overreach = SetConfigRequest { stability_threshold: Some(1), ..access(Flag::Disabled) };
    assert_rejected(set(watchdog, overreach), "Unauthorized");
    let config: Config = canister.query("get_config", ())?;
    assert_eq!((config.api_access, config.stability_threshold), (Flag::Enabled, 144));

    set(watchdog, access(Flag::Disabled))?;
    devnet.fund(&alice, Amount::ONE_BTC)?;
    assert_rejected(devnet.balance(&alice), "ApiDisabled");
    assert_eq!(metric(canister, "api_access{flag=\"disabled\"}")?, 1);
    set(watchdog, access(Flag::Enabled))?;
    assert_eq!(devnet.balance(&alice)?, Amount::ONE_BTC);
    Ok(())
}

#[test]
fn metrics_follow_the_chain() -> Result<(), Error> {
    let devnet = Devnet::builder().stability_threshold(6).start()?;
    devnet.fund(throwaway_address(), Amount::ONE_BTC)?;
    let (canister, height) = (devnet.bitcoin_canister(), u64::from(devnet.node().height()?));
    let set: serde_json::Value = devnet.node().call("gettxoutsetinfo", serde_json::json!(["none"]))?;
    assert_eq!(metric(canister, "main_chain_height")?, height);
    assert_eq!(metric(canister, "stable_height")?, height - 5);
    assert_eq!(metric(canister, "utxos_length")?, set["txouts"]);
    assert_eq!((metric(canister, "is_synced")?, metric(canister, "source_faults")?), (1, 0));
    assert_eq!((http_get(canister, "/metrics")?.status_code, http_get(canister, "/")?.status_code), (200, 404));
    Ok(())
}

/// Only the Wasm module shows whether these overflow its stack or its instruction limit.
#[test]
fn oversized_or_deeply_nested_candid_is_rejected_without_a_trap() -> Result<(), Error> {
    // A value of `type T = opt T` or `type T = vec T`, nested as deeply as its bytes allow.
    let nested = |kind: u8, depth| [b"DIDL\x01", &[kind, 0, 1, 0][..], &vec![1; depth], &[0]].concat();
    let arguments = [
        nested(0x6e, 900),
        nested(0x6e, 120_000),
        nested(0x6d, 120_000),
        nested(0x6e, 1_900_000),
        b"DIDL\x01\x6d\x7f\x01\x00\xff\xff\xff\xff\xff\xff\xff\x7f".to_vec(),
        b"DIDL\x01\x6c\x01\x00\x00\x01\x00".to_vec(),
        b"DIDL\xff\xff\xff\xff\x0f".to_vec(),
        vec![0; 2_000_001],
        vec![],
    ];
    let devnet = Devnet::start()?;
    let canister = devnet.bitcoin_canister();
    let assert_refused = |result: Result<Vec<u8>, Error>, case: String| match result {
        Err(Error::Rejected { reject, .. }) => {
            let text = reject.reject_message;
            assert_eq!(reject.error_code, ErrorCode::CanisterRejectedMessage, "{case}: {text}");
            assert!(text.contains("MalformedRequest") || text.contains("RequestTooLarge"), "{case}: {text}");
        }
        other => panic!("{case}: {other:?}"),
    };
    for (index, argument) in arguments.iter().enumerate() {
        for method in [UTXOS, SEND, "set_config"] {
            assert_refused(canister.update_raw(method, argument.clone()), format!("{method}, argument {index}"));
        }
        for method in [BALANCE_QUERY, "http_request"] {
            assert_refused(canister.query_raw(method, argument.clone()), format!("{method}, argument {index}"));
        }
    }
    // The decoder has to walk an extra argument to its end, or to its limit.
    let with_extra = |depth| {
        // An empty record, which changes no setting, and then a value of `type T = opt T`.
        let argument = [&b"DIDL\x02\x6c\x00\x6e\x01\x02\x00\x01"[..], &vec![1; depth], &[0]].concat();
        canister.update_raw("set_config", argument)
    };
    with_extra(10)?;
    assert_refused(with_extra(120_000), "an extra argument".into());
    assert_eq!(canister.logs()?, [""; 0]);
    Ok(())
}
