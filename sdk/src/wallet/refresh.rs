//! Reading an account's coins, and crediting its deposits.

use std::collections::BTreeSet;

use bitcoin::OutPoint;
use futures_util::future::join;

use super::book::{Credited, Depth, Held};
use super::ledger::Ledger;
use super::record::{NO_PAYMENT, Stage};
use super::store::tables;
use super::{Account, Deposit, Event};
use crate::build::Utxo;
use crate::reader::{BlockId, Listing};
use crate::{Error, Result};

impl Account {
    /// Reads the coins at the tip and at the account's confirmations, in one round trip if each fits a page.
    pub(super) async fn refresh(&self) -> Result<()> {
        let (reader, asked_at, depth) = (self.wallet.reader(), self.wallet.now(), self.confirmations());
        let (latest, confirmed) = join(reader.utxos(self.address(), 0), reader.utxos(self.address(), depth)).await;
        self.absorb(asked_at, latest?, Some(confirmed)).await
    }

    /// The same in one call, if the account is empty.
    pub(super) async fn refresh_cheaply(&self) -> Result<()> {
        let (reader, asked_at) = (self.wallet.reader(), self.wallet.now());
        let latest = reader.utxos(self.address(), 0).await?;
        let confirmed =
            if latest.coins.is_empty() { None } else { Some(reader.utxos(self.address(), self.confirmations()).await) };
        self.absorb(asked_at, latest, confirmed).await
    }

    fn confirmations(&self) -> u32 {
        let chosen = self.wallet.store().get(tables::BOOKS, self.id).and_then(|book| book.confirmations);
        chosen.unwrap_or(self.wallet.config().confirmations)
    }

    async fn absorb(&self, asked_at: u64, mut latest: Listing, confirmed: Option<Result<Listing>>) -> Result<()> {
        let confirmed = confirmed.map(|listing| unless_chain_is_short(listing, latest.tip)).transpose()?.flatten();
        let lead = match &confirmed {
            Some(confirmed) => self.lead(latest.tip, confirmed.tip).await?,
            None => None,
        };
        if latest.paged && self.ledger().misses_coins(&latest) {
            latest = self.wallet.reader().check(self.address(), 0, latest).await?;
        }
        let depth = Depth { tip: latest.tip, confirmed: confirmed.as_ref().map(Listing::tip), lead, asked_at };
        self.edit(|ledger| {
            if ledger.depth.is_none_or(|known| !depth.is_older_than(&known)) {
                ledger.take_coins(depth, latest, confirmed.as_ref());
                ledger.credit_deposits();
            }
            Ok(())
        })
    }

    /// If a rival branch holds confirmations back, finds how many the block above `confirmed` has.
    async fn lead(&self, tip: BlockId, confirmed: BlockId) -> Result<Option<u32>> {
        let (mut has, mut lacks) = (0, self.confirmations());
        if confirmed.height + lacks > tip.height {
            return Ok(None);
        }
        while has + 1 < lacks {
            let middle = has.midpoint(lacks);
            if self.wallet.reader().tip(middle).await?.height > confirmed.height {
                has = middle
            } else {
                lacks = middle
            }
        }
        Ok(Some(has))
    }
}

/// On a chain with fewer blocks than confirmations, nothing is confirmed yet, and that is no error.
pub(super) fn unless_chain_is_short<T>(answer: Result<T>, tip: BlockId) -> Result<Option<T>> {
    match answer {
        Err(Error::TooManyConfirmations { asked }) if asked > tip.height => Ok(None),
        answer => answer.map(Some),
    }
}

