//! Who may call what, and the limits.

use candid::{Principal, Reserved, encode_args};
use mooring_devnet::{Devnet, identity, owner, throwaway_address};
use payroll::Error::{BadEmployee, Invalid, NotAllowed};
use payroll::{DAY, Employee, Init, MAX_EMPLOYEES, PaymentState, Preview, Result, Schedule, Status};

use super::firm::*;
use crate::support::*;

#[test]
fn every_method_refuses_strangers_and_the_anonymous_principal() -> Outcome {
    let (devnet, [alice, bob]) = (Devnet::start()?, staff());
    assert!(devnet.install(&MODULE, (Init { employer: Principal::anonymous(), ..settings() },)).is_err());
    let (firm, proxy) = (Firm::found(&devnet, &[alice.clone(), bob.clone()]), Proxy::install(&devnet));
    firm.fund(&[1_000_000]);
    let calls = [
        ("status", encode_args(())),
        ("edit_roster", encode_args((vec![employee("stranger", 1_000)], vec![alice.id]))),
        ("set_schedule", encode_args((Schedule { payday: now(&devnet) + DAY, interval: DAY },))),
        ("pause", encode_args(())),
        ("resume", encode_args(())),
        ("skip", encode_args((0u64,))),
        ("preview", encode_args(())),
        ("runway", encode_args(())),
        ("withdraw", encode_args(("key", throwaway_address().to_string(), None::<u64>))),
        ("run", encode_args((0u64,))),
        ("payslips", encode_args((alice.id, None::<u64>))),
    ];
    let interface = include_str!("../../../../examples/payroll/payroll.did");
    assert_eq!(calls.len(), interface.matches(") -> (").count(), "a method is missing from this test");

    let memory = devnet.ic().get_stable_memory(firm.canister.id());
    for (method, arguments) in calls {
        let arguments = arguments.unwrap();
        assert_turned_away(firm.canister, method, &arguments, "only the employer");
        proxy.assert_large_call_refused(firm.canister, method);
        assert_eq!(proxy.call::<Result<Reserved>>(firm.canister, method, &arguments, 0), Err(NotAllowed), "{method}");
    }
    let its_own = encode_args((proxy.id(), None::<u64>)).unwrap();
    assert_eq!(proxy.call::<Result<Reserved>>(firm.canister, "payslips", &its_own, 0), Err(NotAllowed));
    for caller in [identity("stranger"), Principal::anonymous(), owner(), bob.id] {
        let canister = firm.canister.as_caller(caller);
        assert_eq!(canister.query::<Result<Reserved>>("run", (0u64,))?, Err(NotAllowed));
        for employee in [alice.id, Principal::anonymous()] {
            assert_eq!(canister.query::<Result<Reserved>>("payslips", (employee, None::<u64>))?, Err(NotAllowed));
        }
    }
    assert!(memory == devnet.ic().get_stable_memory(firm.canister.id()), "a refused call stored something");
    firm.reconcile();
    Ok(())
}

#[test]
fn a_bad_roster_or_schedule_is_refused_whole_and_the_largest_roster_fits_a_transaction() -> Outcome {
    let (devnet, [alice, bob]) = (Devnet::start()?, staff());
    let firm = Firm::found(&devnet, std::slice::from_ref(&alice));
    let before: Status = firm.call("status", ()).unwrap();
    let mistakes = [
        (Employee { address: "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4".into(), ..alice.clone() }, "regtest"),
        (Employee { salary: 999, ..alice.clone() }, "salary"),
        (Employee { salary: u64::MAX, ..alice.clone() }, "salary"),
        (bob.clone(), "twice"),
    ];
    for (entry, cause) in mistakes {
        let refusal = firm.edit(&[bob.clone(), entry.clone()], &[]);
        assert!(
            matches!(refusal, Err(BadEmployee { id, reason }) if id == entry.id && reason.contains(cause)),
            "{cause}"
        );
    }
    assert!(matches!(firm.edit(&[], &[alice.id, bob.id]), Err(BadEmployee { id, .. }) if id == bob.id));
    let now = now(&devnet);
    for (payday, interval) in [(now, WEEK), (now * 1_000, WEEK), (now + DAY, DAY - 1), (now + DAY, u64::MAX)] {
        assert!(matches!(firm.call::<()>("set_schedule", (Schedule { payday, interval },)), Err(Invalid(_))));
    }
    // Taproot addresses have the longest outputs in use.
    let address = firm.treasury.to_string();
    let hire = |number: usize| Employee {
        id: Principal::from_slice(&number.to_be_bytes()),
        address: address.clone(),
        salary: 1_000,
    };
    let crowd: Vec<_> = (0..MAX_EMPLOYEES).map(hire).collect();
    assert!(matches!(firm.edit(&crowd, &[]), Err(Invalid(rule)) if rule.contains("2,000")));
    assert_eq!(firm.call("status", ()), Ok(before));

    firm.edit(&crowd, &[alice.id]).unwrap();
    firm.fund(&[5_000_000]);
    let quote = firm.call::<Preview>("preview", ()).unwrap().quote.unwrap();
    assert!(quote.payouts.len() == MAX_EMPLOYEES && quote.vsize <= 100_000);
    Ok(())
}

#[test]
fn a_stranger_who_floods_a_short_treasury_cannot_make_waiting_cost_more_than_the_pace() -> Outcome {
    const PACE: u128 = 4_000_000_000;
    let (devnet, staff) = (Devnet::start()?, staff());
    let [calm, firm] = [(); 2].map(|()| Firm::found(&devnet, &staff));
    let canisters = [&calm, &firm].map(|firm| firm.canister.as_caller(owner()));
    let upgrade = |reads_per_day| {
        canisters.iter().try_for_each(|canister| canister.upgrade(&MODULE, (Init { reads_per_day, ..settings() },)))
    };
    firm.jump_to_payday(0);
    [&calm, &firm].iter().for_each(|firm| firm.short(0));
    flood(&devnet, &firm.treasury, 330, 2);
    let without = extra_cost_of_half_a_day(&devnet, canisters);
    upgrade(Some(PACE))?;
    let with_pace = extra_cost_of_half_a_day(&devnet, canisters);
    assert!(with_pace < PACE && PACE < without, "{with_pace} cycles with the pace, and {without} without");

    firm.fund(&[200_000]);
    jump_to(&devnet, now(&devnet) + DAY);
    firm.sent(0);
    devnet.mine(6)?;
    jump_to(&devnet, now(&devnet) + DAY);
    firm.run_in(0, PaymentState::Settled);
    staff.iter().for_each(|employee| firm.assert_paid(employee, &[employee.salary]));
    Ok(())
}
