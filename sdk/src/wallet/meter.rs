//! Counting what an account costs, against its allowance and its pace.

use std::rc::Rc;

use super::book::{AccountId, Book};
use super::store::tables;
use super::{Account, Wallet};
use crate::keys::Scheme;
use crate::reader::{Reader, is_chain_read};
use crate::runtime::{Answer, Call, CallError, Reply, Runtime};
use crate::signer::Signer;

// What the canister pays on a subnet of 13 nodes. The escrow's tests check that it pays no more.

/// Beside the callee's fee: messages, and the instructions to handle them.
const CYCLES_PER_CALL: u128 = 30_000_000;
const CYCLES_PER_BYTE: u128 = 4_000;
/// For each change to a large book, with the loads that lead up to it.
const CYCLES_PER_ENTRY: u128 = 50_000;
/// To queue and deliver it to a handler that does little.
const CYCLES_PER_EVENT: u128 = 3_000_000;
/// Events bring on an early poll, and messages of their own.
const CYCLES_PER_DELIVERY: u128 = 250_000_000;

/// The IC as one account sees it: each call is counted, and an allowance may refuse it.
#[derive(Clone)]
pub(super) struct Meter {
    wallet: Wallet,
    account: AccountId,
    for_timer: bool,
}

impl Account {
    /// The client for all reads and broadcasts on the account's behalf.
    pub(super) fn reader(&self) -> Reader {
        self.wallet.reader().through(Rc::new(self.meter()))
    }

    pub(super) fn signer(&self) -> Signer {
        Signer::new(Rc::new(self.meter()), &self.wallet.config().key_name)
    }

    pub(super) fn meter(&self) -> Meter {
        Meter { wallet: self.wallet.clone(), account: self.id, for_timer: self.for_timer }
    }
}

impl Meter {
    /// Like the reads, this grows with the coins that anyone sends.
    pub fn count_change(&self, book: &Book, is_paced: bool) {
        if book.is_large() {
            self.settle(is_paced, 0, CYCLES_PER_ENTRY * book.entries() as u128);
        }
    }

    /// The same goes for events.
    pub fn count_events(&self, count: usize, is_paced: bool) {
        self.settle(is_paced, 0, CYCLES_PER_DELIVERY + CYCLES_PER_EVENT * count as u128);
    }

    /// Takes `cost`, of which `paid` was taken before.
    fn settle(&self, is_paced: bool, paid: u128, cost: u128) {
        let paced = if is_paced { cost.saturating_sub(paid) } else { 0 };
        if let Some(mut remainder) = self.wallet.remainder(self.account) {
            remainder.cycles = remainder.cycles.saturating_add(paid).saturating_sub(cost);
            remainder.lead.cycles += paced;
            self.wallet.store().put(tables::ALLOWANCES, self.account, &remainder);
        } else if self.for_timer && is_paced {
            self.wallet.count_timers_read(self.account, paced);
        }
    }

    fn inner(&self) -> &dyn Runtime {
        &*self.wallet.0.runtime
    }
}

impl Runtime for Meter {
    fn call(&self, call: Call) -> Reply {
        let (is_read, attached) = (is_chain_read(&call), call.cycles);
        let overhead = CYCLES_PER_CALL + CYCLES_PER_BYTE * call.argument.len() as u128;
        // Taken first, since a trap may undo whatever is done with the answer.
        let mut paid = overhead + if is_read { 0 } else { attached };
        if let Some(remainder) = self.wallet.remainder(self.account) {
            // A read gets back nearly all that it attaches, and may take the last cycle.
            let (needed, left) = if is_read { (1, remainder.left_for_reads()) } else { (attached, remainder.cycles) };
            if left < needed {
                let refusal = CallError::OverAllowance { needed: needed.max(overhead), left };
                return Box::pin(std::future::ready(Answer::new(Err(refusal), attached)));
            }
            paid = paid.min(remainder.cycles);
        } else if !(self.for_timer && is_read) {
            return self.inner().call(call);
        }
        self.settle(is_read, 0, paid);
        let (meter, reply) = (self.clone(), self.inner().call(call));
        Box::pin(async move {
            let answer = reply.await;
            let bytes = answer.outcome.as_ref().map_or(0, Vec::len) as u128;
            meter.settle(is_read, paid, overhead + attached.saturating_sub(answer.refund) + CYCLES_PER_BYTE * bytes);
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
