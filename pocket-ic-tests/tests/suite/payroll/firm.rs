//! The payroll canister, called by its employer.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::LazyLock;

use bitcoin::{Address, Txid};
use candid::utils::ArgumentEncoder;
use candid::{CandidType, Principal};
use mooring_devnet::{Canister, Devnet, Module, identity, throwaway_address};
use payroll::{
    DAY, Employee, Init, Network, Payment, PaymentState, Payslip, Payslips, Result, Runway, Schedule, Status,
};
use serde::de::DeserializeOwned;

use crate::support::*;

pub const WEEK: u64 = 7 * DAY;
pub static MODULE: LazyLock<Module> = LazyLock::new(|| Module::bundled("payroll").unwrap());

pub fn settings() -> Init {
    Init {
        network: Network::Regtest,
        key_name: "key_1".into(),
        confirmations: Some(1),
        page_limit: None,
        reads_per_day: None,
        employer: identity("employer"),
    }
}

pub fn employee(name: &str, salary: u64) -> Employee {
    Employee { id: identity(name), address: throwaway_address().to_string(), salary }
}

/// 100,000 sat a period.
pub fn staff() -> [Employee; 2] {
    [employee("alice", 70_000), employee("bob", 30_000)]
}

pub struct Firm<'a> {
    devnet: &'a Devnet,
    pub canister: Canister<'a>,
    pub treasury: Address,
    pub first_payday: u64,
    /// Less what has left other than by a run.
    pub deposited: Cell<u64>,
}

impl<'a> Firm<'a> {
    /// With weekly paydays, the first a week from now.
    pub fn found(devnet: &'a Devnet, roster: &[Employee]) -> Self {
        let canister = devnet.install(&MODULE, (settings(),)).unwrap().as_caller(identity("employer"));
        let treasury = devnet.address(canister.update::<Result<Status>>("status", ()).unwrap().unwrap().treasury);
        let first_payday = now(devnet) + WEEK;
        let firm = Self { devnet, canister, treasury: treasury.unwrap(), first_payday, deposited: Cell::new(0) };
        firm.edit(roster, &[]).unwrap();
        firm.call::<()>("set_schedule", (Schedule { payday: first_payday, interval: WEEK },)).unwrap();
        firm
    }

    pub fn call<T: CandidType + DeserializeOwned>(&self, method: &str, args: impl ArgumentEncoder) -> Result<T> {
        self.canister.update(method, args).unwrap()
    }

    pub fn edit(&self, set: &[Employee], remove: &[Principal]) -> Result<()> {
        self.call("edit_roster", (set, remove))
    }

    pub fn fund(&self, coins: &[u64]) -> Txid {
        self.deposited.set(self.deposited.get() + coins.iter().sum::<u64>());
        deposit(self.devnet, &self.treasury, coins)
    }

    pub fn jump_to_payday(&self, period: u64) {
        jump_to(self.devnet, self.first_payday + period * WEEK);
    }

    pub fn run(&self, period: u64) -> Option<Payment> {
        self.canister.query::<Result<_>>("run", (period,)).unwrap().unwrap()
    }

    /// Waits with queries alone, so that only the canister's timer can move the run on.
    pub fn until(&self, period: u64, what: &str, holds: impl Fn(&Payment) -> bool) -> Payment {
        let found = self.devnet.wait_for(&format!("run {period} to be {what}"), || Ok(self.run(period).filter(&holds)));
        found.unwrap_or_else(|error| panic!("{error}\n{:?}", self.run(period).map(|run| (run.state, run.problem))))
    }

    pub fn run_in(&self, period: u64, state: PaymentState) -> Payment {
        self.until(period, &format!("{state:?}"), |run| run.state == state)
    }

    pub fn short(&self, period: u64) {
        let is_short = |run: &Payment| matches!(run.problem, Some(mooring_sdk::Error::InsufficientFunds { .. }));
        self.until(period, "short of money", is_short);
    }

    /// Waits until the node has the run's transaction.
    pub fn sent(&self, period: u64) -> Payment {
        let run = self.run_in(period, PaymentState::Sent);
        self.devnet.wait_for_transaction(txid(&run)).unwrap();
        run
    }

    pub fn mine(&self, period: u64) {
        self.sent(period);
        self.devnet.mine(1).unwrap();
    }

    pub fn settle(&self, period: u64) -> Payment {
        self.sent(period);
        self.devnet.mine(6).unwrap();
        self.run_in(period, PaymentState::Settled)
    }

    /// All of them, oldest first, read by the employee.
    pub fn payslips(&self, id: Principal) -> Vec<Payslip> {
        let page = |before| self.canister.as_caller(id).query::<Result<Payslips>>("payslips", (id, before));
        let (mut all, mut before) = (vec![], Some(u64::MAX));
        while before.is_some() {
            let Payslips { payslips, next } = page(before).unwrap().unwrap();
            all.extend(payslips);
            before = next;
        }
        all.into_iter().rev().collect()
    }

    /// Checks that `bitcoind` has exactly these coins for the employee, and that the payslips name each of them.
    pub fn assert_paid(&self, employee: &Employee, salaries: &[u64]) {
        let coins = self.devnet.node().coins(&self.devnet.address(&employee.address).unwrap()).unwrap();
        let coins: BTreeMap<_, _> = coins.iter().map(|coin| ((coin.txid, coin.vout), coin.amount.to_sat())).collect();
        let mut slips = self.payslips(employee.id);
        slips.retain(|slip| slip.address == employee.address && slip.state == PaymentState::Settled);
        assert_eq!(slips.iter().map(|slip| slip.amount).collect::<Vec<_>>(), salaries);
        let named = |slip: &Payslip| ((slip.txid.as_ref().unwrap().parse().unwrap(), slip.vout.unwrap()), slip.amount);
        assert_eq!(slips.iter().map(named).collect::<BTreeMap<_, _>>(), coins);
    }

    /// Checks the books against `bitcoind` to the satoshi, once all runs have ended.
    pub fn reconcile(&self) {
        let (status, left) = (self.call::<Status>("status", ()).unwrap(), holds(self.devnet, &self.treasury));
        let Runway { balance, arrears, .. } = self.call("runway", ()).unwrap();
        assert_eq!((balance.total, balance.confirmed, arrears, status.next_run), (left, left, 0, status.periods_due));
        let runs = (0..status.periods_due).filter_map(|period| self.run(period));
        assert_eq!(runs.map(|run| audit(self.devnet, &run)).sum::<u64>() + left, self.deposited.get());
    }
}
