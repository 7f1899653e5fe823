//! The canister's methods. Each says who may call it.

use std::cell::Cell;

use candid::Principal;
use ic_cdk::api::{self, msg_caller};
use ic_cdk::{init, inspect_message, post_upgrade, query, update};
use mooring_sdk::{Account, Amount, Config, Spend, stable_memory, wallet};

use crate::plan::{MIN_COIN, Plan};
use crate::runs::{self, NANOS};
use crate::types::*;

thread_local! {
    // Set by each install and upgrade.
    static EMPLOYER: Cell<Option<Principal>> = const { Cell::new(None) };
}

#[init]
fn init(settings: Init) {
    if settings.employer == Principal::anonymous() {
        api::trap("the employer may not be the anonymous principal, which anyone can use");
    }
    EMPLOYER.set(Some(settings.employer));
    let config = Config::new(settings.network, settings.key_name).confirmations(settings.confirmations.unwrap_or(6));
    let mut config = config.page_limit(settings.page_limit.unwrap_or(200));
    if settings.reads_per_day.is_some() {
        config = config.reads_per_day(settings.reads_per_day);
    }
    mooring_sdk::start(config.on_event(|_| advance()), stable_memory(0));
}

#[post_upgrade]
fn post_upgrade(settings: Init) {
    init(settings);
    // Traps, and so refuses the upgrade, if this module cannot read the records.
    Plan::of(runs::progress().next_period);
}

/// Turns strangers away before the canister pays for their messages. Calls from canisters skip this, and one replica
/// could too, so each method checks its caller as well.
#[inspect_message]
fn inspect_message() {
    if !is_employer() {
        api::trap("only the employer may make update calls");
    }
    api::accept_message();
}

/// The employer: the treasury's address, the roster and the schedule.
#[update(guard = "small_unless_employer")]
async fn status() -> Result<Status> {
    let treasury = employers_treasury().await?;
    let Plan { first_period: periods_due, schedule, roster } = Plan::upcoming(now());
    let (paused, next_run) = (runs::progress().paused, runs::next_run(&treasury));
    Ok(Status { treasury: treasury.address().to_string(), paused, schedule, roster, periods_due, next_run })
}

/// The employer: removes some employees and adds or replaces others, from the next payday on.
#[update(guard = "small_unless_employer")]
async fn edit_roster(set: Vec<Employee>, remove: Vec<Principal>) -> Result<()> {
    employers_treasury().await?;
    Plan::upcoming(now()).with_roster(set, remove, wallet().network())?.save();
    Ok(())
}

/// The employer: sets the paydays to come. Those that have come stay owed.
#[update(guard = "small_unless_employer")]
async fn set_schedule(schedule: Schedule) -> Result<()> {
    employers_treasury().await?;
    Plan::upcoming(now()).with_schedule(schedule, now())?.save();
    advance();
    Ok(())
}

/// The employer: stops runs from starting, and returns the first period that is held back. Earlier ones may have been
/// signed, and go on. Paydays go on coming, and stay owed.
#[update(guard = "small_unless_employer")]
async fn pause() -> Result<u64> {
    runs::pause(&employers_treasury().await?);
    Ok(runs::progress().next_period)
}

/// The employer: pays all that is owed, and goes on.
#[update(guard = "small_unless_employer")]
async fn resume() -> Result<()> {
    employers_treasury().await?;
    runs::resume();
    advance();
    Ok(())
}

/// The employer, while paused: gives up the oldest unpaid period for good, as after a mistyped salary.
#[update(guard = "small_unless_employer")]
async fn skip(period: u64) -> Result<()> {
    employers_treasury().await?;
    runs::skip(period, now())
}

/// The employer: what the next run would pay and cost.
#[update(guard = "small_unless_employer")]
async fn preview() -> Result<Preview> {
    let treasury = employers_treasury().await?;
    let plan = Plan::of(runs::next_run(&treasury));
    let payday = plan.payday()?;
    Ok(Preview { period: plan.first_period, payday, wages: plan.wages(), quote: treasury.quote(plan.spend()).await })
}

