//! The payroll's Candid types and limits. Amounts are in satoshis, and times in seconds since 1970.

use candid::{CandidType, Principal};
pub use mooring_sdk::{Balance, Network, Payment, PaymentState, Quote, Suspension};
use serde::Deserialize;

/// A day, in seconds.
pub const DAY: u64 = 86_400;
/// So many fit in one standard transaction.
pub const MAX_EMPLOYEES: usize = mooring_sdk::Spend::MAX_RECIPIENTS;
/// The periods that one call of `payslips` looks through.
pub const PERIODS_PER_PAGE: u64 = 12;

/// The argument of both install and upgrade. An upgrade that changes the network or the key name is refused.
#[derive(CandidType, Clone, Debug, Deserialize)]
pub struct Init {
    /// The Bitcoin network.
    pub network: Network,
    /// The threshold key: `key_1` in production.
    pub key_name: String,
    /// The confirmations after which a deposit can be spent. Default: 6.
    pub confirmations: Option<u32>,
    /// The pages of 1,000 coins after which an address cannot be read. Raise it after a flood of coins. Default: 200.
    pub page_limit: Option<u32>,
    /// The cycles a day that the timer may spend on reading the treasury. Default: a trillion, and no bound on regtest.
    pub reads_per_day: Option<u128>,
    /// Who runs the payroll and owns its treasury.
    pub employer: Principal,
}

/// An entry of the roster.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub struct Employee {
    /// Names the employee, who can read their payslips with it.
    pub id: Principal,
    /// Where they are paid.
    pub address: String,
    /// What they get in each period, from 1,000 sat to 1,000 BTC. The treasury pays the mining fee.
    pub salary: u64,
}

/// When the paydays are.
#[derive(CandidType, Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
pub struct Schedule {
    /// The next one: in the future, and within 366 days.
    pub payday: u64,
    /// The seconds from one to the next: from 1 to 366 days.
    pub interval: u64,
}

/// The payroll now. Periods are numbered from 0.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub struct Status {
    /// The address to fund.
    pub treasury: String,
    /// Whether paying is paused.
    pub paused: bool,
    /// The schedule, from the next payday on.
    pub schedule: Option<Schedule>,
    /// The roster of the next payday, sorted by id.
    pub roster: Vec<Employee>,
    /// How many paydays have come.
    pub periods_due: u64,
    /// The oldest period that has no transaction and was not skipped.
    pub next_run: u64,
}

/// What the next run would do if it were made now.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub struct Preview {
    /// Its period.
    pub period: u64,
    /// Its payday.
    pub payday: u64,
    /// The sum of its salaries.
    pub wages: u64,
    /// Its outputs, fee and cycles, or what stands in its way.
    pub quote: std::result::Result<Quote, mooring_sdk::Error>,
}

/// How long the treasury lasts.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub struct Runway {
    /// The treasury, read from the chain now.
    pub balance: Balance,
    /// The salaries of paydays that have come and have no transaction yet.
    pub arrears: u64,
    /// The present roster's salaries, and the fee to pay them now if that can be quoted.
    pub cost_per_period: u64,
    /// The future periods that the treasury covers after its arrears. Absent while the roster is empty.
    pub periods: Option<u64>,
}

/// One employee's pay for one period.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub struct Payslip {
    /// The period.
    pub period: u64,
    /// When it fell due.
    pub payday: u64,
    /// The employee's address on that day.
    pub address: String,
    /// Their salary on that day.
    pub amount: u64,
    /// `Queued` while it is owed, and `Cancelled` if the period was skipped.
    pub state: PaymentState,
    /// The transaction. A fee bump can change it until the state is `Settled`.
    pub txid: Option<String>,
    /// The employee's output in that transaction.
    pub vout: Option<u32>,
}

/// One page of payslips, newest first.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub struct Payslips {
    /// Those of up to 12 periods.
    pub payslips: Vec<Payslip>,
    /// The `before` of the next page, if there is one.
    pub next: Option<u64>,
}

/// Why a call was refused. It then changed nothing.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
pub enum Error {
    /// The caller may not call this method.
    NotAllowed,
    /// The call breaks the rule given.
    Invalid(String),
    /// This employee's entry cannot be used.
    BadEmployee {
        /// The employee.
        id: Principal,
        /// What is wrong with it.
        reason: String,
    },
    /// There are no paydays yet.
    NoSchedule,
    /// The SDK refused or failed.
    Bitcoin(mooring_sdk::Error),
}

impl From<mooring_sdk::Error> for Error {
    fn from(error: mooring_sdk::Error) -> Self {
        Self::Bitcoin(error)
    }
}

/// What every method returns.
pub type Result<T, E = Error> = std::result::Result<T, E>;