impl Ledger<'_> {
    fn misses_coins(&self, listing: &Listing) -> bool {
        let reserved = self.reservations();
        let expected = self.book.coins.iter().map(|held| &held.coin.outpoint).chain(reserved.keys());
        let same_tip = self.depth.is_some_and(|depth| depth.tip == listing.tip);
        !same_tip && expected.into_iter().any(|outpoint| !listing.coins.contains_key(outpoint))
    }

    fn take_coins(&mut self, depth: Depth, mut latest: Listing, confirmed: Option<&Listing>) {
        // At one tip the coins cannot have changed, so a coin that is missing now was dropped between pages.
        if self.depth.is_some_and(|known| known.tip == depth.tip) {
            latest.coins.extend(self.book.coins.iter().map(|held| (held.coin.outpoint, held.coin)));
        }
        let mut coins = Vec::with_capacity(latest.coins.len());
        for coin in latest.coins() {
            let known = self.book.held(coin.outpoint).copied();
            if known.is_none() {
                self.reopen_spender(coin.outpoint);
                self.recognise_cosigned(coin, &latest);
            }
            let own = known.map_or_else(|| self.is_own(coin, &latest), |held| held.own);
            let confirmed = confirmed.is_some_and(|listing| match listing.coins.get(&coin.outpoint) {
                Some(listed) => *listed == coin,
                None => {
                    listing.paged
                        && coin.height <= listing.tip.height
                        && known.is_some_and(|held| held.confirmed && held.coin == coin)
                }
            });
            coins.push(Held { coin, confirmed, own });
        }
        self.book.cosigned_change.retain(|(_, _, input)| latest.coins.contains_key(input));
        (self.book.coins, self.depth) = (coins, Some(depth));
    }

    /// The change of a PSBT is no deposit: it shows up in its place, with its value, when the input goes.
    fn recognise_cosigned(&self, coin: Utxo, latest: &Listing) {
        let mut expected = self.book.cosigned_change.iter();
        let key = (self.account.id, coin.outpoint.txid);
        if expected.any(|(vout, value, input)| {
            (*vout, *value) == (coin.outpoint.vout, coin.value) && !latest.coins.contains_key(input)
        }) && self.store().get(tables::SIGNED, key).is_none()
        {
            self.store().put(tables::SIGNED, key, &NO_PAYMENT);
        }
    }

    fn is_own(&self, coin: Utxo, latest: &Listing) -> bool {
        let signed_here = self.store().get(tables::SIGNED, (self.account.id, coin.outpoint.txid)).is_some();
        // Change under a txid that a miner altered still has its place and its value.
        let mut versions = self.payments.values().flat_map(|record| &record.versions);
        signed_here
            || self.script().is_malleable()
                && versions.any(|version| {
                    version.draft.change() == Some((coin.outpoint.vout, coin.value))
                        && !version
                            .draft
                            .outpoints()
                            .chain(version.change())
                            .any(|other| latest.coins.contains_key(&other))
                })
    }

    /// A reorganisation deeper than finality brings a settled payment's coins back. They are still that payment's.
    fn reopen_spender(&mut self, outpoint: OutPoint) {
        let Some(id) = self.store().get(tables::SPENT, outpoint).filter(|id| !self.payments.contains_key(id)) else {
            return;
        };
        let Some(mut record) = self.store().get(tables::PAYMENTS, id) else { return };
        let Stage::Settled(inclusion) = record.stage else { return };
        // What only its other versions spent was set free when it settled.
        let kept: BTreeSet<OutPoint> = match record.mined_version() {
            Some(version) => version.draft.outpoints().collect(),
            None => record.shared_inputs(),
        };
        if !kept.contains(&outpoint) {
            return;
        }
        record.enter(Stage::Mined(inclusion));
        record.released =
            record.reserved().filter(|input| !kept.contains(input)).chain(record.released.iter().copied()).collect();
        self.book.contested.extend(&record.released);
        self.book.served = None;
        self.payments.insert(id, record);
    }

    fn credit_deposits(&mut self) {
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
        for (outpoint, mut credited) in std::mem::take(&mut self.book.credited) {
            let spent = for_good.contains(&outpoint) || for_now.contains(&outpoint);
            let lost = !spent && (credited.lost || !self.book.holds(outpoint));
            if lost != credited.lost && self.book.watched {
                let event = if lost { Event::DepositLost } else { Event::DepositRestored };
                self.events.push(event(self.deposit(credited.coin)));
                credited.lost = lost;
            }
            if !for_good.contains(&outpoint) {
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
