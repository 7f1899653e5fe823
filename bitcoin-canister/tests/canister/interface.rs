//! `bitcoin_canister.did` against the code.

use std::collections::BTreeSet;

use candid::CandidType;
use candid::types::subtype::{Gamma, equal};
use candid::types::{FuncMode, Type, TypeInner};
use candid_parser::utils::CandidSource;
use ic_btc_interface::*;
use mooring_bitcoin_canister::types::*;

const INTERFACE: &str = include_str!("../../bitcoin_canister.did");

macro_rules! methods {
    ($($($name:ident)|+: ($($argument:ty)?) -> ($($result:ty)?);)+) => {
        [$((&[$(stringify!($name)),+][..], vec![$(<$argument>::ty())?], vec![$(<$result>::ty())?])),+]
    };
}

#[test]
fn the_did_file_has_the_types_and_the_exports_of_the_code() {
    let (env, service) = CandidSource::Text(INTERFACE).load().unwrap();
    let service = service.unwrap();
    let assert_equal = |name: &str, declared: &[Type], real: &[Type]| {
        assert_eq!(declared.len(), real.len(), "{name}");
        for (declared, real) in declared.iter().zip(real) {
            equal(&mut Gamma::new(), &env, declared, real).unwrap_or_else(|error| panic!("{name}: {error:?}"));
        }
    };
    let TypeInner::Class(init, _) = service.as_ref() else { panic!("the service takes an argument") };
    assert_equal("init", init, &[CanisterArg::ty()]);

    let methods = methods! {
        bitcoin_get_utxos | bitcoin_get_utxos_query: (GetUtxosRequest) -> (GetUtxosResponse);
        bitcoin_get_utxos_batch | bitcoin_get_utxos_batch_query: (GetUtxosBatchRequest) -> (GetUtxosBatchResponse);
        bitcoin_get_balance | bitcoin_get_balance_query: (GetBalanceRequest) -> (u64);
        bitcoin_get_balance_batch | bitcoin_get_balance_batch_query: (GetBalanceBatchRequest) -> (GetBalanceBatchResponse);
        bitcoin_get_current_fee_percentiles | bitcoin_get_current_fee_percentiles_query:
            (GetCurrentFeePercentilesRequest) -> (Vec<u64>);
        bitcoin_get_transaction_status | bitcoin_get_transaction_status_query:
            (GetTransactionStatusRequest) -> (GetTransactionStatusResponse);
        bitcoin_get_block_headers: (GetBlockHeadersRequest) -> (GetBlockHeadersResponse);
        bitcoin_send_transaction: (SendTransactionRequest) -> ();
        bitcoin_check_transaction_query: (SendTransactionRequest) -> (CheckTransactionResponse);
        get_blockchain_info: () -> (BlockchainInfo);
        get_config: () -> (Config);
        set_config: (SetConfigRequest) -> ();
        http_request: (HttpRequest) -> (HttpResponse);
        continue_ingestion: () -> ();
    };
    let mut declared = BTreeSet::new();
    for (names, arguments, results) in methods {
        for name in names {
            let method = env.get_method(&service, name).unwrap();
            assert_equal(name, &method.args, &arguments);
            assert_equal(name, &method.rets, &results);
            declared.insert(format!(
                "canister_{} {name}",
                if method.modes == [FuncMode::Query] { "query" } else { "update" }
            ));
        }
    }
    assert_eq!(env.as_service(&service).unwrap().len(), declared.len());
    let exports = include_str!("../../src/shell/exports.rs").split('"');
    assert_eq!(
        exports
            .filter(|text| text.starts_with("canister_") && text.contains(' '))
            .map(String::from)
            .collect::<BTreeSet<_>>(),
        declared
    );
}
