//! The work that nobody calls for: following payments and watching for deposits.

use std::ops::Bound;

use bitcoin::{BlockHash, FeeRate};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::book::{AccountId, Book};
use super::ledger::Ledger;
use super::record::{NEVER, PaymentId, Stage, Suspension};
use super::store::tables;
use super::{Account, Resource, Wallet};
use crate::reader::BlockId;
use crate::{Error, Result};

/// The accounts that are served side by side.
const CONCURRENT_ACCOUNTS: usize = 16;

/// When an account with open payments next needs the driver: at a time, or at any tip but one.
#[derive(Deserialize, Serialize)]
pub(super) struct Due {
    pub account: AccountId,
    pub at: u64,
    pub served: Option<BlockHash>,
}

/// One turn through the watched accounts, which starts again at each block from where it was.
#[derive(Default, Deserialize, Serialize)]
pub(super) struct Round {
    tip: Option<BlockHash>,
    /// The last account read.
    cursor: Option<AccountId>,
    /// The cursor when the tip was first seen.
    start: Option<AccountId>,
    wrapped: bool,
    finished: bool,
    calls: u64,
}

impl Wallet {
    /// Does all that is due, and hands the events to their handler. A canister's timer does this by itself.
    pub async fn tick(&self) {
        self.work().await;
        while self.deliver_event() || self.deliver_alarm() {}
    }

    /// Whether [`Self::tick`] has nothing to do or to wait for. A canister's timer is off meanwhile.
    pub fn is_idle(&self) -> bool {
        self.keys().is_some()
            && !self.follows_chain()
            && !self.has_events()
            && self.store().first(tables::ALARM_QUEUE).is_none()
    }

    /// The tip's height when the timer last looked, which it does while an account is watched or has open payments.
    /// It shows progress: credit nothing by it.
    pub fn last_height(&self) -> Option<u32> {
        self.store().get(tables::HEIGHT, ())
    }

    fn follows_chain(&self) -> bool {
        self.store().first(tables::AGENDA).is_some() || self.store().first(tables::WATCHED).is_some()
    }

    /// Failures need no handling here: whatever they left undone is still due at the next poll.
    pub(crate) async fn work(&self) {
        let Ok(_driving) = self.lock(Resource::Driver) else { return };
        self.0.woken.set(false);
        if self.ready().await.is_err() || !self.follows_chain() {
            return;
        }
        let tip = self.reader().tip(0).await.ok();
        tip.inspect(|tip| self.store().put(tables::HEIGHT, (), &tip.height));
        self.serve_agenda(tip).await;
        if let Some(tip) = tip {
            self.read_watched(tip).await;
        }
        if self.0.woken.get() {
            self.0.runtime.wake();
        }
    }

    pub(super) fn retry_at(&self) -> u64 {
        self.now() + self.config().poll_interval.as_nanos() as u64
    }

    fn timers_account(&self, book: Book) -> Option<Account> {
        self.account(book.name, book.policy).ok().map(|account| Account { for_timer: true, ..account })
    }

    async fn serve_agenda(&self, tip: Option<BlockId>) {
        let mut agenda = self.store().scan(tables::AGENDA, Bound::Unbounded, Bound::Unbounded, usize::MAX);
        for dormant in agenda.iter().filter(|due| due.at == NEVER && self.is_exhausted(due.account)) {
            self.store().remove(tables::AGENDA, dormant.account);
        }
        let is_behind = |due: &Due| tip.is_some_and(|tip| due.served != Some(tip.hash));
        agenda.retain(|due| due.at <= self.now() || is_behind(due) && !self.is_resting(due.account));
        // A different group goes first each time, so that one that traps starves no other.
        let first = self.now() / self.config().poll_interval.as_nanos() as u64 % agenda.len().max(1) as u64;
        agenda.rotate_left(first as usize);
        for group in agenda.chunks(CONCURRENT_ACCOUNTS).take_while(|_| !self.0.runtime.is_stopping()) {
            let books = group.iter().filter_map(|due| self.store().get(tables::BOOKS, due.account));
            let accounts: Vec<Account> = books.filter_map(|book| self.timers_account(book)).collect();
            join_all(accounts.iter().map(|account| account.serve(tip))).await;
        }
    }

    async fn read_watched(&self, tip: BlockId) {
        if self.store().first(tables::WATCHED).is_none() {
            return;
        }
        let mut round = self.store().get(tables::WATCH_ROUND, ()).unwrap_or_default();
        if round.tip != Some(tip.hash) {
            round = Round { tip: Some(tip.hash), cursor: round.cursor, start: round.cursor, ..Round::default() };
        }
        let budget = u64::from(self.config().watch_budget);
        while !round.finished && round.calls < budget && !self.0.runtime.is_stopping() {
            // A group can overrun the budget only by the extra pages of large accounts.
            let size = (budget - round.calls).div_ceil(2).min(CONCURRENT_ACCOUNTS as u64) as usize;
            let group = round.next_group(self, size);
            // Stored first, so that a group that traps is passed over next time.
            self.store().put(tables::WATCH_ROUND, (), &round);
            let calls_before = self.reader().calls();
            let awake = group.into_iter().filter(|&id| !self.is_resting(id));
            let books = awake.filter_map(|id| self.store().get(tables::BOOKS, id));
            let unread = books.filter(|book| book.served != Some(tip.hash));
            let accounts: Vec<Account> = unread.filter_map(|book| self.timers_account(book)).collect();
            join_all(accounts.iter().map(|account| account.look_for_deposits(tip))).await;
            round.calls += self.reader().calls() - calls_before;
            self.store().put(tables::WATCH_ROUND, (), &round);
        }
    }
}

