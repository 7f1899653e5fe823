//! The canister's methods. Each says who may call it.

use std::cell::Cell;

use candid::Principal;
use candid::utils::ArgumentDecoder;
use ic_cdk::api::{self, msg_caller};
use ic_cdk::{init, inspect_message, post_upgrade, query, update};
use mooring_sdk::{Account, Allowance, Config, Event, small_arguments_only, stable_memory, wallet};

use crate::deal::Role::{self, Arbiter, Buyer, Seller};
use crate::deal::{Deal, NANOS, Vault, require};
use crate::store;
use crate::types::*;

thread_local! {
    // Set by each install and upgrade.
    static CONFIRMATIONS: Cell<u32> = const { Cell::new(0) };
    static MAX_OPEN_DEALS: Cell<u32> = const { Cell::new(0) };
}

#[init]
fn init(settings: Init) {
    CONFIRMATIONS.set(settings.confirmations.unwrap_or(6));
    MAX_OPEN_DEALS.set(settings.max_open_deals.unwrap_or(500));
    let config = Config::new(settings.network, settings.key_name).confirmations(CONFIRMATIONS.get());
    let config = config.watch_budget(2 * MAX_OPEN_DEALS.get().max(500)).page_limit(settings.page_limit.unwrap_or(200));
    mooring_sdk::start(config.on_event(on_event), stable_memory(0));
}

#[post_upgrade]
fn post_upgrade(settings: Init) {
    init(settings);
    // Traps, and so refuses the upgrade, if this module cannot read the deals.
    store::get(store::last_id());
}

/// The canister pays for each message from a user, so it admits only those that will be paid for: not one that would
/// trap, nor a query made as an update. Calls from canisters skip this, so each method checks its caller as well.
#[inspect_message]
fn inspect_message() {
    small_arguments_only().unwrap_or_else(|refusal| api::trap(refusal));
    let (caller, argument) = (msg_caller(), api::msg_arg_data());
    if !is_controller() && !wallet().is_allowed(caller) {
        let method = api::msg_method_name();
        let deal = match method.as_str() {
            "open" => {
                decode::<(Terms,)>(argument);
                None
            }
            "rule" => store::get(decode::<(u64, u64)>(argument).0),
            "verify" | "release" | "refund" | "dispute" | "extend" => store::get(decode::<(u64,)>(argument).0),
            _ => api::trap("the caller is not on the owner's list, and may not make this an update call"),
        };
        let kept = if method == "verify" { CALLS_KEPT_FOR_DECIDING } else { 0 };
        if !deal.is_some_and(|mut deal| deal.take_call(caller, kept)) && wallet().credit(caller) < CYCLES_PER_CALL {
            api::trap("the caller is not on the owner's list, and has no credit and no prepaid call for this deal");
        }
    }
    api::accept_message();
}

/// Traps wherever a method's own decoding would.
fn decode<T: for<'a> ArgumentDecoder<'a>>(argument: Vec<u8>) -> T {
    candid::utils::decode_args_with_skipping_quota::<10_000, T>(argument)
}

/// Controllers: puts `user` on the list of those whose deals the canister pays for, or takes them off it.
#[update(guard = "small_arguments_only")]
async fn allow(user: Principal, allowed: bool) -> Result<()> {
    only_if(is_controller())?;
    wallet().ready().await?;
    wallet().disallow(user);
    Ok(if allowed { wallet().allow(user) } else { Ok(()) }?)
}

/// Any canister: credits `user` with the cycles attached, and returns their credit.
#[update(guard = "small_arguments_only")]
fn prepay(user: Principal) -> Result<u128> {
    Ok(mooring_sdk::accept_prepayment(user)?)
}

/// Those on the list or with credit: opens a deal, with the caller as its buyer.
#[update(guard = "small_arguments_only")]
fn open(terms: Terms) -> Result<Status> {
    pay_for_call(None, 0)?;
    let mut deal = Deal::new(store::last_id() + 1, msg_caller(), terms, api::time())?;
    let vault = deal.vault()?;
    start_watching(&vault.account, true, deal.terms.deadline - now() + deal.terms.dispute_period + LATE_PERIOD)?;
    save(&mut deal, &vault);
    Ok(deal.status(&vault))
}

