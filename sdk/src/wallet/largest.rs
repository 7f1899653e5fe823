//! An account's largest coins, at a cost that does not grow with the rest.

use std::cmp::Reverse;

use super::book::Held;
use super::ledger::Ledger;
use super::store::tables;
use super::{Account, Coin, CoinState};

const COINS_PER_STATE: usize = 100;

impl Account {
    /// Of [`Self::last_coins`], the 100 largest in each [`CoinState`], largest first. It costs the same however many
    /// coins strangers have sent, and new coins cannot crowd out confirmed ones.
    pub fn largest_coins(&self) -> Vec<Coin> {
        let store = self.wallet.store();
        let coins = store.get(tables::LARGEST, self.id).unwrap_or_else(|| self.ledger().largest());
        let depth = store.get(tables::DEPTHS, self.id);
        coins.iter().map(|(held, state)| held.report(*state, depth)).collect()
    }
}

impl Ledger<'_> {
    /// A small book is cheap enough to load instead.
    pub fn store_largest(&self) {
        if self.book.is_large() {
            self.store().put(tables::LARGEST, self.account.id, &self.largest());
        } else {
            self.store().remove(tables::LARGEST, self.account.id);
        }
    }

    fn largest(&self) -> Vec<(Held, CoinState)> {
        let mut by_state: [Vec<_>; 4] = Default::default();
        self.coin_states().for_each(|(held, state)| by_state[state as usize].push((held, state)));
        let rank = |(held, _): &(&Held, _)| (Reverse(held.coin.value), held.coin.height, held.coin.outpoint);
        for coins in by_state.iter_mut().filter(|coins| coins.len() > COINS_PER_STATE) {
            coins.select_nth_unstable_by_key(COINS_PER_STATE, rank);
            coins.truncate(COINS_PER_STATE);
        }
        let mut coins = by_state.concat();
        coins.sort_unstable_by_key(rank);
        coins.into_iter().map(|(held, state)| (*held, state)).collect()
    }
}
