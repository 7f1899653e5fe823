//! A Bitcoin wallet for the canister's controllers: an address, a balance and a safe send.

use ic_cdk::{init, post_upgrade, query, update};
use mooring_sdk::{Amount, Balance, Config, Network, Payment, Policy, Result, Spend, controllers_only, wallet};

#[init]
fn init(network: Network, key_name: String) {
    mooring_sdk::start(Config::new(network, key_name), mooring_sdk::stable_memory(0));
}

#[post_upgrade]
fn post_upgrade(network: Network, key_name: String) {
    init(network, key_name);
}

/// Anyone may ask where to send bitcoin.
#[query]
fn address() -> Result<String> {
    Ok(wallet().account("main", Policy::P2tr)?.address().to_string())
}

#[update(guard = "controllers_only")]
async fn balance() -> Result<Balance> {
    wallet().account("main", Policy::P2tr)?.balance().await
}

/// Pays once for each `key`. Calling again with the same key reports how that payment stands.
#[update(guard = "controllers_only")]
async fn send(key: String, to: String, satoshis: u64) -> Result<Payment> {
    wallet().account("main", Policy::P2tr)?.pay(&key, Spend::to(to, Amount::from_sat(satoshis))).await
}

mooring_sdk::refuse_strangers!();
ic_cdk::export_candid!();
