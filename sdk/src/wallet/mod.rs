//! Durable payments and deposits.
//!
//! All state is in the [`store`], and changes only through a [`ledger::Ledger`], which is loaded, changed and committed
//! between two `await`s. So a trap or an upgrade at any `await` finds it whole.
//!
//! A payment passes through [`plan`] (choose and reserve coins), [`dispatch`] (sign, record, send), and then, at each
//! block, [`refresh`] (read the coins), [`evidence`] and [`verdict`] (what became of it) and perhaps [`revise`]
//! (bump, rebuild or cancel). The [`driver`] does whichever of these is due.
//!
//! The [`meter`] counts what that costs, against the account's [`allowance`] and the [`pace`] of its reads.

mod account;
mod allowance;
mod book;
#[cfg(feature = "psbt")]
mod cosign;
mod credit;
mod deposits;
mod dispatch;
mod driver;
mod events;
mod evidence;
mod largest;
mod ledger;
mod meter;
mod pace;
mod pay;
mod plan;
mod record;
mod refresh;
mod report;
mod revise;
mod store;
mod verdict;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::rc::Rc;

pub use account::Account;
pub use allowance::Allowance;
use candid::Principal;
pub use events::{Deposit, Event};
use ic_stable_structures::Memory;
pub use record::Suspension;
pub use report::{Balance, Coin, CoinState, History, Payment, PaymentState, Payout, Quote};
use store::{Store, tables};

use crate::keys::CanisterKeys;
use crate::reader::Reader;
use crate::runtime::Runtime;
use crate::script::Script;
use crate::signer::Signer;
use crate::{Config, Error, Network, Policy, Result};

/// A canister's accounts, payments and deposits. Clones share one state.
///
/// A canister gets it from [`start`](crate::start) and [`wallet`](crate::wallet()). A native test opens one itself, and
/// calls [`Self::tick`] where a canister's timer would.
///
/// ```
/// # use mooring_sdk::*;
/// # async fn example() -> Result<()> {
/// let shop = wallet().account("shop", Policy::P2tr)?;
/// let savings = wallet().account(ic_cdk::api::msg_caller(), Policy::P2wpkh)?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Wallet(Rc<Shared>);

struct Shared {
    config: Config,
    store: Store,
    /// The canister whose keys it has.
    home: Option<Principal>,
    runtime: Rc<dyn Runtime>,
    reader: Reader,
    signer: Signer,
    /// Never stored: a lock must not outlive the call that holds it. The flag says that another call has been promised the payment.
    locks: RefCell<BTreeMap<Resource, bool>>,
    /// Whether work has come up since the driver last began.
    woken: Cell<bool>,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum Resource {
    Driver,
    Payment(record::PaymentId),
    #[cfg(feature = "psbt")]
    Psbt(book::AccountId, bitcoin::Txid),
}

/// Released when dropped, which the IC also does when it cleans up after a trap.
struct Lock(Wallet, Resource);

impl Lock {
    fn is_promised(&self) -> bool {
        self.0.0.locks.borrow().get(&self.1) == Some(&true)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.0.0.locks.borrow_mut().remove(&self.1);
    }
}

impl Wallet {
    /// Opens the wallet in `memory`, or starts one if it is empty.
    ///
    /// # Errors
    ///
    /// [`Error::Incompatible`] if the memory holds something else, a newer format, or a wallet of another network or key
    /// name; [`Error::InvalidRequest`] for a setting out of range.
    pub fn open(config: Config, memory: impl Memory + 'static, runtime: Rc<dyn Runtime>) -> Result<Self> {
        config.validate()?;
        let store = Store::open(Box::new(memory), config.network, &config.key_name)?;
        let home = store.get(tables::HOME, ()).map(|id| Principal::from_slice(&id)).or_else(|| runtime.canister_id());
        home.inspect(|id| store.put(tables::HOME, (), &id.as_slice().into()));
        let reader = Reader::new(runtime.clone(), config.network)
            .with_canister(config.bitcoin_canister)
            .with_page_limit(config.page_limit);
        let signer = Signer::new(runtime.clone(), &config.key_name);
        Ok(Self(Rc::new(Shared {
            config,
            store,
            home,
            runtime,
            reader,
            signer,
            locks: RefCell::default(),
            woken: Cell::new(false),
        })))
    }

    /// The account called `name` (at most 128 bytes) under `policy`. It stores nothing and makes no call, so it works in
    /// queries too.
    ///
    /// Each pair of name and policy has an address and coins of its own. Accounts of one name share their idempotency
    /// keys and their history.
    ///
    /// # Errors
    ///
    /// [`Error::NotReady`] in the seconds between installation and the arrival of the canister's keys; see
    /// [`Self::ready`]. [`Error::Incompatible`] if the wallet was copied from another canister, which alone can sign.
    pub fn account(&self, name: impl AsRef<[u8]>, policy: Policy) -> Result<Account> {
        // Loading a snapshot runs no hook, so `open` is too early for this.
        if let Some((home, _)) = self.0.home.zip(self.0.runtime.canister_id()).filter(|(home, here)| home != here) {
            return Err(Error::Incompatible { reason: format!("its addresses belong to the canister {home}") });
        }
        let keys = self.keys().ok_or(Error::NotReady)?;
        Ok(Account::new(self.clone(), Script::new(&keys, self.network(), name, policy)?))
    }

    /// Fetches the canister's keys, unless it has them. The timer does this by itself after installation.
    pub async fn ready(&self) -> Result<()> {
        if self.keys().is_none() {
            self.store().put(tables::KEYS, (), &self.0.signer.keys().await?);
        }
        Ok(())
    }

    /// The wallet's network.
    pub fn network(&self) -> Network {
        self.config().network
    }

    /// The wallet's client of the Bitcoin canister.
    pub fn reader(&self) -> &Reader {
        &self.0.reader
    }

    pub(crate) fn config(&self) -> &Config {
        &self.0.config
    }

    fn keys(&self) -> Option<CanisterKeys> {
        self.store().get(tables::KEYS, ())
    }

    fn store(&self) -> &Store {
        &self.0.store
    }

    fn now(&self) -> u64 {
        self.0.runtime.now()
    }

    fn wake(&self) {
        self.0.woken.set(true);
        self.0.runtime.wake();
    }

    fn lock(&self, resource: Resource) -> Result<Lock> {
        let mut locks = self.0.locks.borrow_mut();
        let Entry::Vacant(free) = locks.entry(resource) else { return Err(Error::Busy) };
        free.insert(false);
        Ok(Lock(self.clone(), resource))
    }

    /// Keeps a call that is busy with the payment from giving it up, since another has been told that it will be made.
    fn promise(&self, id: record::PaymentId) {
        self.0.locks.borrow_mut().entry(Resource::Payment(id)).and_modify(|promised| *promised = true);
    }
}
