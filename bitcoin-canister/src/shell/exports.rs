use crate::Method;

macro_rules! export {
    ($($name:literal => $body:expr;)+) => {$(
        const _: () = {
            #[cfg_attr(target_arch = "wasm32", unsafe(export_name = $name))]
            #[allow(dead_code, reason = "other targets compile the shell only to check it")]
            extern "C" fn entry_point() {
                $body
            }
        };
    )+};
}

export! {
    "canister_init" => super::init();
    "canister_post_upgrade" => super::post_upgrade();
    "canister_global_timer" => super::syncing::on_timer();
    "canister_update continue_ingestion" => super::syncing::continue_ingestion();
    "canister_update bitcoin_get_utxos" => super::serve(Method::GetUtxos);
    "canister_query bitcoin_get_utxos_query" => super::serve(Method::GetUtxosQuery);
    "canister_update bitcoin_get_utxos_batch" => super::serve(Method::GetUtxosBatch);
    "canister_query bitcoin_get_utxos_batch_query" => super::serve(Method::GetUtxosBatchQuery);
    "canister_update bitcoin_get_balance" => super::serve(Method::GetBalance);
    "canister_query bitcoin_get_balance_query" => super::serve(Method::GetBalanceQuery);
    "canister_update bitcoin_get_balance_batch" => super::serve(Method::GetBalanceBatch);
    "canister_query bitcoin_get_balance_batch_query" => super::serve(Method::GetBalanceBatchQuery);
    "canister_update bitcoin_get_current_fee_percentiles" => super::serve(Method::GetCurrentFeePercentiles);
    "canister_query bitcoin_get_current_fee_percentiles_query" => super::serve(Method::GetCurrentFeePercentilesQuery);
    "canister_update bitcoin_get_transaction_status" => super::serve(Method::GetTransactionStatus);
    "canister_query bitcoin_get_transaction_status_query" => super::serve(Method::GetTransactionStatusQuery);
    "canister_update bitcoin_get_block_headers" => super::serve(Method::GetBlockHeaders);
    "canister_update bitcoin_send_transaction" => super::serve(Method::SendTransaction);
    "canister_query bitcoin_check_transaction_query" => super::serve(Method::CheckTransactionQuery);
    "canister_query get_blockchain_info" => super::serve(Method::GetBlockchainInfo);
    "canister_query get_config" => super::serve(Method::GetConfig);
    "canister_update set_config" => super::serve(Method::SetConfig);
    "canister_query http_request" => super::serve(Method::HttpRequest);
}
