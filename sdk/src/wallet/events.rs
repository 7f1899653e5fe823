//! What the wallet tells its host, and alarms.

use bitcoin::{Amount, OutPoint};
use serde::{Deserialize, Serialize};

use super::store::tables;
use super::{PaymentState, Wallet};
use crate::error::at_most;
use crate::{Error, Result};

const MAX_ALARM_NAME_BYTES: usize = 128;

/// Something that happened, for the handler given to [`Config::on_event`](crate::Config::on_event).
// Stored by position: add variants at the end, and change none.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub enum Event {
    /// A coin on a watched account has reached its confirmations. This comes once for each coin, and never for change.
    Deposit(Deposit),
    /// A reported deposit is gone, and no payment of the account is known to have spent it: a reorganisation took it,
    /// or an outside key or a PSBT spent it.
    DepositLost(Deposit),
    /// A lost deposit has its confirmations again, or turns out to have been spent by a payment of the account.
    DepositRestored(Deposit),
    /// A payment was made, or its state, txid or problem changed.
    Payment {
        /// The account's name.
        name: Vec<u8>,
        /// The payment's idempotency key.
        key: String,
        /// Its state at that moment.
        state: PaymentState,
    },
    /// An alarm's time has come.
    Alarm {
        /// The name that it was set under.
        name: Vec<u8>,
    },
}

/// A coin that somebody sent to a watched account.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Deposit {
    /// The account's name.
    pub name: Vec<u8>,
    /// The account's address.
    pub address: String,
    /// The coin.
    pub outpoint: OutPoint,
    /// Its value.
    pub amount: Amount,
    /// The height at which it was mined.
    pub height: u32,
}

impl Wallet {
    /// Sets the alarm called `name` (at most 128 bytes) for `time`, in nanoseconds since 1970, in place of any earlier
    /// setting. It outlives upgrades, and comes once as an [`Event::Alarm`] at the first poll from then on.
    ///
    /// ```
    /// # use mooring_sdk::*;
    /// # async fn example() -> Result<()> {
    /// let in_an_hour = ic_cdk::api::time() + 3_600 * 1_000_000_000;
    /// wallet().set_alarm("order 17", in_an_hour)?;
    /// # Ok(()) }
    /// ```
    pub fn set_alarm(&self, name: impl AsRef<[u8]>, time: u64) -> Result<()> {
        let name = name.as_ref().to_vec();
        at_most(MAX_ALARM_NAME_BYTES, "bytes in an alarm's name", name.len())?;
        self.require_handler()?;
        // A poll costs a call, so a timer that is running anyway is not hurried for an alarm that can wait.
        let is_urgent = time <= self.now() || self.is_idle();
        self.clear_alarm(&name);
        self.store().put(tables::ALARM_QUEUE, (time, name.clone()), &(time, name.clone()));
        self.store().put(tables::ALARMS, name, &time);
        if is_urgent {
            self.wake();
        }
        Ok(())
    }

    /// Takes back the alarm called `name`, if it is set.
    pub fn clear_alarm(&self, name: impl AsRef<[u8]>) {
        let name = name.as_ref().to_vec();
        if let Some(time) = self.store().get(tables::ALARMS, name.clone()) {
            self.store().remove(tables::ALARM_QUEUE, (time, name.clone()));
            self.store().remove(tables::ALARMS, name);
        }
    }

    pub(super) fn require_handler(&self) -> Result<()> {
        let handler = self.config().on_event.as_ref();
        handler
            .map(drop)
            .ok_or_else(|| Error::invalid("nobody would be told: give the wallet a Config::on_event handler"))
    }

    /// Queues events, and returns how many. Deposits wait even if an upgrade has taken the handler away.
    pub(super) fn publish(&self, mut events: Vec<Event>) -> usize {
        events.retain(|event| self.config().on_event.is_some() || !matches!(event, Event::Payment { .. }));
        let count = events.len();
        if count > 0 {
            for (serial, event) in self.store().take_serials(count).zip(events) {
                self.store().put(tables::EVENTS, serial, &(serial, event));
            }
        }
        count
    }

    pub(crate) fn has_events(&self) -> bool {
        self.config().on_event.is_some() && self.store().first(tables::EVENTS).is_some()
    }

    pub(crate) fn has_due_alarm(&self) -> bool {
        self.config().on_event.is_some() && self.due_alarm().is_some()
    }

    /// Hands the oldest event to the handler, and returns whether there was one.
    pub(crate) fn deliver_event(&self) -> bool {
        let Some(handler) = &self.config().on_event else { return false };
        let Some((serial, event)) = self.store().first(tables::EVENTS) else { return false };
        self.store().remove(tables::EVENTS, serial);
        handler(event);
        true
    }

    /// The same for the earliest alarm that is due.
    pub(crate) fn deliver_alarm(&self) -> bool {
        let (Some(handler), Some(name)) = (&self.config().on_event, self.due_alarm()) else { return false };
        self.clear_alarm(&name);
        handler(Event::Alarm { name });
        true
    }

    fn due_alarm(&self) -> Option<Vec<u8>> {
        self.store().first(tables::ALARM_QUEUE).filter(|(time, _)| *time <= self.now()).map(|(_, name)| name)
    }
}
