//! Each employee is paid once for each period, whatever happens.

use mooring_devnet::Devnet;
use payroll::{PaymentState, Suspension};

use super::firm::*;
use crate::support::*;

#[test]
fn a_short_treasury_pays_each_period_its_own_roster_once_it_is_topped_up() -> Outcome {
    let (devnet, [alice, bob]) = (Devnet::start()?, staff());
    let firm = Firm::found(&devnet, &[alice.clone(), bob.clone()]);
    firm.fund(&[99_000]);
    firm.jump_to_payday(0);
    firm.short(0);
    // Bob leaves, Carol joins, and Alice gets a rise at a new address.
    let (carol, moved) = (employee("carol", 10_000), employee("alice", 80_000));
    firm.edit(&[carol.clone(), moved.clone()], &[bob.id]).unwrap();
    firm.jump_to_payday(2);
    steps(&devnet, 10);
    assert_eq!(devnet.sent_transactions(), [], "a later period that is affordable must wait its turn");
    assert_eq!(firm.payslips(alice.id).iter().map(|slip| slip.state).collect::<Vec<_>>(), [PaymentState::Queued; 3]);

    firm.fund(&[100_000]);
    firm.mine(0);
    firm.mine(1);
    firm.short(2);
    firm.fund(&[100_000]);
    firm.settle(2);
    firm.assert_paid(&alice, &[70_000]);
    firm.assert_paid(&moved, &[80_000; 2]);
    firm.assert_paid(&bob, &[30_000]);
    firm.assert_paid(&carol, &[10_000; 2]);
    firm.reconcile();
    Ok(())
}

#[test]
fn periods_missed_during_a_stop_are_all_paid_after_it() -> Outcome {
    let (devnet, staff) = (Devnet::start()?, staff());
    let firm = Firm::found(&devnet, &[]);
    firm.fund(&[2_000_000]);
    // The first period has nobody to pay.
    firm.jump_to_payday(0);
    firm.edit(&staff, &[]).unwrap();
    firm.canister.stop()?;
    firm.jump_to_payday(13);
    firm.canister.start()?;

    firm.sent(1);
    steps(&devnet, 10);
    assert_eq!(devnet.node().mempool()?.len(), 1, "a run with a child could not be replaced");
    (1..13).for_each(|period| firm.mine(period));
    firm.settle(13);
    staff.iter().for_each(|employee| firm.assert_paid(employee, &[employee.salary; 13]));
    firm.reconcile();
    Ok(())
}

#[test]
fn a_reorganisation_of_a_run_or_of_its_funding_pays_nobody_twice() -> Outcome {
    let (devnet, staff) = (Devnet::start()?, staff());
    let firm = Firm::found(&devnet, &staff);
    firm.fund(&[150_000]);
    firm.jump_to_payday(0);
    firm.sent(0);
    devnet.mine(2)?;
    firm.run_in(0, PaymentState::Mined);
    devnet.reorg(2)?;
    firm.settle(0);

    // The next run needs the change and a new deposit, which is then double-spent.
    let lost = firm.fund(&[80_000]);
    firm.jump_to_payday(1);
    firm.sent(1);
    devnet.reorg_double_spending(1, lost)?;
    firm.deposited.set(150_000);
    firm.run_in(1, PaymentState::Suspended(Suspension::CannotRebuild));
    firm.fund(&[500_000]);
    firm.until(1, "rebuilt", |run| run.txids.len() == 2);
    firm.settle(1);
    staff.iter().for_each(|employee| firm.assert_paid(employee, &[employee.salary; 2]));
    firm.reconcile();
    Ok(())
}

#[test]
fn a_thousand_employees_are_paid_in_one_transaction_from_two_thousand_small_coins() -> Outcome {
    let mut devnet = Devnet::start()?;
    devnet.set_patience(std::time::Duration::from_secs(600));
    let hire = |number: u64| employee(&number.to_string(), 8_000 + number);
    let mut staff: Vec<_> = (0..1_000).map(hire).collect();
    let firm = Firm::found(&devnet, &staff);
    firm.fund(&[5_000; 2_000]);
    firm.jump_to_payday(0);
    // The salaries need more coins than fit in a transaction, so the SDK merges them first.
    let merge = devnet.wait_for("the merge", || Ok(devnet.sent_transactions().pop()))?;
    devnet.wait_for_transaction(merge.compute_txid())?;
    firm.deposited.set(firm.deposited.get() - devnet.node().mempool_fee(merge.compute_txid())?.to_sat());
    devnet.mine(1)?;
    let run = devnet.node().transaction(txid(&firm.settle(0)))?;

    staff.sort_by_key(|employee| employee.id);
    assert_eq!((devnet.sent_transactions().len(), run.output.len()), (2, 1_001));
    for (employee, output) in staff.iter().zip(&run.output) {
        assert_eq!(output.script_pubkey, devnet.address(&employee.address)?.script_pubkey());
        assert_eq!(output.value.to_sat(), employee.salary);
    }
    [0, 500, 999].into_iter().for_each(|index| firm.assert_paid(&staff[index], &[staff[index].salary]));
    firm.reconcile();
    Ok(())
}
