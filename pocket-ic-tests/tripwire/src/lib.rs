//! A wallet that traps where a test tells it to: in a callback, in the timer's work or in the event handler.
//! It checks no caller.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;

use ic_cdk::{init, query, trap, update};
use mooring_sdk::ic_stable_structures::Memory;
use mooring_sdk::{Account, Amount, Config, Event, Network, Payment, Policy, Result, Spend, stable_memory, wallet};

thread_local! {
    static WRITES_TRAP: Cell<bool> = const { Cell::new(false) };
    /// The amount of the deposit that the handler traps on.
    static POISON: Cell<Option<u64>> = const { Cell::new(None) };
    static HANDLED: RefCell<Vec<String>> = const { RefCell::new(vec![]) };
}

struct Tripwire<M>(M);

impl<M: Memory> Memory for Tripwire<M> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn grow(&self, pages: u64) -> i64 {
        self.0.grow(pages)
    }

    fn read(&self, offset: u64, into: &mut [u8]) {
        self.0.read(offset, into);
    }

    fn write(&self, offset: u64, from: &[u8]) {
        if WRITES_TRAP.get() {
            trap("tripped by a write");
        }
        self.0.write(offset, from);
    }
}

#[init]
fn init() {
    mooring_sdk::start(Config::new(Network::Regtest, "key_1").on_event(handle), Tripwire(stable_memory(0)));
}

fn handle(event: Event) {
    let note = |text| HANDLED.with_borrow_mut(|handled| handled.push(text));
    match event {
        Event::Deposit(deposit) => {
            note(deposit.amount.to_sat().to_string());
            if POISON.get() == Some(deposit.amount.to_sat()) {
                trap("tripped by a deposit");
            }
        }
        Event::Alarm { .. } => note("alarm".into()),
        _ => {}
    }
}

fn account() -> Result<Account> {
    wallet().account("main", Policy::P2wpkh)
}

#[update]
async fn watch() -> Result<String> {
    wallet().ready().await?;
    account()?.watch(1)?;
    Ok(account()?.address().to_string())
}

/// Traps in callback number `trap_in`, counting from one, after the SDK has done its work there.
#[update]
async fn send(key: String, to: String, satoshis: u64, trap_in: Option<u32>) -> Result<Payment> {
    let account = account()?;
    let (mut paying, mut callbacks) = (pin!(account.pay(&key, Spend::to(to, Amount::from_sat(satoshis)))), 0);
    poll_fn(|context| {
        let progress = paying.as_mut().poll(context);
        if trap_in == Some(callbacks) {
            trap("tripped in a callback");
        }
        callbacks += 1;
        progress
    })
    .await
}

#[query]
fn payment(key: String) -> Result<Payment> {
    account()?.payment(&key)
}

#[update]
fn trap_on_writes(traps: bool) {
    WRITES_TRAP.set(traps);
}

#[update]
fn trap_on_deposit(satoshis: Option<u64>) {
    POISON.set(satoshis);
}

#[update]
fn ring() -> Result<()> {
    wallet().set_alarm("alarm", 0)
}

#[query]
fn handled() -> Vec<String> {
    HANDLED.with_borrow(Vec::clone)
}
