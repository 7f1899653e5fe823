//! What the wallet reports: Candid records that a canister method can return as they are.
//!
//! Amounts are in satoshis, rates in millisatoshis per virtual byte, and txids as `bitcoind` shows them.

use bitcoin::{Address, Txid};
use candid::CandidType;
use serde::{Deserialize, Serialize};

use super::Wallet;
use super::book::{Depth, Held};
use super::ledger::Ledger;
use super::record::{Record, Stage, Suspension, Version};
use super::store::tables;
use crate::Error;
use crate::build::{Draft, Order};

/// An account's money, in satoshis. `confirmed`, `incoming`, `reserved` and `frozen` add up to `total`.
#[derive(CandidType, Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq)]
#[non_exhaustive]
pub struct Balance {
    /// All coins of the address at the tip, as `bitcoind`'s `scantxoutset` would count them; except that past 20,000
    /// coins, new ones under 10,000 sat are left out until others have been spent.
    pub total: u64,
    /// Free, and with the account's confirmations.
    pub confirmed: u64,
    /// Mined, with too few confirmations so far.
    pub incoming: u64,
    /// Held by payments that have not settled.
    pub reserved: u64,
    /// Frozen.
    pub frozen: u64,
    /// The unspent change of payments that are not mined yet. It is no part of `total`.
    pub unmined_change: u64,
    /// The height of the tip.
    pub tip_height: u32,
}

/// A mined coin of an account.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
#[non_exhaustive]
pub struct Coin {
    /// `txid:vout`, which parses as an [`OutPoint`](crate::OutPoint).
    pub outpoint: String,
    /// Its value in satoshis.
    pub amount: u64,
    /// The height of its block.
    pub height: u32,
    /// Its confirmations. Until it has the account's number of them, a rival branch counts against it.
    pub confirmations: u32,
    /// Whether a payment of this account made it.
    pub is_change: bool,
    /// The part of the [`Balance`] that it is in.
    pub state: CoinState,
}

/// The part of a [`Balance`] that a coin is in.
// Stored by position.
#[derive(CandidType, Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub enum CoinState {
    /// Free, and with the account's confirmations.
    Confirmed,
    /// With too few confirmations so far.
    Incoming,
    /// Held by a payment.
    Reserved,
    /// Frozen.
    Frozen,
}

/// What a payment would cost if it were made now.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
#[non_exhaustive]
pub struct Quote {
    /// The mining fee in satoshis.
    pub fee: u64,
    /// The fee rate in millisatoshis per virtual byte.
    pub fee_rate: u64,
    /// The cycles for its signatures and one broadcast.
    pub cycles: u128,
    /// Its size in virtual bytes, at most.
    pub vsize: u64,
    /// How many coins it spends.
    pub inputs: u32,
    /// The satoshis that come back to the account.
    pub change: u64,
    /// What each recipient gets.
    pub payouts: Vec<Payout>,
}

/// What one recipient gets.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
#[non_exhaustive]
pub struct Payout {
    /// The recipient.
    pub address: String,
    /// The satoshis in their output. Before there is a transaction it is the amount asked for, or zero for a share.
    pub amount: u64,
    /// The index of that output, if there is one.
    pub vout: Option<u32>,
}

/// A payment, as of the last time that its account was read.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
#[non_exhaustive]
pub struct Payment {
    /// Its idempotency key.
    pub key: String,
    /// Where it stands.
    pub state: PaymentState,
    /// The version that was mined, or until then the newest signed one. Absent before signing, and if the chain no
    /// longer shows which version was mined; `payouts` and `fee` are then those of the newest.
    pub txid: Option<String>,
    /// The txid of every signed version, oldest first.
    pub txids: Vec<String>,
    /// The recipients, in the order given.
    pub payouts: Vec<Payout>,
    /// The mining fee in satoshis.
    pub fee: u64,
    /// Its confirmations, to show progress. Rely on [`PaymentState::Settled`] instead.
    pub confirmations: u32,
    /// Why it failed, or why the last attempt to move it on did.
    pub problem: Option<Error>,
    /// When it was asked for, in nanoseconds since 1970.
    pub created_at: u64,
}

/// Where a payment stands. Only the last three are ends.
// Stored by position, and a new case would break Candid clients: add a field to `Payment` instead.
#[derive(CandidType, Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub enum PaymentState {
    /// Waiting for its turn or for money. No coin is reserved.
    Queued,
    /// Its coins are reserved, and signatures are being bought.
    Signing,
    /// Signed and public. It is sent again and again until it is mined.
    Sent,
    /// In a block, which a reorganisation may yet undo.
    Mined,
    /// A transaction that pays the coins back competes with it, or is in a block that is not final yet.
    Cancelling,
    /// Neither paid nor safe to pay again.
    Suspended(Suspension),
    /// Paid, with [`Config::finality`](crate::Config::finality) confirmations.
    Settled,
    /// Cancelled for good. Nobody was paid.
    Cancelled,
    /// Given up before it was signed. Nobody was paid, and its key may be used again.
    Failed,
}

/// One page of payments, newest first.
#[derive(CandidType, Clone, Debug, Deserialize, Eq, PartialEq)]
#[non_exhaustive]
pub struct History {
    /// The payments.
    pub payments: Vec<Payment>,
    /// The cursor of the next page, if there is one.
    pub next: Option<u64>,
}

