//! Reading an account's coins.

use std::collections::BTreeSet;

use bitcoin::hashes::Hash;
use bitcoin::{Amount, OutPoint, Txid};
use futures_util::future::join;

use super::Account;
use super::book::{Depth, Held};
use super::ledger::Ledger;
use super::record::{NO_PAYMENT, PaymentId, Record, Stage, Version};
use super::store::tables;
use crate::build::Utxo;
use crate::reader::{BlockId, Listing};
use crate::{Error, Result};

const ROOM_FOR_SMALL_COINS: usize = 20_000;
const SMALL_COIN: Amount = Amount::from_sat(10_000);

impl Account {
    /// Reads the coins at the tip and at the account's confirmations, in one round trip if each fits a page.
    pub(super) async fn refresh(&self) -> Result<()> {
        let (reader, asked_at, depth) = (self.reader(), self.wallet.now(), self.confirmations());
        let (latest, confirmed) = join(reader.utxos(self.address(), 0), reader.utxos(self.address(), depth)).await;
        self.absorb(asked_at, depth, latest?, Some(confirmed)).await
    }

    /// The same in one call, if the account is empty.
    pub(super) async fn refresh_cheaply(&self) -> Result<()> {
        let (reader, asked_at, depth) = (self.reader(), self.wallet.now(), self.confirmations());
        let latest = reader.utxos(self.address(), 0).await?;
        let confirmed = if latest.coins.is_empty() { None } else { Some(reader.utxos(self.address(), depth).await) };
        self.absorb(asked_at, depth, latest, confirmed).await
    }

    fn confirmations(&self) -> u32 {
        let chosen = self.wallet.store().get(tables::BOOKS, self.id).and_then(|book| book.confirmations);
        chosen.unwrap_or(self.wallet.config().confirmations)
    }

    async fn absorb(
        &self,
        asked_at: u64,
        confirmations: u32,
        mut latest: Listing,
        confirmed: Option<Result<Listing>>,
    ) -> Result<()> {
        let confirmed = confirmed.map(|listing| unless_chain_is_short(listing, latest.tip)).transpose()?.flatten();
        let lead = match &confirmed {
            Some(confirmed) => self.lead(latest.tip, confirmed.tip, confirmations).await?,
            None => None,
        };
        if latest.paged && self.ledger().misses_coins(&latest) {
            latest = self.reader().check(self.address(), 0, latest).await?;
        }
        let depth = Depth { tip: latest.tip, confirmed: confirmed.as_ref().map(Listing::tip), lead, asked_at };
        self.edit_paced_if(true, |ledger| {
            // `watch` may have asked for another depth while the answers were on their way.
            if ledger.book.confirmations.is_some_and(|wanted| wanted != confirmations) {
                return Err(Error::ChainMoved);
            }
            if ledger.depth.is_none_or(|known| !depth.is_older_than(&known)) {
                ledger.take_coins(depth, latest, confirmed.as_ref());
                ledger.credit_deposits();
            }
            Ok(())
        })
    }

