//! Time, rounds and waits. Every wait has a limit, and its failure says which link is behind.

use crate::link::Exchange;
use crate::{Devnet, Error};
use bitcoin::{BlockHash, Transaction, Txid, hashes::Hash};
use ic_btc_interface::BlockchainInfo;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

const SECOND: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(2);
/// While only the adapter has work to do, the IC's clock moves once in this many pauses.
const PAUSES_PER_SECOND: u32 = 25;
/// Enough for a timer to read, sign and send.
const ROUNDS_TO_SETTLE: usize = 30;
/// A refusal can pass, as when a parent is still on its way.
const REFUSALS_TO_GIVE_UP: u32 = 60;
/// Fresh blocks carry the real time, and the Bitcoin canister refuses those two hours ahead of its own.
const MAX_CLOCK_LAG: Duration = Duration::from_secs(30 * 60);

impl Devnet {
    /// Sets how long a wait goes on, in real time, before it fails, and returns the old limit. It starts at 60 s.
    pub fn set_patience(&mut self, patience: Duration) -> Duration {
        std::mem::replace(&mut self.patience, patience)
    }

    /// Runs one round of the IC without moving its clock, and carries what waits at the relay.
    pub fn round(&self) {
        self.ic.tick();
        self.carry_transactions();
        self.carry_blocks();
    }

    /// Moves the IC's clock one second and runs a [`round`](Self::round).
    pub fn step(&self) {
        self.ic.advance_time(SECOND);
        self.round();
    }

    /// Moves the IC's clock by exactly `duration`, in one jump, and runs 30 rounds for the timers that are due.
    ///
    /// The node's clock stays real, so blocks keep the real time.
    pub fn advance_time(&self, duration: Duration) {
        self.ic.advance_time(duration);
        (0..ROUNDS_TO_SETTLE).for_each(|_| self.round());
    }

    /// Steps until the Bitcoin canister's tip is the node's. The limit starts anew whenever the canister advances.
    pub fn sync(&self) -> Result<(), Error> {
        self.catch_up_clock();
        let (mut last, mut since, mut pauses) = (None, Instant::now(), 0);
        loop {
            let current = self.canister_tip().ok().map(|(_, hash)| hash);
            if current.is_some() && current == self.node.tip().ok() {
                return Ok(());
            }
            if current != last {
                (last, since) = (current, Instant::now());
            }
            self.check_patience(since, "the Bitcoin canister to reach bitcoind's tip")?;
            if self.carry_blocks() == Exchange::NothingNew {
                thread::sleep(PAUSE);
                pauses += 1;
                if pauses % PAUSES_PER_SECOND != 0 {
                    continue;
                }
            }
            self.ic.advance_time(SECOND);
            self.ic.tick();
        }
    }

    /// Steps until `probe` gives something, and returns that. `what` ends the sentence "gave up waiting for…".
    pub fn wait_for<T>(&self, what: &str, mut probe: impl FnMut() -> Result<Option<T>, Error>) -> Result<T, Error> {
        let since = Instant::now();
        loop {
            if let Some(found) = probe()? {
                return Ok(found);
            }
            self.check_patience(since, what)?;
            self.step();
        }
    }

    /// Steps until `condition` holds.
    pub fn wait_until(&self, what: &str, mut condition: impl FnMut() -> Result<bool, Error>) -> Result<(), Error> {
        self.wait_for(what, || Ok(condition()?.then_some(())))
    }

    /// Steps until a transaction is in the node's mempool or on its best chain, and returns it.
    ///
    /// # Errors
    ///
    /// [`Error::TransactionRefused`] gives `bitcoind`'s reason, which the IC never reports.
    pub fn wait_for_transaction(&self, txid: Txid) -> Result<Transaction, Error> {
        let mut refusals = 0;
        let arrived = self.wait_for(&format!("transaction {txid}"), || {
            if !self.node.is_running() {
                return Ok(None);
            }
            if self.node.confirmations(txid)?.is_some() {
                return Ok(Some(self.node.transaction(txid)?));
            }
            let refused = self.refusal(txid);
            refusals += u32::from(refused.is_some());
            refused.filter(|_| refusals >= REFUSALS_TO_GIVE_UP).map_or(Ok(None), Err)
        });
        arrived.map_err(|error| match error {
            Error::Timeout { waiting_for, status } if self.sent_transaction(txid).is_none() => {
                Error::Timeout { waiting_for: format!("{waiting_for}, which no canister has sent"), status }
            }
            Error::Timeout { .. } => self.refusal(txid).unwrap_or(error),
            other => other,
        })
    }

    /// The transactions that canisters have sent, in order and without repeats, whether the node took them or not.
    /// The newest 10,000 are kept.
    pub fn sent_transactions(&self) -> Vec<Transaction> {
        self.courier().sent().map(|(_, tx)| tx.clone()).collect()
    }

    fn sent_transaction(&self, txid: Txid) -> Option<Transaction> {
        self.courier().sent().find(|(id, _)| *id == txid).map(|(_, tx)| tx.clone())
    }

    fn refusal(&self, txid: Txid) -> Option<Error> {
        let reason = self.node.refusal(&self.sent_transaction(txid)?).ok()??;
        Some(Error::TransactionRefused { txid, reason })
    }

    pub(crate) fn wait_in_real_time(&self, what: &str, mut condition: impl FnMut() -> bool) -> Result<(), Error> {
        let since = Instant::now();
        while !condition() {
            self.check_patience(since, what)?;
            thread::sleep(PAUSE);
        }
        Ok(())
    }

    pub(crate) fn canister_tip(&self) -> Result<(u32, BlockHash), Error> {
        let method = "get_blockchain_info";
        let info: BlockchainInfo = self.bitcoin_canister().query(method, ())?;
        let hash = BlockHash::from_slice(&info.block_hash);
        Ok((info.height, hash.map_err(|error| Error::Candid { method: method.into(), cause: error.to_string() })?))
    }

    pub(crate) fn catch_up_clock(&self) {
        let now = SystemTime::now();
        if self.ic.get_time() + MAX_CLOCK_LAG < now.into() {
            self.ic.set_time(now.into());
        }
    }

    pub(crate) fn carry_transactions(&self) {
        self.courier().carry_transactions(self.relay(), &self.node);
    }

    fn carry_blocks(&self) -> Exchange {
        self.courier().carry_blocks(self.relay())
    }

    fn check_patience(&self, since: Instant, what: &str) -> Result<(), Error> {
        if since.elapsed() <= self.patience {
            return Ok(());
        }
        Err(Error::Timeout { waiting_for: what.to_owned(), status: Box::new(self.status()) })
    }
}