/// The three parties: the deal, on one replica's word.
#[query(guard = "small_arguments_only")]
fn deal(id: u64) -> Result<Status> {
    let deal = store::get(id).ok_or(Error::NoSuchDeal)?;
    only_if(deal.role_of(msg_caller()).is_some())?;
    // A canister's call would be at the owner's cost, since a query can charge nothing. Others use `verify`.
    only_if(!api::in_replicated_execution() || wallet().is_allowed(msg_caller()))?;
    let vault = deal.vault()?;
    Ok(deal.status(&vault))
}

/// The three parties: the deal, on the whole subnet's word. Call this before you rely on it.
#[update(guard = "small_arguments_only")]
fn verify(id: u64) -> Result<Status> {
    change_keeping(CALLS_KEPT_FOR_DECIDING, id, &[Buyer, Seller, Arbiter], |_, _| Ok(()))
}

/// The buyer: gives the seller the price, also during a dispute.
#[update(guard = "small_arguments_only")]
fn release(id: u64) -> Result<Status> {
    change(id, &[Buyer], |deal, vault| {
        in_state(deal, !matches!(deal.state, State::Decided { .. }))?;
        funded(deal, vault)?;
        deal.decide(Decision::Release, deal.terms.price, now());
        Ok(())
    })
}

/// The seller: gives the buyer everything, also during a dispute.
#[update(guard = "small_arguments_only")]
fn refund(id: u64) -> Result<Status> {
    change(id, &[Seller], |deal, _| {
        in_state(deal, !matches!(deal.state, State::Decided { .. }))?;
        deal.decide(Decision::Refund, 0, now());
        Ok(())
    })
}

/// The buyer or the seller: hands a funded deal to the arbiter, which lifts the deadline.
#[update(guard = "small_arguments_only")]
fn dispute(id: u64) -> Result<Status> {
    change(id, &[Buyer, Seller], |deal, vault| {
        in_state(deal, deal.state == State::Open)?;
        funded(deal, vault)?;
        deal.state = State::Disputed { until: now() + deal.terms.dispute_period };
        Ok(())
    })
}

/// The arbiter: ends a dispute by giving the seller so much of the price, and the buyer the rest.
#[update(guard = "small_arguments_only")]
fn rule(id: u64, to_seller: u64) -> Result<Status> {
    change(id, &[Arbiter], |deal, _| {
        in_state(deal, matches!(deal.state, State::Disputed { .. }))?;
        require(to_seller <= deal.terms.price, "the seller's part may be at most the price")?;
        deal.decide(Decision::Ruling, to_seller, now());
        Ok(())
    })
}

/// The buyer or the seller, on the list or with credit: buys a decided deal another week, and its calls and payouts anew.
#[update(guard = "small_arguments_only")]
fn extend(id: u64) -> Result<Status> {
    change(id, &[Buyer, Seller], |deal, vault| {
        in_state(deal, matches!(deal.state, State::Decided { .. }))?;
        start_watching(&vault.account, deal.watch_until.is_none(), LATE_PERIOD)?;
        (deal.watch_until, deal.payouts_left) = (Some(now() + LATE_PERIOD), PREPAID_PAYOUTS);
        deal.calls_left = [PREPAID_CALLS; 3];
        Ok(())
    })
}

/// Whatever happened to a deal, the answer is to see what is due. Its alarm makes one look do for many events.
fn on_event(event: Event) {
    let look_soon = |name| wallet().set_alarm(name, 0).expect("the wallet has an event handler");
    match event {
        Event::Deposit(coin) | Event::DepositRestored(coin) if coin.amount.to_sat() >= MIN_COIN => look_soon(coin.name),
        Event::Payment { name, .. } => look_soon(name),
        Event::Alarm { name } => {
            let mut deal = Deal::id_in(&name).and_then(store::get).expect("each alarm is a deal's");
            let vault = deal.vault().expect("its vault was made when it was opened");
            save(&mut deal, &vault);
        }
        _ => {}
    }
}