    /// If a rival branch holds confirmations back, finds how many the block above `confirmed` has.
    async fn lead(&self, tip: BlockId, confirmed: BlockId, asked: u32) -> Result<Option<u32>> {
        let (mut has, mut lacks) = (0, asked);
        if confirmed.height + lacks > tip.height {
            return Ok(None);
        }
        while has + 1 < lacks {
            let middle = has.midpoint(lacks);
            if self.reader().tip(middle).await?.height > confirmed.height { has = middle } else { lacks = middle }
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
        self.ignore_flood(&mut latest);
        let mut coins = Vec::with_capacity(latest.coins.len());
        let mut new_and_own = self.recognise_new_coins(&latest).into_iter();
        for coin in latest.coins() {
            let known = self.book.held(coin.outpoint).copied();
            let own = known.map_or_else(|| new_and_own.next() == Some(true), |held| held.own);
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
        for gone in
            self.book.coins.iter().map(|held| held.coin.outpoint).filter(|coin| !latest.coins.contains_key(coin))
        {
            if self.book.frozen.contains(&gone) && self.account.wallet.store().get(tables::COSIGNED, gone).is_some() {
                self.book.frozen.remove(&gone);
            }
        }
        self.book.cosigned_change.retain(|(_, _, input)| latest.coins.contains_key(input));
        (self.book.coins, self.depth) = (coins, Some(depth));
    }

    /// Anyone can send coins, and each one kept costs instructions at every read. So past a limit, small coins that are
    /// new to the account are left out until there is room.
    fn ignore_flood(&self, latest: &mut Listing) {
        if latest.coins.len() <= ROOM_FOR_SMALL_COINS {
            return;
        }
        let versions = self.payments.values().flat_map(|record| &record.versions);
        let awaited: BTreeSet<OutPoint> =
            versions.flat_map(|version| version.draft.outpoints().chain(version.change())).collect();
        let is_kept = |coin: &Utxo| {
            coin.value >= SMALL_COIN
                || self.book.holds(coin.outpoint)
                || self.book.credited.contains_key(&coin.outpoint)
                || awaited.contains(&coin.outpoint)
        };
        let mut room = ROOM_FOR_SMALL_COINS.saturating_sub(latest.coins.values().filter(|coin| is_kept(coin)).count());
        latest.coins.retain(|_, coin| is_kept(coin) || room.checked_sub(1).inspect(|left| room = *left).is_some());
    }

    /// Connects the coins that the book lacks with the account's past. Returns for each whether it is change.
    fn recognise_new_coins(&mut self, latest: &Listing) -> Vec<bool> {
        let new: Vec<Utxo> = latest.coins().filter(|coin| !self.book.holds(coin.outpoint)).collect();
        let (store, outpoints) = (self.account.wallet.store(), || new.iter().map(|coin| coin.outpoint));
        let signed = store.contains_each(tables::SIGNED, outpoints().map(|coin| (self.account.id, coin.txid)));
        let spent = store.contains_each(tables::SPENT, outpoints());
        let cosigned = store.contains_each(tables::COSIGNED, outpoints());
        let recognise = |(at, &coin): (usize, &Utxo)| {
            if signed[at] || spent[at] {
                self.reopen_payments_of(coin.outpoint);
            }
            // Whoever has the PSBT can spend it again.
            if cosigned[at] {
                self.book.frozen.insert(coin.outpoint);
            }
            signed[at] || self.claim_cosigned_change(coin, latest) || self.is_malleated_change(coin, latest)
        };
        new.iter().enumerate().map(recognise).collect()
    }

    /// The change of a PSBT is no deposit: it shows up in its place, with its value, when the input goes.
    fn claim_cosigned_change(&self, coin: Utxo, latest: &Listing) -> bool {
        let (vout, value) = (coin.outpoint.vout, coin.value);
        let from_here = self.book.cosigned_change.range((vout, value, OutPoint::new(Txid::all_zeros(), 0))..);
        let mut alike = from_here.take_while(|change| (change.0, change.1) == (vout, value));
        let is_change = alike.any(|(_, _, input)| !latest.coins.contains_key(input));
        if is_change {
            self.store().put(tables::SIGNED, (self.account.id, coin.outpoint.txid), &NO_PAYMENT);
        }
        is_change
    }

    /// Change under a txid that a miner altered still has its place and its value.
    fn is_malleated_change(&self, coin: Utxo, latest: &Listing) -> bool {
        let made_it = |version: &Version| {
            version.draft.change() == Some((coin.outpoint.vout, coin.value))
                && !version.draft.outpoints().chain(version.change()).any(|other| latest.coins.contains_key(&other))
        };
        self.script().is_malleable() && self.payments.values().flat_map(|record| &record.versions).any(made_it)
    }

    /// A coin that shows up again, after a reorganisation deeper than finality or a long suspension, is still its
    /// payment's. That payment is followed again, and so are those that spent its change.
    fn reopen_payments_of(&mut self, coin: OutPoint) {
        let mut coins = vec![coin];
        let maker = self.store().get(tables::SIGNED, (self.account.id, coin.txid));
        if let Some(record) =
            maker.and_then(|id| self.closed(id)).filter(|record| matches!(record.stage, Stage::Parked(_)))
        {
            coins.extend(record.versions.iter().filter_map(Version::change));
            self.reopen(record);
        }

        while let Some(coin) = coins.pop() {
            if let Some(record) = self.store().get(tables::SPENT, coin).and_then(|id| self.closed(id))
                && record.mined_version().is_none_or(|mined| mined.draft.outpoints().any(|input| input == coin))
            {
                coins.extend(record.versions.iter().filter_map(Version::change));
                self.reopen(record);
            }
        }
    }

    fn closed(&self, id: PaymentId) -> Option<Record> {
        if self.payments.contains_key(&id) { None } else { self.store().get(tables::PAYMENTS, id) }
    }

    fn reopen(&mut self, mut record: Record) {
        match record.stage {
            Stage::Parked(reason) => record.enter(Stage::Suspended(reason)),
            Stage::Settled(inclusion) => {
                // What only its other versions spent was set free when it settled.
                let kept = record
                    .mined_version()
                    .map_or_else(|| record.shared_inputs(), |mined| mined.draft.outpoints().collect());
                let freed: Vec<OutPoint> = record.claimed().filter(|input| !kept.contains(input)).collect();
                self.book.contested.extend(&freed);
                record.released.extend(freed);
                record.enter(Stage::Mined(inclusion));
            }
            _ => return,
        }
        // Its suspension, if it has one, is timed afresh from the next verdict.
        (record.waiting_since, self.book.served) = (u32::MAX, None);
        self.payments.insert(record.id, record);
    }
}
