//! Telling the host of deposits, each once, and of their loss.

use std::collections::BTreeSet;

use bitcoin::OutPoint;

use super::book::{Credited, Held};
use super::ledger::Ledger;
use super::store::tables;
use super::{Deposit, Event};
use crate::build::Utxo;

impl Ledger<'_> {
    pub fn credit_deposits(&mut self) {
        if !self.book.watched {
            return;
        }
        for index in 0..self.book.coins.len() {
            let Held { coin, confirmed: true, own: false } = self.book.coins[index] else { continue };
            let earlier = self.book.credited.get(&coin.outpoint).copied();
            if earlier.is_none() && self.store().get(tables::SPENT, coin.outpoint).is_none() {
                self.events.push(Event::Deposit(self.deposit(coin)));
            } else if earlier.is_some_and(|credited| credited.lost) {
                self.events.push(Event::DepositRestored(self.deposit(coin)));
            }
            self.book.credited.insert(coin.outpoint, Credited { coin, lost: false });
        }
    }

    /// Reports the credited deposits that are gone though no payment of ours spent them. Payments are judged first.
    pub fn report_lost_deposits(&mut self) {
        let consumed_by = |settled: bool| -> BTreeSet<OutPoint> {
            let records = self.payments.values().filter(|record| record.is_open() != settled);
            records.flat_map(|record| self.consumed(record)).collect()
        };
        let (for_good, for_now) = (consumed_by(true), consumed_by(false));
        let surely_spent: BTreeSet<OutPoint> =
            self.payments.values().flat_map(|record| self.surely_consumed(record)).collect();
        for (outpoint, mut credited) in std::mem::take(&mut self.book.credited) {
            // A deposit that only some of the possible versions spent stays as it was.
            let lost = if credited.lost {
                !surely_spent.contains(&outpoint)
            } else {
                !self.book.holds(outpoint) && !for_good.contains(&outpoint) && !for_now.contains(&outpoint)
            };
            if lost != credited.lost && self.book.watched {
                let event = if lost { Event::DepositLost } else { Event::DepositRestored };
                self.events.push(event(self.deposit(credited.coin)));
                credited.lost = lost;
            }
            if lost || !for_good.contains(&outpoint) {
                self.book.credited.insert(outpoint, credited);
            }
        }
        self.book.contested.retain(|outpoint| !for_good.contains(outpoint));
    }

    fn deposit(&self, coin: Utxo) -> Deposit {
        let (name, address) = (self.book.name.clone(), self.account.address().to_string());
        Deposit { name, address, outpoint: coin.outpoint, amount: coin.value, height: coin.height }
    }
}
