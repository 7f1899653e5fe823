//! Signing a payment's newest version, recording it, and sending it.

use std::time::Duration;

use bitcoin::consensus;

use super::ledger::Ledger;
use super::record::{NEVER, PaymentId, Record, Signing, Stage};
use super::store::tables;
use super::{Account, Lock};
use crate::build::Draft;
use crate::signer::{WINDOW, may_have_signed};
use crate::{Error, Result};

/// After so many windows of signatures the rest is left to the driver, so that no call or tick goes on for long.
const WINDOWS_AT_A_TIME: usize = 8;
/// An adapter holds a transaction for ten minutes, so that is how often it is sent at first.
const REBROADCAST_INTERVAL: Duration = Duration::from_secs(600);
/// After that many, the interval doubles up to five times, since each broadcast costs five billion cycles or more.
const STEADY_BROADCASTS: u32 = 6;
const LONGEST_RETRY: Duration = Duration::from_secs(3_600);

impl Account {
    /// Does whatever signing and sending is due. A failure is also kept as the payment's problem, for the driver to retry.
    pub(super) async fn dispatch(&self, id: PaymentId, _held: &Lock) -> Result<()> {
        let signing = self.sign(id).await;
        // An earlier version goes on being sent while a later one waits for signatures.
        let sending = if signing == Ok(false) { Ok(()) } else { self.broadcast(id).await };
        let outcome = signing.map(drop).and(sending);
        if let Err(error) = &outcome {
            self.amend(|ledger| {
                if let Some(record) = ledger.payments.get_mut(&id).filter(|record| record.stage == Stage::Pending) {
                    (record.problem, record.due_at) = (Some(error.clone()), self.retry_at(record, error));
                }
            });
        }
        outcome
    }

    pub(super) fn retry_at(&self, record: &Record, error: &Error) -> u64 {
        let (now, next_poll) = (self.wallet.now(), self.wallet.retry_at());
        match (self.allowance(), error) {
            (None, _) if !self.wallet.is_resting(self.id) => next_poll,
            // Adding to the allowance makes it due again.
            (Some(left), Error::OverAllowance { needed, .. }) if left < *needed => NEVER,
            // Even a refused call costs something, so an outage must not use up the allowance or outrun the pace.
            _ => next_poll.max(now + (now.saturating_sub(record.created_at) / 4).min(LONGEST_RETRY.as_nanos() as u64)),
        }
    }

    /// How long after a version's broadcast number `count`, counting from zero, the next one comes.
    fn rebroadcast_interval(&self, count: u32) -> Duration {
        let doublings = match self.allowance() {
            // A resting account cannot tell whether the payment has been mined.
            None if !self.wallet.is_resting(self.id) => count.saturating_sub(STEADY_BROADCASTS).min(5),
            _ => count.saturating_mul(2).min(7),
        };
        REBROADCAST_INTERVAL * (1 << doublings)
    }

    pub(super) fn cycles_to_send(&self, draft: &Draft) -> Result<u128> {
        const EMPTY_INPUT_BYTES: u64 = 41;
        const SEGWIT_MARKER_BYTES: u64 = 2;
        let unlocking = (self.script.unlock()?.input_bytes() - EMPTY_INPUT_BYTES) * draft.inputs.len() as u64;
        let bytes = draft.unsigned().base_size() as u64 + SEGWIT_MARKER_BYTES + unlocking;
        let signatures = self.signer().cost(self.script.scheme)? * draft.inputs.len() as u128;
        Ok(signatures + self.reader().send_cost(bytes))
    }

    /// Returns whether nothing is left to sign.
    async fn sign(&self, id: PaymentId) -> Result<bool> {
        if !self.wallet.store().get(tables::PAYMENTS, id).is_some_and(|record| record.needs_signing()) {
            return Ok(true);
        }
        for _ in 0..WINDOWS_AT_A_TIME {
            let Some(window) = self.amend(|ledger| ledger.open_window(id)) else { return Ok(true) };
            let digests = window.draft.digests(&self.script, &window.inputs)?;
            let outcomes = self.signer().sign_window(&self.script, &digests).await;
            let finished = self.edit(|ledger| ledger.close_window(id, &window, &outcomes))?;
            outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
            if finished {
                return Ok(true);
            }
        }
        self.wallet.wake();
        Ok(false)
    }

