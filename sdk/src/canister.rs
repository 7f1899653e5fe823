//! The thin shell around a [`Wallet`] in a real canister: one global, and the timers that drive it.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::time::Duration;

use candid::Principal;
use ic_cdk::api;
use ic_cdk_timers::{TimerId, clear_timer, set_timer, set_timer_interval};
use ic_stable_structures::memory_manager::{MemoryId, MemoryManager, VirtualMemory};
use ic_stable_structures::{DefaultMemoryImpl, Memory};

use crate::runtime::Ic;
use crate::{Config, Result, Wallet};

/// Past this, further events wait for a new message, so that each handler has nearly all of a message's limit.
const DELIVERY_INSTRUCTIONS: u64 = 1_000_000_000;

thread_local! {
    static MEMORIES: MemoryManager<DefaultMemoryImpl> = manage(DefaultMemoryImpl::default());
    static WALLET: OnceCell<Wallet> = const { OnceCell::new() };
    /// The repeating timer. Unlike a chain of single ones, it outlives a trap, and a stop and start.
    static POLL: Cell<Option<TimerId>> = const { Cell::new(None) };
    /// The single timer that starts new work without waiting for the next poll.
    static SOON: Cell<Option<TimerId>> = const { Cell::new(None) };
}

/// Opens the canister's wallet in `memory` and starts its timer. Call it in both `init` and `post_upgrade`.
///
/// The wallet uses all of `memory`: one from [`stable_memory`], or one of the canister's own `MemoryManager`.
///
/// ```no_run
/// use mooring_sdk::{Config, Network, stable_memory};
///
/// mooring_sdk::start(Config::new(Network::Mainnet, "key_1"), stable_memory(0));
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

/// One of 255 separate stable memories, numbered from 0: one for the wallet, and the rest for the canister's own data.
///
/// They are those of a `MemoryManager` over all of stable memory. A canister that uses this must not make another.
///
/// # Panics
///
/// If `id` is 255, or stable memory is laid out in some other way.
pub fn stable_memory(id: u8) -> VirtualMemory<DefaultMemoryImpl> {
    MEMORIES.with(|memories| memories.get(MemoryId::new(id)))
}

/// A manager that finds no header of its own would write one over whatever is there.
fn manage(memory: DefaultMemoryImpl) -> MemoryManager<DefaultMemoryImpl> {
    let mut magic = *b"MGR";
    if memory.size() > 0 {
        memory.read(0, &mut magic);
    }
    assert!(magic == *b"MGR", "stable memory holds data that no MemoryManager wrote");
    MemoryManager::init(memory)
}

/// Has the IC drop update calls from users who are neither controllers nor [allowed](Wallet::allow). Otherwise the
/// canister pays for each such message, up to four billion cycles, before any guard runs.
///
/// It defines `canister_inspect_message`. That does not see queries or calls from canisters, and runs on one node only,
/// so every method still needs its guard. A canister with prepaid users writes its own, which also limits their
/// arguments' size, and [charges](Wallet::charge) them for each message.
#[macro_export]
macro_rules! refuse_strangers {
    () => {
        #[::ic_cdk::inspect_message]
        fn refuse_strangers() {
            if $crate::controllers_only().is_err() && !$crate::wallet().is_allowed(::ic_cdk::api::msg_caller()) {
                ::ic_cdk::trap("only a controller of this canister, or a user whom one has allowed, may call it");
            }
            ::ic_cdk::api::accept_message();
        }
    };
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

/// A guard that admits up to 2,000 bytes of arguments: `#[update(guard = "small_arguments_only")]`.
///
/// A method decodes its arguments before it can check its caller, at this canister's cost, and any canister can send it
/// two megabytes. Guards run first, so a method needs this one unless another turns strangers away.
pub fn small_arguments_only() -> Result<(), String> {
    if ic0::msg_arg_data_size() <= 2_000 {
        Ok(())
    } else {
        Err("the arguments are over the limit of 2,000 bytes".into())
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

/// Events and alarms get messages of their own, so that a trap in the host's handler undoes none of the wallet's work,
/// and an event that keeps trapping stops no alarm.
fn deliver_soon(wallet: &Wallet) {
    if wallet.has_events() {
        deliver_in_batches(Wallet::deliver_event, 1);
    }
    if wallet.has_due_alarm() {
        deliver_in_batches(Wallet::deliver_alarm, 1);
    }
}

/// A trap undoes a whole batch. Starting from one at each poll gets all that come before the culprit through.
fn deliver_in_batches(deliver: fn(&Wallet) -> bool, size: usize) {
    set_timer(Duration::ZERO, async move {
        let wallet = wallet();
        let mut batch = (0..size).take_while(|_| api::instruction_counter() < DELIVERY_INSTRUCTIONS);
        if batch.all(|_| deliver(&wallet)) {
            deliver_in_batches(deliver, size.saturating_mul(16));
        }
    });
}

#[test]
#[should_panic(expected = "no MemoryManager wrote")]
fn stable_memory_in_another_layout_is_not_overwritten() {
    let memory = DefaultMemoryImpl::default();
    ic_stable_structures::StableBTreeMap::init(memory.clone()).insert(1u8, 1u8);
    manage(memory);
}
