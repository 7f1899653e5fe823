//! The payroll canister pays three employees by timer, runs short, and catches up after a top-up.

use super::stage::{Contract, Stage};
use anyhow::{Context, Result, ensure};
use bitcoin::{Address, Amount, Txid};
use mooring_devnet::{identity, throwaway_address};
use serde::Deserialize;
use std::time::Duration;

const STAFF: [(&str, u64); 3] = [("Alice", 3_000_000), ("Bob", 2_000_000), ("Carol", 1_000_000)];
const WEEK: u64 = 7 * 86_400;

#[derive(Deserialize)]
struct Status {
    treasury: String,
}

#[derive(Deserialize)]
struct Runway {
    balance: Balance,
}

#[derive(Deserialize)]
struct Balance {
    total: u64,
}

#[derive(Deserialize)]
struct Run {
    txid: Option<Txid>,
    fee: u64,
}

#[derive(Deserialize)]
struct Payslips {
    payslips: Vec<Payslip>,
}

#[derive(Deserialize)]
struct Payslip {
    address: String,
    amount: u64,
    txid: Option<Txid>,
}

pub fn tell(stage: &Stage) -> Result<()> {
    let (devnet, employer) = (stage.devnet, identity("employer"));
    let payroll = stage.install(&format!(
        r#"(record {{ network = variant {{ regtest }}; key_name = "key_1"; confirmations = opt 1;
            employer = principal "{employer}" }})"#
    ))?;
    let roster = STAFF.map(|(name, salary)| {
        let (id, address) = (identity(name), throwaway_address());
        format!(r#"record {{ id = principal "{id}"; address = "{address}"; salary = {salary} }}"#)
    });
    payroll.call::<()>("employer", "edit_roster", &format!("(vec {{ {} }}, vec {{}})", roster.join("; ")))?;
    let schedule = format!("(record {{ payday = {}; interval = {WEEK} }})", stage.now() + WEEK);
    payroll.call::<()>("employer", "set_schedule", &schedule)?;
    let treasury = devnet.address(payroll.call::<Status>("employer", "status", "()")?.treasury)?;

    stage.scene("The employer hires Alice, Bob and Carol by the week, and funds the treasury");
    devnet.fund(&treasury, Amount::from_sat(10_000_000))?;
    check_books(stage, &payroll, &treasury)?;

    stage.scene("Payday: the timer pays everyone in one transaction");
    devnet.advance_time(Duration::from_secs(WEEK));
    check_run(stage, &payroll, 0)?;
    devnet.mine(1)?;
    check_books(stage, &payroll, &treasury)?;

    stage.scene("Two more paydays pass with the treasury short, and nobody is paid");
    devnet.advance_time(Duration::from_secs(2 * WEEK));
    ensure!(devnet.node().mempool()?.is_empty(), "a run was sent without the money for it");

    stage.scene("The employer tops it up, and both periods are paid, in turn");
    devnet.fund(&treasury, Amount::from_sat(10_000_000))?;
    check_run(stage, &payroll, 1)?;
    devnet.mine(1)?;
    check_run(stage, &payroll, 2)?;

    stage.scene("Mined the last run, reorganised it away, and mined it again: each period is paid once");
    devnet.mine(1)?;
    devnet.reorg(1)?;
    devnet.mine(1)?;
    check_books(stage, &payroll, &treasury)
}

fn check_run(stage: &Stage, payroll: &Contract, period: u64) -> Result<()> {
    let (txid, fee) = stage.wait_for("the run", || {
        let run: Option<Run> = payroll.call("employer", "run", &format!("({period})"))?;
        Ok(run.and_then(|run| Some((run.txid?, run.fee))))
    })?;
    stage.check("run", txid, stage.devnet.wait_for_transaction(txid)?.compute_txid())?;
    stage.check_amount("fee", fee, stage.devnet.node().mempool_fee(txid)?)
}

fn check_books(stage: &Stage, payroll: &Contract, treasury: &Address) -> Result<()> {
    let node = stage.devnet.node();
    let runway: Runway = payroll.call("employer", "runway", "()")?;
    stage.check_amount("treasury", runway.balance.total, node.balance(treasury)?)?;
    for (name, _) in STAFF {
        let own = format!(r#"(principal "{}", null)"#, identity(name));
        let slips = payroll.call::<Payslips>(name, "payslips", &own)?.payslips;
        let Some(newest) = slips.first() else { continue };
        let paid = slips.iter().map(|slip| slip.txid.map(|_| slip.amount)).sum::<Option<u64>>();
        let held = node.balance(&stage.devnet.address(&newest.address)?)?;
        stage.check_amount(&format!("{name}'s payslips"), paid.context("a payslip has no transaction")?, held)?;
    }
    Ok(())
}
