//! A wallet's settings.

use std::rc::Rc;
use std::time::Duration;

use bitcoin::FeeRate;
use candid::Principal;

use crate::build::fee::{RELAY_RATE, millisats};
use crate::{Error, Event, Network, Result};

/// The deepest that the public Bitcoin canister counts.
const MAX_CONFIRMATIONS: u32 = 144;
/// Less would not pay for a read in days, and is surely in another unit.
pub(crate) const MIN_READS_PER_DAY: u128 = 1_000_000_000;

/// A wallet's settings. An upgrade may change any of them but the network and the key name.
///
/// ```
/// use mooring_sdk::{Config, FeeRate, Network};
///
/// let config = Config::new(Network::Mainnet, "key_1").confirmations(4).max_fee_rate(FeeRate::from_sat_per_vb_u32(200));
/// ```
#[derive(Clone)]
#[must_use]
pub struct Config {
    pub(crate) network: Network,
    pub(crate) key_name: String,
    pub(crate) bitcoin_canister: Principal,
    pub(crate) confirmations: u32,
    pub(crate) finality: u32,
    pub(crate) min_fee_rate: FeeRate,
    pub(crate) fallback_fee_rate: FeeRate,
    pub(crate) max_fee_rate: FeeRate,
    pub(crate) bump_after: Option<u32>,
    pub(crate) poll_interval: Duration,
    pub(crate) watch_budget: u32,
    pub(crate) page_limit: u32,
    pub(crate) reads_per_day: Option<u128>,
    pub(crate) on_event: Option<Rc<dyn Fn(Event)>>,
}

impl Config {
    /// The defaults for `network`, with the threshold key called `key_name` (`key_1` in production).
    pub fn new(network: Network, key_name: impl Into<String>) -> Self {
        let local = network == Network::Regtest;
        Self {
            network,
            key_name: key_name.into(),
            bitcoin_canister: network.bitcoin_canister(),
            confirmations: if local { 1 } else { 6 },
            finality: 6,
            min_fee_rate: RELAY_RATE,
            fallback_fee_rate: FeeRate::from_sat_per_vb_u32(2),
            max_fee_rate: FeeRate::from_sat_per_vb_u32(500),
            bump_after: Some(6),
            poll_interval: Duration::from_secs(if local { 1 } else { 60 }),
            watch_budget: 1_000,
            page_limit: crate::reader::DEFAULT_PAGE_LIMIT,
            reads_per_day: (!local).then_some(1_000_000_000_000),
            on_event: None,
        }
    }

    /// Uses another Bitcoin canister than the network's public one.
    pub fn bitcoin_canister(self, id: Principal) -> Self {
        Self { bitcoin_canister: id, ..self }
    }

    /// The confirmations after which a deposit counts and can be spent: 1 to 144. Default: 6, and 1 on regtest.
    pub fn confirmations(self, confirmations: u32) -> Self {
        Self { confirmations, ..self }
    }

    /// The confirmations after which a payment is settled and no longer followed: 1 to 144. Default: 6.
    pub fn finality(self, confirmations: u32) -> Self {
        Self { finality: confirmations, ..self }
    }

    /// The lowest fee rate ever paid. Default: 1 sat/vB, which old and new nodes relay.
    pub fn min_fee_rate(self, rate: FeeRate) -> Self {
        Self { min_fee_rate: rate, ..self }
    }

    /// The fee rate while the Bitcoin canister has no percentiles. Default: 2 sat/vB.
    pub fn fallback_fee_rate(self, rate: FeeRate) -> Self {
        Self { fallback_fee_rate: rate, ..self }
    }

    /// The highest fee rate that is estimated or may be asked for. Default: 500 sat/vB.
    pub fn max_fee_rate(self, rate: FeeRate) -> Self {
        Self { max_fee_rate: rate, ..self }
    }

    /// Bumps a payment's fee each time it has stayed unmined for so many blocks, or never. Default: 6.
    ///
    /// A bump pays the current estimate, and at least a quarter more than before. It stops at four times the estimate
    /// or the first rate, whichever is higher. A payment that names its own fee rate is left alone.
    pub fn bump_after(self, blocks: Option<u32>) -> Self {
        Self { bump_after: blocks, ..self }
    }

