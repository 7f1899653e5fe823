//! A bound on the cycles that one account can cost.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::book::AccountId;
use super::ledger::Ledger;
use super::record::{PaymentId, Stage};
use super::store::tables;
use super::{Account, Wallet};
use crate::keys::Scheme;
use crate::reader::{Reader, is_chain_read};
use crate::runtime::{Answer, Call, CallError, Reply, Runtime};
use crate::signer::Signer;
use crate::{Error, Result};

const NANOS_PER_DAY: u128 = 86_400_000_000_000;
/// What a call costs beside the callee's fee, on a subnet of 13 nodes: messages, and the instructions to handle them.
const CYCLES_PER_CALL: u128 = 30_000_000;
const CYCLES_PER_BYTE: u128 = 4_000;

/// Cycles for the calls that the wallet makes for one account; see [`Account::add_allowance`].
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

    /// Paces the reads of the account's coins, so that a flood of coins cannot use up what its payments need.
    ///
    /// From then on reads cost at most this rate and two days' worth more, give or take the calls in flight. The timer
    /// skips blocks while they are six hours' worth ahead, and meanwhile makes payments from the coins last seen.
    /// Without this, the account keeps the pace that it has: at first none.
    pub fn reads_per_day(self, cycles: u128) -> Self {
        Self { reads_per_day: Some(cycles), ..self }
    }
}

/// What is left of an account's allowance.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Remainder {
    cycles: u128,
    reads_per_day: u128,
    /// By how many cycles reads were ahead of their pace, and when.
    lead: u128,
    lead_at: u64,
}

impl Remainder {
    fn at(self, now: u64) -> Self {
        let earned = self.reads_per_day.saturating_mul(now.saturating_sub(self.lead_at).into()) / NANOS_PER_DAY;
        Self { lead: self.lead.saturating_sub(earned), lead_at: now, ..self }
    }

    fn left_for_reads(&self) -> u128 {
        self.reads_per_day.saturating_mul(2).saturating_sub(self.lead).min(self.cycles)
    }
}

impl Wallet {
    fn remainder(&self, account: AccountId) -> Option<Remainder> {
        self.store().get(tables::ALLOWANCES, account).map(|remainder| remainder.at(self.now()))
    }

    /// Whether the timer must leave the account unread for now. It stops early, so that a long read has room to end.
    pub(super) fn is_resting(&self, account: AccountId) -> bool {
        self.remainder(account).is_some_and(|left| left.cycles == 0 || left.lead >= left.reads_per_day / 4)
    }

    pub(super) fn is_exhausted(&self, account: AccountId) -> bool {
        self.remainder(account).is_some_and(|left| left.cycles == 0)
    }
}

impl Account {
    /// Bounds what the account costs, for work that somebody has prepaid. Without an allowance there is no bound.
    ///
    /// From now on each call for the account is taken out of the allowance: the callee's fee, and an estimate of the
    /// rest. A payment that it cannot cover waits, with the problem [`Error::OverAllowance`]. To make it last, bumps,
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
        let unpaced = Remainder { cycles: 0, reads_per_day: u128::MAX, lead: 0, lead_at: 0 };
        let mut remainder = self.wallet.remainder(self.id).unwrap_or(unpaced);
        remainder.cycles = remainder.cycles.saturating_add(allowance.cycles);
        if let Some(pace) = allowance.reads_per_day {
            (remainder.reads_per_day, remainder.lead) = (pace, 0);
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

    /// The client for all reads and broadcasts on the account's behalf.
    pub(super) fn reader(&self) -> Reader {
        self.wallet.reader().through(Rc::new(self.metered()))
    }

    pub(super) fn signer(&self) -> Signer {
        Signer::new(Rc::new(self.metered()), &self.wallet.config().key_name)
    }

    fn metered(&self) -> Metered {
        Metered { wallet: self.wallet.clone(), account: self.id }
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

/// The IC as one account sees it: each call is paid for out of its allowance.
#[derive(Clone)]
struct Metered {
    wallet: Wallet,
    account: AccountId,
}

impl Metered {
    /// Takes `cost` for a call, of which `paid` was taken before.
    fn settle(&self, is_read: bool, paid: u128, cost: u128) {
        let Some(mut remainder) = self.wallet.remainder(self.account) else { return };
        remainder.cycles = remainder.cycles.saturating_add(paid).saturating_sub(cost);
        remainder.lead += if is_read { cost.saturating_sub(paid) } else { 0 };
        self.wallet.store().put(tables::ALLOWANCES, self.account, &remainder);
    }

    fn inner(&self) -> &dyn Runtime {
        &*self.wallet.0.runtime
    }
}

impl Runtime for Metered {
    fn call(&self, call: Call) -> Reply {
        let Some(remainder) = self.wallet.remainder(self.account) else { return self.inner().call(call) };
        let (is_read, attached) = (is_chain_read(&call), call.cycles);
        // A read gets back nearly all that it attaches, and may take the last cycle.
        let (needed, left) = if is_read { (1, remainder.left_for_reads()) } else { (attached, remainder.cycles) };
        let overhead = CYCLES_PER_CALL + CYCLES_PER_BYTE * call.argument.len() as u128;
        if left < needed {
            let refusal = CallError::OverAllowance { needed: needed.max(overhead), left };
            return Box::pin(std::future::ready(Answer::new(Err(refusal), attached)));
        }
        // Taken first, since a trap may undo whatever is done with the answer.
        let paid = (overhead + if is_read { 0 } else { attached }).min(remainder.cycles);
        self.settle(is_read, 0, paid);
        let (metered, reply) = (self.clone(), self.inner().call(call));
        Box::pin(async move {
            let answer = reply.await;
            let bytes = answer.outcome.as_ref().map_or(0, Vec::len) as u128;
            metered.settle(is_read, paid, overhead + attached.saturating_sub(answer.refund) + CYCLES_PER_BYTE * bytes);
            answer
        })
    }

    fn now(&self) -> u64 {
        self.inner().now()
    }

    fn is_stopping(&self) -> bool {
        self.inner().is_stopping()
    }

    fn liquid_cycles(&self) -> u128 {
        self.inner().liquid_cycles()
    }

    fn signature_cost(&self, scheme: Scheme, key_name: &str) -> Option<u128> {
        self.inner().signature_cost(scheme, key_name)
    }
}
