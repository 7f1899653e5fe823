//! Bad input to the Bitcoin canister's Wasm module. Only there can a stack overflow or a wrong entry point show.

use ic_btc_interface::{
    CanisterArg, Config, GetCurrentFeePercentilesRequest, InitConfig, NetworkInRequest, SetConfigRequest,
};
use mooring_devnet::candid::{encode_args, encode_one};
use mooring_devnet::{Devnet, Error, Module};

const PERCENTILES: &str = "bitcoin_get_current_fee_percentiles_query";

fn request() -> Vec<u8> {
    encode_one(GetCurrentFeePercentilesRequest { network: NetworkInRequest::regtest }).unwrap()
}

/// A sound request with a second argument, whose type is number 2 in the table and so can refer to itself.
fn with_extra_argument(of_type: &[u8], value: &[u8]) -> Vec<u8> {
    let request = request();
    let (types, [1, 0, network]) = request[b"DIDL\x02".len()..].split_last_chunk().unwrap() else { unreachable!() };
    [b"DIDL\x03", types, of_type, &[2, 0, 2, *network], value].concat()
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, start: &str) {
    let error = result.unwrap_err();
    assert!(error.reject_message().is_some_and(|text| text.starts_with(start)), "{error}");
}

#[test]
fn nested_candid_and_forbidden_calls_are_rejected_without_a_trap() -> Result<(), Error> {
    const OPTION: &[u8] = b"\x6e\x02";
    let devnet = Devnet::start()?;
    let canister = devnet.bitcoin_canister();
    canister.query_raw(PERCENTILES, with_extra_argument(OPTION, &[1, 1, 0]))?;
    let endless: [(&[u8], &[u8]); 5] = [
        (OPTION, &[1; 100_000]),
        (b"\x6d\x02", &[1; 100_000]),
        (b"\x6b\x02\x00\x02\x01\x7f", &[0; 100_000]),
        (b"\x6c\x01\x00\x02", &[]),
        (b"\x6d\x7f", b"\xff\xff\xff\xff\x0f"),
    ];
    for (of_type, value) in endless {
        let result = canister.query_raw(PERCENTILES, with_extra_argument(of_type, value));
        assert_refused(result, "get_current_fee_percentiles failed: MalformedRequest");
    }
    assert_refused(canister.update_raw("bitcoin_get_utxos", vec![0; 1_500_000]), "get_utxos failed: RequestTooLarge");
    assert_refused(canister.update_raw(PERCENTILES, request()), "get_current_fee_percentiles failed: ReplicatedQuery");
    assert_refused(canister.update::<()>("continue_ingestion", ()), "continue_ingestion failed: Unauthorized");
    Ok(())
}

#[test]
fn an_upgrade_takes_each_form_of_its_argument_and_refuses_any_other() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let (canister, module) = (devnet.bitcoin_canister(), Module::bundled("mooring-bitcoin-canister")?);
    let threshold = || canister.query::<Config>("get_config", ()).map(|config| config.stability_threshold);
    let set = |to| CanisterArg::Upgrade(Some(SetConfigRequest { stability_threshold: Some(to), ..Default::default() }));
    let accepted = [
        (encode_one(set(7)), 7),
        (encode_one(Some(set(8))), 8),
        (encode_one(CanisterArg::Upgrade(None)), 8),
        (encode_one(None::<CanisterArg>), 8),
        (encode_args(()), 8),
        (Ok(vec![]), 8),
    ];
    for (argument, expected) in accepted {
        canister.upgrade_raw(&module, argument.unwrap())?;
        assert_eq!(threshold()?, expected);
    }
    let refused = [
        (encode_one(CanisterArg::Init(InitConfig::default())), "to upgrade, pass"),
        (encode_one(set(1_000_000)), "StabilityThresholdTooLarge"),
        (encode_one(SetConfigRequest::default()), "MalformedRequest"),
    ];
    for (argument, reason) in refused {
        let error = canister.upgrade_raw(&module, argument.unwrap()).unwrap_err();
        assert!(error.to_string().contains(reason), "{error}");
    }
    devnet.mine(1)?;
    assert_eq!(threshold()?, 8);
    Ok(())
}
