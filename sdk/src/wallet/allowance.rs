//! A bound on the cycles that one account can cost.

use serde::{Deserialize, Serialize};

use super::book::AccountId;
use super::ledger::Ledger;
use super::pace::Lead;
use super::record::{PaymentId, Stage};
use super::store::tables;
use super::{Account, Wallet};
use crate::config::MIN_READS_PER_DAY;
use crate::{Error, Result};

/// Cycles for the work that the wallet does for one account; see [`Account::add_allowance`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Allowance {
    cycles: u128,
    reads_per_day: Option<u128>,
}

impl Allowance {
    /// So many cycles for signatures, broadcasts and reads together.
    pub fn new(cycles: u128) -> Self {
        Self { cycles, reads_per_day: None }
    }

    /// Paces the reads of the account's coins, so that a flood of coins leaves cycles for its payments. Less than a
    /// billion cycles a day would never do for a read, and counts as a billion.
    ///
    /// From then on reads cost at most this rate and two days' worth more, give or take the calls in flight and the
    /// work on their answers. The timer skips blocks while they are six hours' worth ahead, and meanwhile makes payments
    /// from the coins last seen. Each step of a payment still costs 50,000 cycles for each coin and reported deposit of a
    /// flooded account, outside the pace. Without this, the account keeps the pace that its allowance has: at first none.
    pub fn reads_per_day(self, cycles: u128) -> Self {
        Self { reads_per_day: Some(cycles.max(MIN_READS_PER_DAY)), ..self }
    }
}

/// What is left of an account's allowance.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Remainder {
    pub cycles: u128,
    pub reads_per_day: u128,
    pub lead: Lead,
}

impl Remainder {
    pub fn left_for_reads(&self) -> u128 {
        self.reads_per_day.saturating_mul(2).saturating_sub(self.lead.cycles).min(self.cycles)
    }
}

impl Wallet {
    pub(super) fn remainder(&self, account: AccountId) -> Option<Remainder> {
        let left = self.store().get(tables::ALLOWANCES, account)?;
        Some(Remainder { lead: left.lead.at(self.now(), left.reads_per_day), ..left })
    }

    pub(super) fn is_exhausted(&self, account: AccountId) -> bool {
        self.remainder(account).is_some_and(|left| left.cycles == 0)
    }
}

impl Account {
    /// Bounds what the account costs, for work that somebody has prepaid. It takes the place of
    /// [`Config::reads_per_day`](crate::Config::reads_per_day).
    ///
    /// From now on the allowance pays for the account's calls, and by estimate for its events and the work on its coins.
    /// A payment that it cannot cover waits, with the problem [`Error::OverAllowance`]. To make it last, bumps,
    /// rebroadcasts and retries come at growing intervals. Once nothing is left, the account is not read and its
    /// payments are not sent again, until this method adds to it.
    ///
    /// ```
    /// # let ic = mooring_sdk::testing::MemoryIc::new();
    /// # let wallet = ic.install(mooring_sdk::Config::new(mooring_sdk::Network::Regtest, "key_1"))?;
    /// use mooring_sdk::{Allowance, Policy};
    ///
    /// let account = wallet.account("order 17", Policy::P2tr)?;
    /// let (payment, day) = (account.cycles_for(5, 2)?, 150_000_000_000);
    /// // A week of watching and the two days that reads may run ahead; a payment and its fee bumps.
    /// account.add_allowance(Allowance::new(9 * day + 3 * payment).reads_per_day(day));
    /// assert_eq!(account.allowance(), Some(9 * day + 3 * payment));
    /// # Ok::<(), mooring_sdk::Error>(())
    /// ```
    pub fn add_allowance(&self, allowance: Allowance) {
        let unpaced = Remainder { cycles: 0, reads_per_day: u128::MAX, lead: Lead::default() };
        let mut remainder = self.wallet.remainder(self.id).unwrap_or(unpaced);
        remainder.cycles = remainder.cycles.saturating_add(allowance.cycles);
        if let Some(pace) = allowance.reads_per_day {
            (remainder.reads_per_day, remainder.lead.cycles) = (pace, 0);
        }
        self.wallet.store().put(tables::ALLOWANCES, self.id, &remainder);
        self.amend(|ledger| {
            ledger.book.served = None;
            for record in ledger.payments.values_mut() {
                if record.stage == Stage::Queued || record.needs_signing() {
                    record.due_at = 0;
                } else if record.stage == Stage::Pending {
                    record.due_at = record.due_at.min(record.resend_at);
                }
            }
        });
        self.wallet.wake();
    }

    /// The cycles left of the account's allowance, if it has been given one.
    pub fn allowance(&self) -> Option<u128> {
        self.wallet.remainder(self.id).map(|remainder| remainder.cycles)
    }
}

impl Ledger<'_> {
    /// Refuses to start on signatures and broadcasts with these `fees` unless they can be paid to the end, beside the
    /// payments that are being signed already. They are in place of what the payment `replacing` would cost.
    pub fn afford(&self, fees: u128, replacing: Option<PaymentId>) -> Result<()> {
        let unsigned = self.payments.values().filter(|other| Some(other.id) != replacing && other.needs_signing());
        let versions = unsigned.filter_map(|other| other.versions.last());
        let committed = versions.map(|next| self.account.cycles_to_send(&next.draft)).sum::<Result<u128>>()?;
        // A hundredth of such a fee covers its call's overhead.
        let [needed, committed] = [fees, committed].map(|fees| fees + fees / 100);
        match self.account.allowance().map(|left| left.saturating_sub(committed)) {
            Some(left) if left < needed => Err(Error::OverAllowance { needed, left }),
            _ => self.account.wallet.0.signer.afford(fees),
        }
    }
}