    async fn broadcast(&self, id: PaymentId) -> Result<()> {
        let (store, now) = (self.wallet.store(), self.wallet.now());
        let Some(record) = store.get(tables::PAYMENTS, id).filter(|record| record.newest_signed().is_some()) else {
            return Ok(());
        };
        let transaction = store.get(tables::TRANSACTIONS, id);
        let Some(transaction) = transaction.filter(|_| record.stage == Stage::Pending && record.resend_at <= now)
        else {
            return Ok(());
        };
        self.reader().send_bytes(transaction).await?;
        self.edit(|ledger| {
            if let Some(record) = ledger.payments.get_mut(&id).filter(|record| record.stage == Stage::Pending) {
                record.resend_at = now + self.rebroadcast_interval(record.broadcasts).as_nanos() as u64;
                (record.due_at, record.broadcasts, record.problem) = (record.resend_at, record.broadcasts + 1, None);
            }
            Ok(())
        })
    }
}

/// Inputs whose signatures are being asked for.
struct Window {
    draft: Draft,
    inputs: Vec<usize>,
    is_last: bool,
    /// Whether the version is in doubt however these requests end.
    stays_in_doubt: bool,
}

impl Ledger<'_> {
    /// Marks the version as in doubt first: after a trap, nobody would know what the signer did.
    fn open_window(&mut self, id: PaymentId) -> Option<Window> {
        let version = self.payments.get_mut(&id).filter(|record| record.needs_signing())?.versions.last_mut()?;
        let Signing::Unfinished { signatures, in_doubt } = &mut version.signing else { return None };
        let mut missing = (0..signatures.len()).filter(|&input| signatures[input].is_empty());
        let inputs = missing.by_ref().take(WINDOW).collect();
        // While an input has never been asked for, no whole transaction can exist.
        let is_last = missing.next().is_none();
        // Earlier windows may have made signatures that never arrived, and left no mark.
        let stays_in_doubt = *in_doubt || is_last && signatures.len() > WINDOW;
        *in_doubt |= is_last;
        Some(Window { draft: version.draft.clone(), inputs, is_last, stays_in_doubt })
    }

    /// Keeps the signatures, and records the transaction once it is whole. Returns whether signing is over.
    fn close_window(&mut self, id: PaymentId, window: &Window, outcomes: &[Result<Vec<u8>>]) -> Result<bool> {
        let account = self.account;
        // Meanwhile an earlier version may have settled.
        let Some(record) = self.payments.get_mut(&id) else { return Ok(true) };
        let Some(version) = record.versions.last_mut().filter(|version| version.draft == window.draft) else {
            return Ok(true);
        };
        let Signing::Unfinished { signatures, in_doubt } = &mut version.signing else { return Ok(true) };
        *in_doubt = window.stays_in_doubt;
        for (&input, outcome) in window.inputs.iter().zip(outcomes) {
            match outcome {
                Ok(signature) => signatures[input].clone_from(signature),
                Err(error) => *in_doubt |= window.is_last && may_have_signed(error),
            }
        }
        if signatures.iter().any(Vec::is_empty) {
            return Ok(false);
        }
        let transaction = version.draft.signed(&account.script, signatures)?;
        version.signing = Signing::Done { txid: transaction.compute_txid(), vsize: transaction.vsize() as u64 };
        (record.broadcasts, record.resend_at, record.problem) = (0, 0, None);
        if record.stage == Stage::Pending {
            record.due_at = 0;
        }
        account.wallet.store().put(tables::TRANSACTIONS, id, &consensus::serialize(&transaction));
        self.resend_stuck_parents(&window.draft);
        Ok(true)
    }

    /// Nodes may have dropped a parent that a block has passed over, and take it again only beside its child.
    fn resend_stuck_parents(&mut self, child: &Draft) {
        let (expected, tip_height) = (self.expected_change(), self.tip_height());
        for id in child.outpoints().filter_map(|input| expected.get(&input)) {
            if let Some(parent) = self.payments.get_mut(id).filter(|parent| parent.waiting_since < tip_height) {
                (parent.resend_at, parent.due_at) = (0, 0);
                self.account.wallet.wake();
            }
        }
    }
}