    /// How often to look for a new block, and for due alarms, while there is anything to wait for.
    /// Default: a minute, and a second on regtest.
    pub fn poll_interval(self, interval: Duration) -> Self {
        Self { poll_interval: interval, ..self }
    }

    /// The calls to the Bitcoin canister after which no more watched accounts are read until the next block, when the
    /// rest get their turn. An empty account takes one call, and one with up to 1,000 coins two. Default: 1,000.
    pub fn watch_budget(self, calls_per_block: u32) -> Self {
        Self { watch_budget: calls_per_block, ..self }
    }

    /// The pages of 1,000 coins after which a read of one account fails. It bounds what a flood of coins can make a read
    /// cost; raise it to spend from an account that has more. Default: 200.
    pub fn page_limit(self, pages: u32) -> Self {
        Self { page_limit: pages, ..self }
    }

    /// The cycles a day that the timer may spend on reading one account, which anyone can make dearer by sending it
    /// coins: at least a billion, or no bound. Default: a trillion, and no bound on regtest.
    ///
    /// The timer skips blocks while it is six hours' worth ahead, so deposits, bumps and settling come later. It goes on
    /// making payments from the coins last seen. Reads that the host asks for are neither counted nor refused, and an
    /// account with an [`Allowance`](crate::Allowance) is bound by that instead.
    pub fn reads_per_day(self, cycles: Option<u128>) -> Self {
        Self { reads_per_day: cycles, ..self }
    }

    /// Calls `handler` once for each [`Event`]: in order, except that alarms do not wait for the others.
    ///
    /// An event leaves the queue in the same message that runs the handler, so what the handler writes and the fact
    /// that it ran are committed together. If it traps, the same event comes again at the next poll.
    pub fn on_event(self, handler: impl Fn(Event) + 'static) -> Self {
        Self { on_event: Some(Rc::new(handler)), ..self }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        check_confirmations(self.confirmations)?;
        check_confirmations(self.finality)?;
        if self.key_name.is_empty() {
            return Err(Error::invalid("the key name is empty"));
        }
        if self.min_fee_rate == FeeRate::ZERO || self.min_fee_rate > self.max_fee_rate {
            return Err(Error::invalid("the lowest fee rate must be above zero and at most the highest"));
        }
        if self.poll_interval < Duration::from_secs(1) || self.poll_interval > Duration::from_secs(86_400) {
            return Err(Error::invalid("the poll interval must be from a second to a day"));
        }
        if self.watch_budget == 0 || self.bump_after == Some(0) {
            return Err(Error::invalid("the watch budget and the blocks before a bump must be above zero"));
        }
        if self.reads_per_day.is_some_and(|cycles| cycles < MIN_READS_PER_DAY) {
            return Err(Error::invalid("the reads of a day must be given at least a billion cycles"));
        }
        Ok(())
    }

    /// Accepts a rate that a caller named.
    pub(crate) fn check_fee_rate(&self, rate: FeeRate) -> Result<FeeRate> {
        if rate < self.min_fee_rate {
            Err(Error::FeeRateTooLow { minimum: millisats(self.min_fee_rate) })
        } else if rate > self.max_fee_rate {
            Err(Error::FeeRateTooHigh { maximum: millisats(self.max_fee_rate) })
        } else {
            Ok(rate)
        }
    }

    /// The median of recent rates, between the floor and the cap.
    pub(crate) fn estimate(&self, percentiles: &[FeeRate]) -> FeeRate {
        let median = percentiles.get(percentiles.len() / 2).copied();
        median.unwrap_or(self.fallback_fee_rate).clamp(self.min_fee_rate, self.max_fee_rate)
    }
}

pub(crate) fn check_confirmations(confirmations: u32) -> Result<()> {
    if (1..=MAX_CONFIRMATIONS).contains(&confirmations) {
        Ok(())
    } else {
        Err(Error::invalid(format!("confirmations must be from 1 to {MAX_CONFIRMATIONS}, not {confirmations}")))
    }
}
