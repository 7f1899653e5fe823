//! The thin shell around a [`Wallet`] in a real canister: one global, and the timers that drive it.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::time::Duration;

use candid::Principal;
use ic_cdk::api;
use ic_cdk_timers::{TimerId, clear_timer, set_timer, set_timer_interval};
use ic_stable_structures::{DefaultMemoryImpl, Memory};

use crate::runtime::Ic;
use crate::{Config, Result, Wallet};

/// Past this, further events wait for a new message, so that each handler has nearly all of a message's limit.
const DELIVERY_INSTRUCTIONS: u64 = 1_000_000_000;

thread_local! {
    static WALLET: OnceCell<Wallet> = const { OnceCell::new() };
    /// The repeating timer. Unlike a chain of single ones, it outlives a trap, and a stop and start.
    static POLL: Cell<Option<TimerId>> = const { Cell::new(None) };
    /// The single timer that starts new work without waiting for the next poll.
    static SOON: Cell<Option<TimerId>> = const { Cell::new(None) };
}

/// Opens the canister's wallet in `memory` and starts its timer. Call it in both `init` and `post_upgrade`.
///
/// The wallet uses all of `memory`. A canister with stable data of its own lends one of a `MemoryManager`'s:
///
/// ```no_run
/// use mooring_sdk::ic_stable_structures::memory_manager::{MemoryId, MemoryManager};
/// use mooring_sdk::{Config, Network};
///
/// let memories = MemoryManager::init(mooring_sdk::all_stable_memory());
/// mooring_sdk::start(Config::new(Network::Mainnet, "key_1"), memories.get(MemoryId::new(0)));
/// ```
///
/// # Panics
///
/// Where [`Wallet::open`] fails, so that the install or upgrade is refused and changes nothing; and if called twice.
pub fn start(config: Config, memory: impl Memory + 'static) {
    let wallet = Wallet::open(config, memory, Rc::new(Ic)).unwrap_or_else(|error| api::trap(error.to_string()));
    if WALLET.with(|cell| cell.set(wallet)).is_err() {
        api::trap("mooring_sdk::start was called twice");
    }
    wake();
}

/// The canister's wallet.
///
/// # Panics
///
/// If [`start`] has not been called since the canister was installed or upgraded.
pub fn wallet() -> Wallet {
    let wallet = WALLET.with(|cell| cell.get().cloned());
    wallet.unwrap_or_else(|| api::trap("call mooring_sdk::start in both init and post_upgrade"))
}

/// The whole of the canister's stable memory.
pub fn all_stable_memory() -> DefaultMemoryImpl {
    DefaultMemoryImpl::default()
}

/// A guard that admits the canister's controllers: `#[update(guard = "controllers_only")]`.
///
/// It never admits the anonymous principal, which anyone can use, even if that is a controller.
pub fn controllers_only() -> Result<(), String> {
    let caller = api::msg_caller();
    if caller != Principal::anonymous() && api::is_controller(&caller) {
        Ok(())
    } else {
        Err("only a controller of this canister may call this method, and not anonymously".into())
    }
}

/// Accepts the cycles attached to this call as a prepayment for `beneficiary`, and returns their new credit.
///
/// See [`Wallet::charge`]. On an error the cycles go back to the caller.
pub fn accept_prepayment(beneficiary: Principal) -> Result<u128> {
    let attached = api::msg_cycles_available();
    let credit = wallet().add_credit(beneficiary, attached)?;
    api::msg_cycles_accept(attached);
    Ok(credit)
}

pub(crate) fn wake() {
    let Some(wallet) = WALLET.with(|cell| cell.get().cloned()) else { return };
    if POLL.get().is_none() {
        POLL.set(Some(set_timer_interval(wallet.config().poll_interval, drive)));
    }
    if SOON.get().is_none() {
        SOON.set(Some(set_timer(Duration::ZERO, drive())));
    }
}

async fn drive() {
    // Whichever timer this is, it does the work that `SOON` was set for.
    SOON.set(None);
    let wallet = wallet();
    if wallet.is_idle() {
        return POLL.take().into_iter().for_each(clear_timer);
    }
    // Before as well as after, so that slow calls hold up no alarm.
    deliver_soon(&wallet);
    wallet.work().await;
    deliver_soon(&wallet);
}

/// Events get a message of their own, so that a trap in the host's handler undoes none of the wallet's work.
fn deliver_soon(wallet: &Wallet) {
    if wallet.has_events() {
        set_timer(Duration::ZERO, async {
            let wallet = self::wallet();
            while api::instruction_counter() < DELIVERY_INSTRUCTIONS && wallet.deliver_event() {}
            deliver_soon(&wallet);
        });
    }
}
