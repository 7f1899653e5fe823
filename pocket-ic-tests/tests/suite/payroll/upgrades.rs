//! Stops and upgrades.

use mooring_devnet::{Devnet, identity};
use payroll::{Employee, Init, Payment, PaymentState, Payslips, Result, Status};

use super::firm::*;
use crate::support::*;

#[test]
fn a_run_pays_once_with_a_roster_change_a_stop_and_an_upgrade_begun_at_each_round_in_turn() -> Outcome {
    let (devnet, [alice, bob]) = (Devnet::start()?, staff());
    let firm = Firm::found(&devnet, &[alice.clone(), bob.clone()]);
    firm.fund(&[10_000_000]);
    let mut salaries = vec![];
    for period in 0.. {
        salaries.push(alice.salary + period);
        firm.jump_to_payday(period);
        steps(&devnet, period as usize);
        let was_sent = !devnet.node().mempool()?.is_empty();
        let rise = [Employee { salary: alice.salary + period + 1, ..alice.clone() }];
        let edit = firm.canister.submit("edit_roster", (&rise[..], Vec::<candid::Principal>::new()))?;
        firm.canister.upgrade(&MODULE, (settings(),))?;
        firm.canister
            .finish::<Result<()>>(edit)
            .or_else(|_| Ok::<_, mooring_devnet::Error>(firm.edit(&rise, &[])))?
            .unwrap();
        firm.sent(period);

        // And again while the timer is following the payment.
        devnet.mine(6)?;
        steps(&devnet, period as usize);
        let was_settled = firm.run(period).unwrap().state == PaymentState::Settled;
        firm.canister.upgrade(&MODULE, (settings(),))?;
        firm.run_in(period, PaymentState::Settled);
        if was_sent && was_settled {
            break;
        }
    }
    assert_eq!(devnet.sent_transactions().len(), salaries.len());
    firm.assert_paid(&alice, &salaries);
    firm.assert_paid(&bob, &vec![bob.salary; salaries.len()]);
    firm.reconcile();
    Ok(())
}

/// The fixture is never rewritten. A new format gets a new one from `write_fixture`, beside it.
#[test]
fn the_first_stored_format_opens() -> Outcome {
    let devnet = Devnet::start()?;
    let canister = devnet.install(&MODULE, (settings(),))?.as_caller(identity("employer"));
    load_fixture(&devnet, canister, include_bytes!("format-1.gz"));
    let refusal = canister.upgrade(&MODULE, (Init { key_name: "test_key_1".into(), ..settings() },)).unwrap_err();
    assert!(refusal.to_string().contains("with key \"key_1\""), "{refusal}");
    canister.upgrade(&MODULE, (settings(),))?;

    let status = canister.update::<Result<Status>>("status", ())?.unwrap();
    assert_eq!((status.paused, status.next_run, status.schedule.unwrap().interval), (true, 1, WEEK));
    assert_eq!(
        (status.roster.len(), &status.treasury[..]),
        (1, "bcrt1p48nk4gn8a28azkldr4rjtw3pjrrw0tt7f0p69x0p0wtahy7fjhrsx39mk0")
    );
    let run = canister.query::<Result<Option<Payment>>>("run", (0u64,))?.unwrap().unwrap();
    let slips = canister.query::<Result<Payslips>>("payslips", (identity("bob"), None::<u64>))?.unwrap().payslips;
    assert_eq!((slips.len(), slips[0].amount, slips[0].state), (1, 30_000, PaymentState::Settled));
    assert_eq!(slips[0].txid, run.txid);
    Ok(())
}

#[test]
#[ignore = "writes a fixture for a new format into the temporary folder"]
fn write_fixture() -> Outcome {
    let devnet = Devnet::start()?;
    let firm = Firm::found(&devnet, &staff());
    firm.fund(&[1_000_000]);
    firm.jump_to_payday(0);
    firm.settle(0);
    firm.edit(&[], &[identity("bob")]).unwrap();
    firm.call::<u64>("pause", ()).unwrap();
    save_fixture(&devnet, firm.canister, "payroll-format.gz");
    println!("The treasury is {}", firm.treasury);
    Ok(())
}
