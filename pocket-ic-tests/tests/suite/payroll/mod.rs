//! `examples/payroll`. This file has the employer's controls.

mod access;
mod exactly_once;
mod firm;
mod upgrades;

use bitcoin::FeeRate;
use firm::*;
use mooring_devnet::{Devnet, throwaway_address};
use payroll::Error::Invalid;
use payroll::{DAY, Employee, Payment, PaymentState, Preview, Runway, Schedule, Status};

use crate::support::*;

#[test]
fn the_timer_pays_what_the_preview_showed_for_as_long_as_the_runway_said() -> Outcome {
    let (devnet, staff) = (Devnet::start()?, staff());
    let firm = Firm::found(&devnet, &staff);
    firm.fund(&[300_000]);
    let preview: Preview = firm.call("preview", ()).unwrap();
    let runway: Runway = firm.call("runway", ()).unwrap();
    assert_eq!((preview.period, preview.payday, preview.wages), (0, firm.first_payday, 100_000));
    let quote = preview.quote.unwrap();
    assert_eq!((runway.cost_per_period, runway.periods), (100_000 + quote.fee, Some(2)));

    jump_to(&devnet, firm.first_payday - 20);
    steps(&devnet, 10);
    assert_eq!((firm.run(0), firm.payslips(staff[0].id)), (None, vec![]));
    let run = firm.sent(0);
    assert_eq!((devnet.node().mempool_fee(txid(&run))?.to_sat(), run.payouts), (quote.fee, quote.payouts));
    assert_eq!(firm.call::<Runway>("runway", ()).unwrap().periods, Some(1));
    firm.mine(0);
    firm.jump_to_payday(1);
    firm.settle(1);
    assert_eq!(firm.call::<Runway>("runway", ()).unwrap().periods, Some(0));

    let home = throwaway_address();
    let rest: Payment = firm.call("withdraw", ("all", home.to_string(), None::<u64>)).unwrap();
    devnet.wait_for_transaction(txid(&rest))?;
    devnet.mine(6)?;
    let again: Payment = firm.call("withdraw", ("all", home.to_string(), None::<u64>)).unwrap();
    assert_eq!((again.txids, holds(&devnet, &firm.treasury)), (rest.txids, 0));
    firm.deposited.set(300_000 - holds(&devnet, &home) - rest.fee);
    staff.iter().for_each(|employee| firm.assert_paid(employee, &[employee.salary; 2]));
    firm.reconcile();
    Ok(())
}

#[test]
fn a_pause_holds_even_a_run_that_waits_for_money_and_resuming_pays_all_that_is_owed() -> Outcome {
    let (devnet, staff) = (Devnet::start()?, staff());
    let firm = Firm::found(&devnet, &staff);
    firm.jump_to_payday(0);
    firm.short(0);
    assert_eq!(firm.call("pause", ()), Ok(0u64));
    firm.fund(&[1_000_000]);
    firm.jump_to_payday(1);
    steps(&devnet, 20);
    let status: Status = firm.call("status", ()).unwrap();
    assert_eq!((status.paused, status.periods_due, status.next_run, devnet.sent_transactions()), (true, 2, 0, vec![]));
    assert_eq!(firm.call::<Runway>("runway", ()).unwrap().arrears, 200_000);

    firm.call::<()>("resume", ()).unwrap();
    firm.mine(0);
    firm.sent(1);
    // Too late for these two: they are signed.
    assert_eq!([firm.call("pause", ()), firm.call("pause", ())], [Ok(2u64), Ok(2)]);
    firm.call::<()>("resume", ()).unwrap();
    firm.settle(1);
    staff.iter().for_each(|employee| firm.assert_paid(employee, &[employee.salary; 2]));
    firm.reconcile();
    Ok(())
}

#[test]
fn a_period_with_a_mistyped_salary_is_skipped_and_made_up_for_on_a_new_schedule() -> Outcome {
    let (devnet, alice) = (Devnet::start()?, employee("alice", 7_000_000_000));
    let firm = Firm::found(&devnet, std::slice::from_ref(&alice));
    firm.fund(&[1_000_000]);
    firm.jump_to_payday(0);
    firm.short(0);
    let skip = |period: u64| firm.call::<()>("skip", (period,));
    assert!(matches!(skip(0), Err(Invalid(rule)) if rule.contains("pause")));
    assert_eq!(firm.call("pause", ()), Ok(0u64));
    assert_eq!((skip(1).is_ok(), skip(0).is_ok(), skip(0).is_ok(), skip(1).is_ok()), (false, true, false, false));

    firm.edit(&[Employee { salary: 70_000, ..alice.clone() }], &[]).unwrap();
    firm.call::<()>("set_schedule", (Schedule { payday: now(&devnet) + 5, interval: 30 * DAY },)).unwrap();
    firm.call::<()>("resume", ()).unwrap();
    firm.settle(1);
    firm.jump_to_payday(2);
    steps(&devnet, 10);
    let states: Vec<_> = firm.payslips(alice.id).iter().map(|slip| slip.state).collect();
    assert_eq!(states, [PaymentState::Cancelled, PaymentState::Settled]);
    firm.assert_paid(&alice, &[70_000]);
    firm.reconcile();
    Ok(())
}

#[test]
fn a_stuck_run_is_bumped_and_the_payslips_name_the_version_that_is_mined() -> Outcome {
    let (devnet, staff) = (Devnet::start()?, staff());
    let firm = Firm::found(&devnet, &staff);
    firm.fund(&[1_000_000]);
    for (period, rate, mine_the_first) in [(0, 20, false), (1, 60, true)] {
        firm.jump_to_payday(period);
        let first = firm.sent(period);
        let original = devnet.node().transaction(txid(&first))?;
        devnet.fill_blocks(6, FeeRate::from_sat_per_vb_u32(rate))?;
        let bumped = firm.until(period, "bumped", |run| run.txids.len() == 2);
        devnet.wait_for_transaction(txid(&bumped))?;
        assert!(devnet.node().mempool_fee(txid(&bumped))?.to_sat() > first.fee);
        if mine_the_first {
            devnet.node().mine_only(&[original])?;
        }
        devnet.mine(6)?;
        assert_eq!(firm.run_in(period, PaymentState::Settled).txid, if mine_the_first { first } else { bumped }.txid);
    }
    staff.iter().for_each(|employee| firm.assert_paid(employee, &[employee.salary; 2]));
    firm.reconcile();
    Ok(())
}