/// The employer: the treasury's balance, and how many periods it covers.
#[update(guard = "small_unless_employer")]
async fn runway() -> Result<Runway> {
    let treasury = employers_treasury().await?;
    let fee = treasury.quote(Plan::upcoming(now()).spend()).await.map_or(0, |quote| quote.fee);
    let balance = treasury.balance().await?;
    let plan = Plan::upcoming(now());
    let unpaid = runs::next_run(&treasury)..plan.first_period;
    let arrears: u64 = unpaid.clone().map(|period| Plan::of(period).wages()).sum();
    let funds = balance.confirmed + balance.incoming + balance.unmined_change;
    let (left, cost_per_period) = (funds.saturating_sub(arrears + fee * unpaid.count() as u64), plan.wages() + fee);
    Ok(Runway { balance, arrears, cost_per_period, periods: left.checked_div(cost_per_period) })
}

/// The employer: takes `amount` out of the treasury, or with none all that is free, once for each `key`.
#[update(guard = "small_unless_employer")]
async fn withdraw(key: String, to: String, amount: Option<u64>) -> Result<Payment> {
    let treasury = employers_treasury().await?;
    let spend = amount.map_or_else(|| Spend::sweep(&to), |amount| Spend::to(&to, Amount::from_sat(amount)));
    Ok(treasury.pay(&format!("withdrawal/{key}"), spend.ignore_coins_below(MIN_COIN)).await?)
}

/// The employer: a period's payment, with its fee and any problem. It has none until it is queued.
#[query(guard = "small_unless_employer")]
fn run(period: u64) -> Result<Option<Payment>> {
    only_if(is_employer())?;
    Ok(runs::payment(&runs::treasury()?, period))
}

/// The employer, or that employee in a query: the payslips for the 12 periods `before` a period, or the latest 12.
#[query(guard = "small_unless_employer")]
fn payslips(employee: Principal, before: Option<u64>) -> Result<Payslips> {
    // Anyone can claim to be an employee, and the canister would pay for another canister's search of the rosters.
    let is_free_query = !api::in_replicated_execution();
    only_if(is_employer() || is_free_query && msg_caller() == employee && employee != Principal::anonymous())?;
    let (treasury, end) = (runs::treasury()?, Plan::upcoming(now()).first_period.min(before.unwrap_or(u64::MAX)));
    let start = end.saturating_sub(PERIODS_PER_PAGE);
    let payslips = (start..end).rev().filter_map(|period| runs::payslip(&treasury, period, employee)).collect();
    Ok(Payslips { payslips, next: (start > 0).then_some(start) })
}

/// Whatever happened, the answer is the same: see what is due.
fn advance() {
    if let Err(error) = runs::treasury().and_then(|treasury| runs::advance(&treasury, now())) {
        ic_cdk::println!("the next run could not be queued: {error:?}");
        wallet().set_alarm("payday", (now() + 600) * NANOS).expect("the wallet has an event handler");
    }
}

/// The check that guards every update. It waits only just after installation, for the canister's keys.
async fn employers_treasury() -> Result<Account> {
    only_if(is_employer())?;
    wallet().ready().await?;
    runs::treasury()
}

/// Keeps the canister from paying to decode megabytes before it refuses a stranger.
fn small_unless_employer() -> Result<(), String> {
    if is_employer() { Ok(()) } else { mooring_sdk::small_arguments_only() }
}

fn is_employer() -> bool {
    EMPLOYER.get() == Some(msg_caller())
}

fn only_if(allowed: bool) -> Result<()> {
    if allowed { Ok(()) } else { Err(Error::NotAllowed) }
}

fn now() -> u64 {
    api::time() / NANOS
}

ic_cdk::export_candid!();

#[test]
fn the_did_file_matches_the_code() {
    use candid_parser::utils::{CandidSource::Text, service_equal};
    service_equal(Text(&__export_service()), Text(include_str!("../payroll.did"))).unwrap();
}