fn change(id: u64, who: &[Role], how: impl Fn(&mut Deal, &Vault) -> Result<()>) -> Result<Status> {
    change_keeping(0, id, who, how)
}

/// The only way to change a deal: `who` may, timeouts come first, and a refusal stores none of it.
fn change_keeping(calls: u32, id: u64, who: &[Role], how: impl Fn(&mut Deal, &Vault) -> Result<()>) -> Result<Status> {
    let paid = pay_for_call(store::get(id), calls);
    let mut deal = store::get(id).ok_or(Error::NoSuchDeal)?;
    only_if(deal.role_of(msg_caller()).is_some_and(|role| who.contains(&role)))?;
    paid?;
    let vault = deal.vault()?;
    deal.expire(&vault, now());
    how(&mut deal, &vault)?;
    save(&mut deal, &vault);
    Ok(deal.status(&vault))
}

fn save(deal: &mut Deal, vault: &Vault) {
    // A trap here would hold up the events of all deals. This one's alarm tries again.
    if let Err(error) = deal.advance(vault, now()) {
        ic_cdk::println!("deal {}: {error:?}", deal.id);
    }
    store::put(deal);
}

/// Out of the deal's prepaid calls, or else the caller's credit. With neither, nothing costly may follow.
fn pay_for_call(mut deal: Option<Deal>, kept: u32) -> Result<()> {
    match deal.take_if(|deal| deal.take_call(msg_caller(), kept)) {
        Some(deal) => store::put(&deal),
        None if is_controller() => {}
        None => wallet().charge(msg_caller(), CYCLES_PER_CALL)?,
    }
    Ok(())
}

/// Charges the caller for watching so many seconds, for the payouts and for the parties' calls. The SDK then holds the
/// deal to what was paid, whatever anyone sends to its address.
fn start_watching(account: &Account, takes_a_place: bool, seconds: u64) -> Result<()> {
    if takes_a_place && store::watched_deals() >= u64::from(MAX_OPEN_DEALS.get()) {
        return Err(Error::TooManyDeals(MAX_OPEN_DEALS.get()));
    }
    // Four times over, which bumps and sends the first one for a week if no miner takes it.
    let payouts = 4 * u128::from(PREPAID_PAYOUTS) * account.cycles_for(MAX_COINS as u32, 2)?;
    let calls = 3 * u128::from(PREPAID_CALLS) * CYCLES_PER_CALL;
    let days = u128::from(seconds.div_ceil(DAY));
    // Reads may run two days ahead of their pace.
    let allowance = payouts + (days + 2) * READS_PER_DAY;
    wallet().charge(msg_caller(), allowance + calls + days * ALARMS_PER_DAY)?;
    // What is left from before raises the pace, so that extending again gets even a flooded address read.
    let pace = READS_PER_DAY + account.allowance().unwrap_or(0) / (days + 2);
    account.add_allowance(Allowance::new(allowance).reads_per_day(pace));
    Ok(account.watch(CONFIRMATIONS.get())?)
}

fn is_controller() -> bool {
    mooring_sdk::controllers_only().is_ok()
}

fn only_if(allowed: bool) -> Result<()> {
    if allowed { Ok(()) } else { Err(Error::NotAllowed) }
}

fn in_state(deal: &Deal, fits: bool) -> Result<()> {
    if fits { Ok(()) } else { Err(Error::WrongState(deal.state)) }
}

fn funded(deal: &Deal, vault: &Vault) -> Result<()> {
    if deal.is_funded(vault) { Ok(()) } else { Err(Error::NotFunded) }
}

fn now() -> u64 {
    api::time() / NANOS
}

ic_cdk::export_candid!();

#[test]
fn the_did_file_matches_the_code() {
    use candid_parser::utils::{CandidSource::Text, service_equal};
    service_equal(Text(&__export_service()), Text(include_str!("../escrow.did"))).unwrap();
}
