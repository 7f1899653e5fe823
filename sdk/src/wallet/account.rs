//! An account: its address, its coins and what it is watched for.

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Address, OutPoint, Txid};

use super::book::AccountId;
use super::store::tables::{self, Owner};
use super::{Balance, Coin, Wallet};
use crate::config::check_confirmations;
use crate::error::at_most;
use crate::script::Script;
use crate::{Error, Result};

const MAX_FROZEN_COINS: usize = 10_000;

/// One address of the canister, with its coins and payments. Get one from [`Wallet::account`].
///
/// Its `async` methods call other canisters and so cost cycles; the others make no call. None checks who is calling:
/// that is the host's job.
///
/// ```
/// # use mooring_sdk::*;
/// # async fn example() -> Result<()> {
/// let account = wallet().account("shop", Policy::P2tr)?;
/// let deposit_address = account.address().to_string();
/// let spendable_satoshis = account.balance().await?.confirmed;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Account {
    pub(super) wallet: Wallet,
    pub(super) script: Script,
    pub(super) id: AccountId,
    pub(super) owner: Owner,
    /// Whether the timer is using it, and not the host.
    pub(super) for_timer: bool,
}

impl Account {
    pub(super) fn new(wallet: Wallet, script: Script) -> Self {
        let id = sha256::Hash::hash(script.script_pubkey().as_bytes()).to_byte_array();
        Self { wallet, id, owner: sha256::Hash::hash(&script.name).to_byte_array(), script, for_timer: false }
    }

    /// The address, which also takes the account's change.
    pub fn address(&self) -> &Address {
        self.script.address()
    }

    /// The public descriptor with its checksum, as `bitcoind` takes it.
    pub fn descriptor(&self) -> String {
        self.script.descriptor()
    }

    /// Signs `message` for the address, as [`bip322::sign`](crate::bip322::sign) does.
    #[cfg(feature = "bip322")]
    pub async fn sign_message(&self, message: impl AsRef<[u8]>) -> Result<String> {
        if self.allowance().is_some() {
            self.ledger().afford(self.signer().cost(self.script.scheme)?, None)?;
        }
        crate::bip322::sign(&self.signer(), &self.script, message).await
    }

    /// Reads the chain now, and brings coins, deposits and payments up to date.
    pub async fn sync(&self) -> Result<()> {
        let mut outcome = Err(Error::ChainMoved);
        for _ in 0..3 {
            if outcome == Err(Error::ChainMoved) {
                outcome = match self.refresh().await {
                    Ok(()) => self.track().await,
                    failed => failed,
                };
            }
        }
        outcome
    }

    /// The balance, read from the chain now.
    pub async fn balance(&self) -> Result<Balance> {
        self.sync().await.map(|()| self.last_balance())
    }

    /// The balance when the account was last read. The timer reads it at new blocks while it is watched or has open
    /// payments, as far as the watch budget and the [pace of reads](crate::Config::reads_per_day) go.
    pub fn last_balance(&self) -> Balance {
        self.ledger().balance()
    }

    /// The mined coins when the account was last read, sorted by outpoint.
    pub fn last_coins(&self) -> Vec<Coin> {
        let ledger = self.ledger();
        ledger.coin_states().map(|(held, state)| held.report(state, ledger.depth)).collect()
    }

    /// Keeps new payments from spending a coin, such as one that bears an inscription. The coin need not have arrived.
    ///
    /// # Errors
    ///
    /// [`Error::CoinUnavailable`] if a payment already holds it. An account freezes at most 10,000 coins.
    pub fn freeze(&self, coin: OutPoint) -> Result<()> {
        self.edit(|ledger| {
            if ledger.reservations().contains_key(&coin) {
                return Err(Error::CoinUnavailable { outpoint: coin.to_string() });
            }
            ledger.book.frozen.insert(coin);
            at_most(MAX_FROZEN_COINS, "frozen coins of one account", ledger.book.frozen.len())?;
            // From now on it is frozen for the PSBT that it was signed for, too.
            if ledger.store().get(tables::COSIGNED, coin).is_some() {
                ledger.store().put(tables::COSIGNED, coin, &Txid::all_zeros());
            }
            Ok(())
        })
    }

    /// Lets payments spend a frozen coin again.
    pub fn unfreeze(&self, coin: OutPoint) -> Result<()> {
        self.edit(|ledger| {
            if ledger.book.frozen.remove(&coin) {
                ledger.book.served = None;
            }
            Ok(())
        })
    }

    /// Reports each deposit, those already there included, as an [`Event`](crate::Event) once it has `confirmations`
    /// (1 to 144). That number then also decides which of the account's coins are confirmed.
    ///
    /// While the account holds 20,000 coins or more, deposits under 10,000 sat are not reported.
    ///
    /// Watching outlives upgrades. The account is read once now, and from then on at new blocks, within
    /// [`Config::watch_budget`](crate::Config::watch_budget).
    ///
    /// ```
    /// # use mooring_sdk::*;
    /// # async fn example() -> Result<()> {
    /// // In `init` and `post_upgrade`:
    /// let config = Config::new(Network::Mainnet, "key_1").on_event(|event| {
    ///     if let Event::Deposit(deposit) = event {
    ///         ic_cdk::println!("{} arrived at {}", deposit.amount, deposit.address);
    ///     }
    /// });
    /// start(config, stable_memory(0));
    ///
    /// // In a method:
    /// wallet().account("order 17", Policy::P2tr)?.watch(6)?;
    /// # Ok(()) }
    /// ```
    pub fn watch(&self, confirmations: u32) -> Result<()> {
        check_confirmations(confirmations)?;
        self.wallet.require_handler()?;
        self.edit(|ledger| {
            if ledger.book.confirmations.replace(confirmations) != Some(confirmations) {
                ledger.book.coins.iter_mut().for_each(|held| held.confirmed = false);
            }
            (ledger.book.watched, ledger.book.served) = (true, None);
            Ok(())
        })?;
        self.wallet.store().put(tables::WATCHED, self.id, &self.id);
        self.wallet.wake();
        Ok(())
    }

    /// Stops watching. If the account is watched again, no deposit is reported twice.
    pub fn unwatch(&self) -> Result<()> {
        self.wallet.store().remove(tables::WATCHED, self.id);
        self.edit(|ledger| {
            ledger.book.watched = false;
            Ok(())
        })
    }
}