impl Record {
    pub(super) fn state(&self) -> PaymentState {
        let cancels = |version: Option<&Version>| version.is_some_and(|version| version.cancels);
        match self.stage {
            Stage::Queued => PaymentState::Queued,
            Stage::Pending if cancels(self.versions.last()) => PaymentState::Cancelling,
            Stage::Pending if self.newest_signed().is_none() => PaymentState::Signing,
            Stage::Pending => PaymentState::Sent,
            Stage::Suspended(reason) | Stage::Parked(reason) => PaymentState::Suspended(reason),
            Stage::Mined(_) if cancels(self.mined_version()) => PaymentState::Cancelling,
            Stage::Mined(_) => PaymentState::Mined,
            Stage::Settled(_) if cancels(self.mined_version()) => PaymentState::Cancelled,
            Stage::Settled(_) => PaymentState::Settled,
            Stage::Withdrawn => PaymentState::Cancelled,
            Stage::Failed => PaymentState::Failed,
        }
    }

    /// What the host is told of when it changes.
    pub(super) fn headline(&self) -> (PaymentState, Option<Txid>, Option<std::mem::Discriminant<Error>>) {
        (self.state(), self.txid(), self.problem.as_ref().map(std::mem::discriminant))
    }

    fn txid(&self) -> Option<Txid> {
        if self.inclusion().is_some() { self.mined_version()?.txid() } else { self.newest_signed()?.txid() }
    }
}

impl Wallet {
    pub(super) fn report(&self, record: Record) -> Payment {
        // If it is not known which version was mined, it was not a cancellation.
        let mut payers = record.versions.iter().filter(|version| !version.cancels && record.inclusion().is_some());
        let shown = record.mined_version().or(payers.next_back()).or(record.newest_signed()).or(record.versions.last());
        let payouts = match shown {
            Some(version) => self.payouts(&record.order, version),
            None => {
                let amounts =
                    record.order.amounts.iter().map(|(_, amount)| amount.to_sat()).chain(std::iter::repeat(0));
                record
                    .order
                    .recipients()
                    .zip(amounts)
                    .map(|(script, amount)| self.payout(script, amount, None))
                    .collect()
            }
        };
        let depth = self.store().get(tables::DEPTHS, record.account);
        Payment {
            state: record.state(),
            txid: record.txid().map(|txid| txid.to_string()),
            txids: record.versions.iter().filter_map(Version::txid).map(|txid| txid.to_string()).collect(),
            payouts,
            fee: shown.map_or(0, |version| version.draft.fee().to_sat()),
            confirmations: depth.zip(record.inclusion()).map_or(0, |(depth, mined)| depth.confirmations(mined.height)),
            problem: record.problem,
            created_at: record.created_at,
            key: record.key,
        }
    }

    pub(super) fn payouts(&self, order: &Order, version: &Version) -> Vec<Payout> {
        let payout = |(script, recipient)| {
            let vout = version.vout(recipient);
            self.payout(script, vout.map_or(0, |vout| version.draft.outputs[vout as usize].value.to_sat()), vout)
        };
        order.recipients().zip(0..).map(payout).collect()
    }

    fn payout(&self, script: &bitcoin::ScriptBuf, amount: u64, vout: Option<u32>) -> Payout {
        let address = Address::from_script(script, bitcoin::Network::from(self.network()));
        Payout { address: address.expect("each recipient was given as an address").to_string(), amount, vout }
    }
}

impl Held {
    pub(super) fn report(&self, state: CoinState, depth: Option<Depth>) -> Coin {
        Coin {
            outpoint: self.coin.outpoint.to_string(),
            amount: self.coin.value.to_sat(),
            height: self.coin.height,
            confirmations: depth.map_or(0, |depth| depth.confirmations(self.coin.height)),
            is_change: self.own,
            state,
        }
    }
}

impl Ledger<'_> {
    pub fn balance(&self) -> Balance {
        let mut balance = Balance { tip_height: self.tip_height(), ..Balance::default() };
        for (held, state) in self.coin_states() {
            balance.total += held.coin.value.to_sat();
            *match state {
                CoinState::Confirmed => &mut balance.confirmed,
                CoinState::Incoming => &mut balance.incoming,
                CoinState::Reserved => &mut balance.reserved,
                CoinState::Frozen => &mut balance.frozen,
            } += held.coin.value.to_sat();
        }
        let reserved = self.reservations();
        let unspent = self.expected_change().into_iter().filter(|(change, _)| !reserved.contains_key(change));
        let drafts = unspent.filter_map(|(_, id)| Some(&self.payments[&id].newest_signed()?.draft));
        balance.unmined_change = drafts.filter_map(Draft::change).map(|(_, value)| value.to_sat()).sum();
        balance
    }

    pub fn coin_states(&self) -> impl Iterator<Item = (&Held, CoinState)> {
        let reserved = self.reservations();
        let state = move |held: &Held| match held.coin.outpoint {
            coin if reserved.contains_key(&coin) => CoinState::Reserved,
            coin if self.book.frozen.contains(&coin) => CoinState::Frozen,
            _ if held.confirmed => CoinState::Confirmed,
            _ => CoinState::Incoming,
        };
        self.book.coins.iter().map(move |held| (held, state(held)))
    }
}
