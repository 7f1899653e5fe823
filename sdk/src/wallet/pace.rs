//! Spreading the cost of an account's reads over time, since anyone can raise it by sending coins.

use serde::{Deserialize, Serialize};

use super::book::AccountId;
use super::record::{Record, Stage};
use super::store::tables;
use super::{Account, Wallet};

const NANOS_PER_DAY: u128 = 86_400_000_000_000;

/// By how many cycles reads were ahead of their pace, and when.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub(super) struct Lead {
    pub cycles: u128,
    time: u64,
}

impl Lead {
    pub fn at(self, now: u64, per_day: u128) -> Self {
        let earned = per_day.saturating_mul(now.saturating_sub(self.time).into()) / NANOS_PER_DAY;
        Self { cycles: self.cycles.saturating_sub(earned), time: now }
    }

    /// Well before an allowance refuses reads, so that a long one has room to end.
    fn calls_for_rest(&self, per_day: u128) -> bool {
        self.cycles >= per_day / 4
    }
}

impl Wallet {
    /// Whether the timer must leave the account unread for now.
    pub(super) fn is_resting(&self, account: AccountId) -> bool {
        match (self.remainder(account), self.config().reads_per_day) {
            (Some(left), _) => left.cycles == 0 || left.lead.calls_for_rest(left.reads_per_day),
            (None, Some(pace)) => self.timers_lead(account, pace).calls_for_rest(pace),
            (None, None) => false,
        }
    }

    /// Notes what the timer has spent on reading an account that has no allowance.
    pub(super) fn count_timers_read(&self, account: AccountId, cycles: u128) {
        if let Some(pace) = self.config().reads_per_day {
            let mut lead = self.timers_lead(account, pace);
            lead.cycles += cycles;
            self.store().put(tables::LEADS, account, &lead);
        }
    }

    fn timers_lead(&self, account: AccountId, pace: u128) -> Lead {
        self.store().get(tables::LEADS, account).unwrap_or_default().at(self.now(), pace)
    }
}

impl Account {
    /// Whether ending a rest early costs less than the rebroadcasts now due, which a read may show to be needless.
    pub(super) fn had_better_read(&self) -> bool {
        let wallet = &self.wallet;
        let Some(pace) = wallet.config().reads_per_day.filter(|_| self.allowance().is_none()) else { return false };
        let is_due = |record: &Record| {
            record.stage == Stage::Pending && record.broadcasts > 0 && record.resend_at <= wallet.now()
        };
        let due = self.ledger().payments.into_values().filter(is_due);
        let transactions = due.filter_map(|record| wallet.store().get(tables::TRANSACTIONS, record.id));
        let saving = transactions.map(|bytes| wallet.reader().send_cost(bytes.len() as u64)).sum();
        let mut lead = wallet.timers_lead(self.id, pace);
        lead.cycles = lead.cycles.saturating_sub(saving);
        !lead.calls_for_rest(pace)
    }
}
