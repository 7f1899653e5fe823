//! What each period owes.
//!
//! A plan holds from its first period until the next plan. An edit makes a plan that starts at the next payday, so what
//! a period owes is fixed from its payday on, however late it is paid.

use std::collections::BTreeMap;

use candid::{CandidType, Principal};
use mooring_sdk::{Amount, Spend, parse_address};
use serde::Deserialize;

use crate::store::PLANS;
use crate::types::*;

/// Smaller coins are left alone, so that a stranger's dust never costs a signature.
pub const MIN_COIN: Amount = Amount::from_sat(1_000);

#[derive(CandidType, Clone, Default, Deserialize)]
pub struct Plan {
    pub first_period: u64,
    /// From the first period's payday.
    pub schedule: Option<Schedule>,
    /// Sorted by id. Employee `n` gets output `n`.
    pub roster: Vec<Employee>,
}

impl Plan {
    /// The plan of `period`, restated to begin with it.
    pub fn of(period: u64) -> Self {
        let newest = PLANS.with_borrow(|plans| plans.values_range(..=period).next_back());
        newest.unwrap_or_default().starting_at(period)
    }

    /// The plan of the first period whose payday is after `now`: the only one that may be edited.
    pub fn upcoming(now: u64) -> Self {
        let plan = PLANS.with_borrow(|plans| plans.last_key_value()).map(|(_, plan)| plan).unwrap_or_default();
        let come = plan.schedule.and_then(|schedule| Some(now.checked_sub(schedule.payday)? / schedule.interval + 1));
        let period = plan.first_period + come.unwrap_or(0);
        plan.starting_at(period)
    }

    fn starting_at(mut self, period: u64) -> Self {
        if let Some(schedule) = &mut self.schedule {
            schedule.payday += (period - self.first_period) * schedule.interval;
        }
        Self { first_period: period, ..self }
    }

    pub fn save(self) {
        PLANS.with_borrow_mut(|plans| plans.insert(self.first_period, self));
    }

    pub fn payday(&self) -> Result<u64> {
        Ok(self.schedule.ok_or(Error::NoSchedule)?.payday)
    }

    pub fn wages(&self) -> u64 {
        self.roster.iter().map(|employee| employee.salary).sum()
    }

    /// The change shows which version was mined after a fee bump, and so keeps the payslips' txids right.
    pub fn spend(&self) -> Spend {
        let salaries = self.roster.iter().map(|employee| (&employee.address, Amount::from_sat(employee.salary)));
        Spend::to_many(salaries).keep_change().ignore_coins_below(MIN_COIN)
    }

    pub fn with_schedule(self, schedule: Schedule, now: u64) -> Result<Self> {
        let is_ahead = (now + 1..=now + 366 * DAY).contains(&schedule.payday);
        require(is_ahead, "the payday must be within the next 366 days, in Unix seconds")?;
        require((DAY..=366 * DAY).contains(&schedule.interval), "the interval must be 1 to 366 days, in seconds")?;
        Ok(Self { schedule: Some(schedule), ..self })
    }

    /// Checks each entry now, so that none can hold up a run.
    pub fn with_roster(self, set: Vec<Employee>, remove: Vec<Principal>, network: Network) -> Result<Self> {
        require(set.len().max(remove.len()) <= MAX_EMPLOYEES, "a list may have at most 2,000 entries")?;
        let (mut roster, mut entered) = (BTreeMap::new(), BTreeMap::new());
        roster.extend(self.roster.into_iter().map(|employee| (employee.id, employee)));
        for id in remove {
            roster.remove(&id).ok_or_else(|| bad(id, "they are not on the roster"))?;
        }
        for Employee { id, address, salary } in set {
            let address = parse_address(&address, network).map_err(|error| bad(id, error))?.to_string();
            if !(1_000..=1_000 * Amount::ONE_BTC.to_sat()).contains(&salary) {
                return Err(bad(id, "a salary must be 1,000 sat to 1,000 BTC"));
            }
            if entered.insert(id, Employee { id, address, salary }).is_some() {
                return Err(bad(id, "they are listed twice"));
            }
        }
        roster.extend(entered);
        require(roster.len() <= MAX_EMPLOYEES, "the roster may have at most 2,000 employees")?;
        Ok(Self { roster: roster.into_values().collect(), ..self })
    }
}

pub fn require(holds: bool, rule: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Invalid(rule.into())) }
}

fn bad(id: Principal, reason: impl ToString) -> Error {
    Error::BadEmployee { id, reason: reason.to_string() }
}
