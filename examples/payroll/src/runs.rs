//! Paying each period once, in order.
//!
//! Nothing here awaits. A period's payment is queued in the same message that moves on to the next period, and the SDK
//! sees it through from there.

use candid::{CandidType, Principal};
use mooring_sdk::{Account, Policy, wallet};
use serde::Deserialize;

use crate::plan::{Plan, require};
use crate::store::{PROGRESS, RUNS};
use crate::types::*;

pub const NANOS: u64 = 1_000_000_000;

#[derive(CandidType, Clone, Copy, Default, Deserialize)]
pub struct Progress {
    /// Each earlier period has a payment, was skipped, or had nobody to pay.
    pub next_period: u64,
    /// Numbers the idempotency keys, since a period that a pause takes back needs a new one.
    payments: u64,
    pub paused: bool,
}

pub fn progress() -> Progress {
    PROGRESS.with_borrow(|progress| *progress.get())
}

fn update(change: impl FnOnce(&mut Progress)) {
    let mut progress = progress();
    change(&mut progress);
    PROGRESS.with_borrow_mut(|stored| stored.set(progress));
}

pub fn treasury() -> Result<Account> {
    Ok(wallet().account("treasury", Policy::P2tr)?)
}

pub fn payment(treasury: &Account, period: u64) -> Option<Payment> {
    let key = RUNS.with_borrow(|runs| runs.get(&period))?;
    Some(treasury.payment(&key).expect("it was queued"))
}

/// The oldest period with no transaction: one that waits for money, or else the next to be queued.
pub fn next_run(treasury: &Account) -> u64 {
    let next = progress().next_period;
    let last = next.checked_sub(1).and_then(|period| payment(treasury, period));
    next - u64::from(last.is_some_and(|payment| payment.state == PaymentState::Queued))
}

fn state_of_last_run(treasury: &Account) -> Option<PaymentState> {
    let (period, _) = RUNS.with_borrow(|runs| runs.last_key_value())?;
    payment(treasury, period).map(|payment| payment.state)
}

/// Queues the next period if it is due, and sets the alarm for the one after. It is safe to call at any time.
///
/// Where it waits for an earlier payment, that payment's next event calls it again.
pub fn advance(treasury: &Account, now: u64) -> Result<()> {
    use PaymentState::{Queued, Sent, Signing};
    let Progress { next_period: period, payments, paused } = progress();
    // One unmined run at a time: one whose change the next had spent could no longer be replaced at a higher fee.
    if paused || matches!(state_of_last_run(treasury), Some(Queued | Signing | Sent)) {
        return Ok(());
    }
    let plan = Plan::of(period);
    let Ok(payday) = plan.payday() else { return Ok(()) };
    wallet().set_alarm("payday", payday * NANOS)?;
    if payday <= now {
        if !plan.roster.is_empty() {
            let key = format!("run/{payments}");
            treasury.queue(&key, plan.spend())?;
            RUNS.with_borrow_mut(|runs| runs.insert(period, key));
        }
        update(|progress| (progress.next_period, progress.payments) = (period + 1, payments + 1));
    }
    Ok(())
}

/// Takes back a run that nothing was signed for. The SDK refuses for any other, and that one goes on.
pub fn pause(treasury: &Account) {
    update(|progress| progress.paused = true);
    while let Some(period) = progress().next_period.checked_sub(1)
        && let Some(key) = RUNS.with_borrow(|runs| runs.get(&period))
        && treasury.withdraw(&key).is_ok()
    {
        RUNS.with_borrow_mut(|runs| runs.remove(&period));
        update(|progress| progress.next_period = period);
    }
}

pub fn resume() {
    update(|progress| progress.paused = false);
}

pub fn skip(period: u64, now: u64) -> Result<()> {
    let Progress { next_period, paused, .. } = progress();
    require(paused, "pause before skipping a period")?;
    require(period == next_period, &format!("only the next run can be skipped, which is period {next_period}"))?;
    require(Plan::of(period).payday()? <= now, "a period can be skipped only once it is due")?;
    update(|progress| progress.next_period += 1);
    Ok(())
}

/// For a period that is due.
pub fn payslip(treasury: &Account, period: u64, id: Principal) -> Option<Payslip> {
    let plan = Plan::of(period);
    let index = plan.roster.iter().position(|employee| employee.id == id)?;
    let Employee { address, salary: amount, .. } = plan.roster[index].clone();
    let (state, txid, vout) = match payment(treasury, period) {
        Some(payment) => (payment.state, payment.txid, payment.payouts[index].vout),
        None if period < progress().next_period => (PaymentState::Cancelled, None, None),
        None => (PaymentState::Queued, None, None),
    };
    Some(Payslip { period, payday: plan.payday().ok()?, address, amount, state, txid, vout })
}
