//! One deal: its terms, its timeouts and its payouts.
//!
//! Nothing here awaits. A decision and the payment that follows from it are committed in one message, so no two calls
//! can both decide.

use candid::{CandidType, Principal};
use mooring_sdk::Error::{InsufficientFunds, InvalidRequest};
use mooring_sdk::{Account, Amount, CoinState, Policy, Spend, parse_address, wallet};
use serde::Deserialize;

use crate::types::*;

pub const NANOS: u64 = 1_000_000_000;
/// Half of Bitcoin's ten minutes, so that the recovery path stays shut even if blocks come twice as fast.
const SECONDS_PER_FAST_BLOCK: u64 = 300;

/// A deal's account with its largest coins. Loading all would cost too much, since strangers can send thousands.
pub struct Vault {
    pub account: Account,
    coins: Vec<Coin>,
}

impl Vault {
    /// What one payout would spend now.
    fn spendable(&self) -> u64 {
        let counted = self.coins.iter().filter(|coin| coin.state == CoinState::Confirmed && coin.amount >= MIN_COIN);
        counted.take(MAX_COINS).map(|coin| coin.amount).sum()
    }

    /// By the wallet's poll too, since a flooded address is not read at every block.
    fn age_of_oldest_coin(&self) -> u32 {
        let next_block = wallet().last_height().unwrap_or(0) + 1;
        self.coins.iter().map(|coin| next_block.saturating_sub(coin.height).max(coin.confirmations)).max().unwrap_or(0)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Buyer,
    Seller,
    Arbiter,
}

#[derive(CandidType, Clone, Deserialize)]
pub struct Deal {
    pub id: u64,
    /// In nanoseconds. It goes into the address, so that nobody can fund that in advance to age a coin for recovery.
    pub opened_at: u64,
    pub buyer: Principal,
    pub terms: Terms,
    pub recovery_blocks: Option<u16>,
    pub state: State,
    pub payouts_made: u32,
    pub payouts_left: u32,
    /// By role.
    pub calls_left: [u32; 3],
    pub watch_until: Option<u64>,
}

impl Deal {
    pub fn new(id: u64, buyer: Principal, mut terms: Terms, opened_at: u64) -> Result<Self> {
        let Terms { seller, arbiter, price, deadline, dispute_period, .. } = terms;
        let term = deadline.saturating_sub(opened_at / NANOS);
        require(buyer != seller && buyer != arbiter && seller != arbiter, "the three parties must differ")?;
        require(![seller, arbiter].contains(&Principal::anonymous()), "no party may be anonymous")?;
        require((MIN_PRICE..=Amount::MAX_MONEY.to_sat()).contains(&price), "the price must be 10,000 sat to 21M BTC")?;
        require(terms.fallback_to_seller <= price, "the fallback may be at most the price")?;
        require((HOUR..=120 * DAY).contains(&term), "the deadline must be 1 hour to 120 days ahead, in Unix seconds")?;
        require((HOUR..=60 * DAY).contains(&dispute_period), "the dispute period must be 1 hour to 60 days")?;
        for address in [&mut terms.buyer_address, &mut terms.seller_address] {
            *address = parse_address(address, wallet().network())?.to_string();
        }
        let blocks = (term + dispute_period).div_ceil(SECONDS_PER_FAST_BLOCK) + u64::from(RECOVERY_MARGIN);
        let blocks = u16::try_from(blocks).expect("180 days come to 52,128 blocks");
        Ok(Self {
            id,
            opened_at,
            buyer,
            recovery_blocks: terms.recovery_key.as_ref().map(|_| blocks),
            terms,
            state: State::Open,
            payouts_made: 0,
            payouts_left: PREPAID_PAYOUTS,
            calls_left: [PREPAID_CALLS; 3],
            watch_until: Some(deadline + dispute_period + LATE_PERIOD),
        })
    }

    pub fn role_of(&self, caller: Principal) -> Option<Role> {
        let roles = [(self.buyer, Role::Buyer), (self.terms.seller, Role::Seller), (self.terms.arbiter, Role::Arbiter)];
        roles.into_iter().find(|(party, _)| *party == caller).map(|(_, role)| role)
    }

    /// Takes one of the calls that were prepaid for `caller`, if they have more left than are `kept`.
    pub fn take_call(&mut self, caller: Principal, kept: u32) -> bool {
        let left = self.role_of(caller).map(|role| &mut self.calls_left[role as usize]);
        left.filter(|left| **left > kept).map(|left| *left -= 1).is_some()
    }

    /// The name of the deal's account and of its alarm.
    fn name(&self) -> Vec<u8> {
        [self.id.to_be_bytes(), self.opened_at.to_be_bytes()].concat()
    }

    pub fn id_in(name: &[u8]) -> Option<u64> {
        name.first_chunk().copied().map(u64::from_be_bytes)
    }

    pub fn vault(&self) -> Result<Vault> {
        let mut policy = Policy::P2tr;
        if let Some((key, blocks)) = self.terms.recovery_key.as_ref().zip(self.recovery_blocks) {
            let invalid = |_| Error::Invalid("the recovery key must be an x-only public key: 64 hex digits".into());
            policy = Policy::P2trWithRecovery { key: key.parse().map_err(invalid)?, blocks };
        }
        let account = wallet().account(self.name(), policy)?;
        Ok(Vault { coins: account.largest_coins(), account })
    }

