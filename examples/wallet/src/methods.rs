//! The canister's methods. Each says who may call it.

use candid::Principal;
use ic_cdk::{init, post_upgrade, query, update};

use mooring_sdk::{Account, Amount, Config, FeeRate, Policy, Spend, wallet};

use crate::types::*;

const COINS_PER_PAGE: usize = 1_000;
const PAYMENTS_PER_PAGE: usize = 50;

#[init]
fn init(settings: Init) {
    let mut config = Config::new(settings.network, settings.key_name);
    if let Some(confirmations) = settings.confirmations {
        config = config.confirmations(confirmations);
    }
    if let Some(pages) = settings.page_limit {
        config = config.page_limit(pages);
    }
    if settings.reads_per_day.is_some() {
        config = config.reads_per_day(settings.reads_per_day);
    }
    // The SDK holds all of this canister's state. The other memories are free for whatever you add.
    mooring_sdk::start(config, mooring_sdk::stable_memory(0));
}

#[post_upgrade]
fn post_upgrade(settings: Init) {
    init(settings);
}

/// Controllers: lets `user` use the wallet.
#[update(guard = "small_unless_user")]
async fn allow(user: Principal) -> Result<()> {
    mooring_sdk::controllers_only().map_err(|_| Error::NotController)?;
    wallet().ready().await?;
    Ok(wallet().allow(user)?)
}

/// Controllers: shuts `user` out until they are allowed again. Their coins stay, and their payments go on.
#[update(guard = "small_unless_user")]
fn disallow(user: Principal) -> Result<()> {
    mooring_sdk::controllers_only().map_err(|_| Error::NotController)?;
    wallet().disallow(user);
    Ok(())
}

/// Users: one of the caller's addresses.
#[query(guard = "small_unless_user")]
fn address(kind: Kind) -> Result<String> {
    Ok(account(kind)?.address().to_string())
}

/// Users: that address's descriptor, for watching it from `bitcoind`.
#[query(guard = "small_unless_user")]
fn descriptor(kind: Kind) -> Result<String> {
    Ok(account(kind)?.descriptor())
}

/// Users: the balance of one address, read from the chain now.
#[update(guard = "small_unless_user")]
async fn balance(kind: Kind) -> Result<Balance> {
    Ok(account(kind)?.balance().await?)
}

/// Users: the coins of one address as of its last balance, after the first `skip`.
#[query(guard = "small_unless_user")]
fn coins(kind: Kind, skip: u32) -> Result<Coins> {
    let all = account(kind)?.last_coins();
    Ok(Coins { count: all.len() as u32, coins: all.into_iter().skip(skip as usize).take(COINS_PER_PAGE).collect() })
}

/// Users: the fee and cycles that a transfer would cost.
#[update(guard = "small_unless_user")]
async fn quote(transfer: Transfer) -> Result<Quote> {
    Ok(account(transfer.from)?.quote(spend(transfer)).await?)
}

/// Users: pays once for each `key`. If the outcome of a call is unknown, repeat it.
#[update(guard = "small_unless_user")]
async fn send(key: String, transfer: Transfer) -> Result<Payment> {
    Ok(account(transfer.from)?.pay(&key, spend(transfer)).await?)
}

/// Users: sends all that one address can spend, less the fee, once for each `key`.
#[update(guard = "small_unless_user")]
async fn sweep(key: String, from: Kind, to: String, fee_rate: Option<u64>) -> Result<Payment> {
    Ok(account(from)?.pay(&key, at_rate(Spend::sweep(to), fee_rate)).await?)
}

/// Users: merges the smallest coins of one address, for when a payment would be too large.
#[update(guard = "small_unless_user")]
async fn consolidate(key: String, from: Kind, fee_rate: Option<u64>) -> Result<Payment> {
    Ok(account(from)?.pay(&key, at_rate(Spend::consolidate(), fee_rate)).await?)
}

/// Users: raises the fee of an unmined payment.
#[update(guard = "small_unless_user")]
async fn bump(key: String, from: Kind, fee_rate: Option<u64>) -> Result<Payment> {
    Ok(account(from)?.bump(&key, fee_rate.map(rate)).await?)
}

/// Users: tries to take back an unmined payment.
#[update(guard = "small_unless_user")]
async fn cancel(key: String, from: Kind) -> Result<Payment> {
    Ok(account(from)?.cancel(&key).await?)
}

/// Users: one of the caller's payments.
#[query(guard = "small_unless_user")]
fn payment(key: String) -> Result<Payment> {
    Ok(any_account()?.payment(&key)?)
}

/// Users: the caller's payments from all three addresses, newest first.
#[query(guard = "small_unless_user")]
fn history(cursor: Option<u64>) -> Result<History> {
    Ok(any_account()?.history(cursor, PAYMENTS_PER_PAGE))
}

/// Users: proves with BIP322 that the caller holds one of their addresses.
#[update(guard = "small_unless_user")]
async fn sign_message(kind: Kind, message: String) -> Result<String> {
    Ok(account(kind)?.sign_message(message).await?)
}

/// Keeps the canister from paying to decode megabytes before it refuses a stranger.
fn small_unless_user() -> Result<(), String> {
    if wallet().is_allowed(ic_cdk::api::msg_caller()) { Ok(()) } else { mooring_sdk::small_arguments_only() }
}

/// The only way to an account, and so the one check that guards every user's method.
fn account(kind: Kind) -> Result<Account> {
    let caller = ic_cdk::api::msg_caller();
    if !wallet().is_allowed(caller) {
        return Err(Error::NotAllowed);
    }
    let policy = match kind {
        Kind::P2pkh => Policy::P2pkh,
        Kind::P2wpkh => Policy::P2wpkh,
        Kind::P2tr => Policy::P2tr,
    };
    Ok(wallet().account(caller, policy)?)
}

/// A caller's three accounts have one name, and so one history.
fn any_account() -> Result<Account> {
    account(Kind::P2wpkh)
}

fn spend(transfer: Transfer) -> Spend {
    let recipients = transfer.to.into_iter().map(|to| (to.address, Amount::from_sat(to.amount)));
    at_rate(Spend::to_many(recipients), transfer.fee_rate)
}

fn at_rate(spend: Spend, fee_rate: Option<u64>) -> Spend {
    fee_rate.map(rate).into_iter().fold(spend, Spend::fee_rate)
}

fn rate(millisats_per_vbyte: u64) -> FeeRate {
    FeeRate::from_sat_per_kwu(millisats_per_vbyte.div_ceil(4))
}

mooring_sdk::refuse_strangers!();
ic_cdk::export_candid!();

#[test]
fn the_did_file_matches_the_code() {
    use candid_parser::utils::{CandidSource::Text, service_equal};
    service_equal(Text(&__export_service()), Text(include_str!("../wallet.did"))).unwrap();
}