impl Round {
    fn next_group(&mut self, wallet: &Wallet, size: usize) -> Vec<AccountId> {
        let end = self.start.filter(|_| self.wrapped).map_or(Bound::Unbounded, Bound::Included);
        let group =
            wallet.store().scan(tables::WATCHED, self.cursor.map_or(Bound::Unbounded, Bound::Excluded), end, size);
        self.cursor = group.last().copied().or(self.cursor);
        if group.len() < size || self.wrapped && self.cursor == self.start {
            if self.wrapped || self.start.is_none() {
                self.finished = true;
            } else {
                (self.wrapped, self.cursor) = (true, None);
            }
        }
        group
    }
}

impl Account {
    async fn look_for_deposits(&self, tip: BlockId) {
        let read = async {
            self.refresh_cheaply().await?;
            self.track().await
        };
        if let Err(error) = read.await {
            self.note_failed_read(&error, Some(tip), false);
        }
    }

    /// Puts the account on the agenda, so that it neither holds the others up nor is missed.
    fn note_failed_read(&self, error: &Error, tip: Option<BlockId>, was_serving: bool) {
        // Only a new block can change these, and trying at every poll would be costly.
        let will_recur = is_too_costly(error) || matches!(error, Error::TooManyConfirmations { .. });
        let noted = self.edit_paced_if(!self.wallet.is_resting(self.id), |ledger| {
            ledger.book.served = tip.filter(|_| will_recur).map(|tip| tip.hash);
            for record in ledger.payments.values_mut().filter(|record| record.stage != Stage::Pending) {
                record.due_at = match record.stage {
                    // It was queued during the read, and has yet to be tried with the coins last seen.
                    Stage::Queued if !was_serving => record.due_at,
                    // No new block will bring it up again while the account rests.
                    Stage::Queued if !will_recur => self.retry_at(record, error),
                    _ if record.due_at > self.wallet.now() => record.due_at,
                    _ => NEVER,
                };
                record.problem = Some(error.clone());
            }
            Ok(())
        });
        noted.expect("only the change itself can fail");
    }

    async fn serve(&self, tip: Option<BlockId>) {
        // Signing and sending need no view of the chain, so they go on even if that cannot be had.
        if let Err(error) = self.follow_chain().await {
            self.note_failed_read(&error, tip, true);
        }
        let now = self.wallet.now();
        let due = self.ledger().due(now);
        // In order, since a node takes a child only after its parent.
        for id in due {
            if let Ok(lock) = self.wallet.lock(Resource::Payment(id)) {
                drop(self.dispatch(id, &lock).await);
            }
        }
    }

    async fn follow_chain(&self) -> Result<()> {
        // A flood of coins must not hold payments up: if it cannot be read, they are made from the coins last seen.
        let is_resting = self.wallet.is_resting(self.id) && !self.had_better_read();
        let synced = if is_resting { Ok(()) } else { self.sync().await };
        if synced.as_ref().is_err_and(|error| !is_too_costly(error)) {
            return synced;
        }
        let estimate = if self.ledger().needs_estimate() { Some(self.fee_rate().await?) } else { None };
        self.edit_paced_if(!is_resting, |ledger| {
            let mut all_served = true;
            for id in ledger.parents_first() {
                match self.wallet.lock(Resource::Payment(id)) {
                    Ok(_unused_elsewhere) => ledger.revise_by_policy(id, estimate),
                    Err(_) => all_served = false,
                }
            }
            if let Some(estimate) = estimate {
                ledger.start_queued(estimate);
            }
            ledger.book.served = ledger.depth.map(|depth| depth.tip.hash).filter(|_| all_served && !is_resting);
            Ok(())
        })?;
        synced
    }
}

fn is_too_costly(failed_read: &Error) -> bool {
    matches!(failed_read, Error::LimitExceeded { .. } | Error::OverAllowance { .. })
}

impl Ledger<'_> {
    fn due(&self, now: u64) -> Vec<PaymentId> {
        let is_due = |id: &PaymentId| self.payments[id].stage == Stage::Pending && self.payments[id].due_at <= now;
        self.parents_first().into_iter().filter(is_due).collect()
    }

    fn needs_estimate(&self) -> bool {
        self.payments.values().any(|record| record.stage == Stage::Queued || self.is_overdue(record, 0))
    }

    /// Half of an allowance is kept back, to go on sending and following the payment.
    fn check_room_for_bump(&self, id: PaymentId) -> Result<()> {
        let Some((left, newest)) = self.account.allowance().zip(self.payments[&id].versions.last()) else {
            return Ok(());
        };
        let (needed, left) = (self.account.cycles_to_send(&newest.draft)?, left / 2);
        if needed > left { Err(Error::OverAllowance { needed, left }) } else { Ok(()) }
    }

    fn revise_by_policy(&mut self, id: PaymentId, estimate: Option<FeeRate>) {
        let outcome = match self.payments[&id].stage {
            Stage::Suspended(Suspension::CannotRebuild) => self.rebuild(id),
            Stage::Suspended(_) | Stage::Mined(_) => Ok(()),
            _ => match estimate.and_then(|estimate| self.policy_rate(id, estimate)) {
                Some(rate) => self.check_room_for_bump(id).and_then(|()| self.bump(id, Some(rate), rate)),
                None => return,
            },
        };
        self.payments.entry(id).and_modify(|record| record.problem = outcome.err());
    }
}