    pub fn decide(&mut self, by: Decision, to_seller: u64, now: u64) {
        self.state = State::Decided { by, to_seller };
        self.watch_until = Some(now + LATE_PERIOD);
    }

    /// When the deal decides itself, and how.
    fn timeout(&self) -> Option<(u64, Decision, u64)> {
        match self.state {
            State::Open => Some((self.terms.deadline, Decision::Deadline, 0)),
            State::Disputed { until } => Some((until, Decision::Fallback, self.terms.fallback_to_seller)),
            State::Decided { .. } => None,
        }
    }

    /// Applies a timeout that is due. Every call does this first, so a late timer gives nobody more time.
    pub fn expire(&mut self, vault: &Vault, now: u64) {
        let oldest = vault.age_of_oldest_coin();
        let recovery_is_near = self.recovery_blocks.is_some_and(|blocks| oldest + RECOVERY_MARGIN >= u32::from(blocks));
        if let Some((time, by, to_seller)) = self.timeout()
            && (now >= time || recovery_is_near)
        {
            self.decide(by, to_seller, now);
        }
    }

    /// Does whatever is due, and sets the alarm for the next look. It is safe to call at any time.
    pub fn advance(&mut self, vault: &Vault, now: u64) -> Result<()> {
        self.expire(vault, now);
        let Some(watch_until) = self.watch_until else { return Ok(()) };
        // Hourly, because blocks bring the recovery path nearer without any event. Past the watch, nobody has paid for that.
        let interval = if now < watch_until { HOUR } else { DAY };
        let next_look = self.timeout().map_or(u64::MAX, |(time, ..)| time).min(now + interval);
        wallet().set_alarm(self.name(), next_look * NANOS)?;

        let State::Decided { to_seller, .. } = self.state else { return Ok(()) };
        let account = &vault.account;
        let payouts = self.payouts(account);
        match payouts.iter().find(|payout| is_under_way(payout)) {
            None if self.payouts_left > 0 && vault.spendable() > 0 => self.pay_out(account, to_seller, &payouts)?,
            // A payout that outlasts the watch is followed until the deal's cycles are gone. `extend` resumes it.
            under_way if now >= watch_until && (under_way.is_none() || account.allowance() == Some(0)) => {
                self.watch_until = None;
                wallet().clear_alarm(self.name());
                account.unwatch()?;
            }
            // What is left makes no transaction that nodes would relay. Waiting for one ends with the watch.
            Some(Payment { key, state: PaymentState::Queued, problem, .. })
                if now >= watch_until && matches!(problem, Some(InsufficientFunds { .. } | InvalidRequest { .. })) =>
            {
                account.withdraw(key)?;
                self.payouts_left = 0;
            }
            _ => {}
        }
        Ok(())
    }

    /// The first `to_seller` satoshis that leave the address are the seller's, and all later ones the buyer's.
    fn pay_out(&mut self, account: &Account, to_seller: u64, earlier: &[Payment]) -> Result<()> {
        let owed = Amount::from_sat(earlier.iter().map(spent).fold(to_seller, u64::saturating_sub));
        let spend = Spend::waterfall([(&self.terms.seller_address, owed)], &self.terms.buyer_address);
        let spend = spend.ignore_coins_below(Amount::from_sat(MIN_COIN)).max_coins(MAX_COINS);
        account.queue(&self.payouts_made.to_string(), spend)?;
        self.payouts_made += 1;
        self.payouts_left -= 1;
        Ok(())
    }

    fn payouts(&self, account: &Account) -> Vec<Payment> {
        (0..self.payouts_made).map(|key| account.payment(&key.to_string()).expect("it was queued")).collect()
    }

    pub fn is_funded(&self, vault: &Vault) -> bool {
        vault.spendable() >= self.terms.price
    }

    pub fn status(self, vault: &Vault) -> Status {
        let account = &vault.account;
        Status {
            id: self.id,
            buyer: self.buyer,
            state: self.state,
            address: account.address().to_string(),
            descriptor: account.descriptor(),
            recovery_blocks: self.recovery_blocks,
            funded: self.is_funded(vault),
            coins: vault.coins.clone(),
            payouts: self.payouts(account),
            payouts_left: self.payouts_left,
            cycles_left: account.allowance().unwrap_or(0),
            watched: self.watch_until.is_some(),
            terms: self.terms,
        }
    }
}

pub fn require(holds: bool, rule: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Invalid(rule.into())) }
}

/// A suspended payout holds up no other. It still counts as spent, since its coins may come back.
fn is_under_way(payout: &Payment) -> bool {
    !matches!(payout.state, PaymentState::Settled | PaymentState::Cancelled | PaymentState::Suspended(_))
}

/// What a payout counts as having taken from the address.
fn spent(payout: &Payment) -> u64 {
    match payout.state {
        PaymentState::Cancelled => 0,
        // Its figures are those of the newest version, but an older one with more coins may yet be mined.
        PaymentState::Suspended(_) if payout.txids.len() > 1 => u64::MAX,
        _ => payout.fee + payout.payouts.iter().map(|part| part.amount).sum::<u64>(),
    }
}
