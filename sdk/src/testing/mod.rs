//! An in-memory IC and Bitcoin network, for native tests of code that uses the SDK.
//!
//! ```
//! use mooring_sdk::testing::{Failure, MemoryIc};
//! use mooring_sdk::{Amount, Config, Network, PaymentState, Policy, Spend};
//!
//! let ic = MemoryIc::new();
//! let wallet = ic.install(Config::new(Network::Regtest, "key_1"))?;
//! let account = wallet.account("main", Policy::P2tr)?;
//! ic.fund(account.address(), Amount::from_sat(100_000));
//! ic.mine(1);
//!
//! // The broadcast fails, and the wallet's timer makes up for it.
//! ic.fail_next("bitcoin_send_transaction", Failure::Rejected);
//! let payee = wallet.account("payee", Policy::P2wpkh)?;
//! ic.run(account.pay("rent", Spend::to(payee.address().to_string(), Amount::from_sat(60_000))))?;
//! ic.advance_time(std::time::Duration::from_secs(1));
//! ic.run(wallet.tick());
//! ic.mine(6);
//! ic.run(wallet.tick());
//!
//! assert_eq!(account.payment("rent")?.state, PaymentState::Settled);
//! assert_eq!(ic.balance(payee.address()), Amount::from_sat(60_000));
//! # Ok::<(), mooring_sdk::Error>(())
//! ```
//!
//! Signatures are real, under keys that everybody knows. The chain checks that inputs exist and are spent once, but runs
//! no scripts and has no relay policy; for those, feed it a real node's blocks with [`MemoryIc::add_block`].

mod bitcoin_canister;
mod chain;
mod network;
mod signer;

use std::cell::RefCell;
use std::future::{Future, poll_fn};
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bitcoin::{FeeRate, Transaction};
use candid::Principal;
use ic_stable_structures::VectorMemory;

use crate::keys::Scheme;
use crate::runtime::{Answer, Call, CallError, Reply, Runtime, reject_code};
use crate::{Config, Result, Wallet};

const CANISTER_REJECT: u32 = 4;
const SIGNATURE_COST: u128 = 26_153_846_153;
const SIGNING_QUEUE: usize = 20;

/// What can go wrong with one call.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Failure {
    /// The callee rejects it and does nothing.
    Rejected,
    /// The callee traps.
    Trapped,
    /// The callee carries it out, but the reply is lost.
    ReplyLost,
    /// The last byte of the reply is changed, which spoils a signature.
    Garbled,
    /// The signer's queue is full.
    QueueFull,
    /// The Bitcoin canister traps because it is behind the network.
    NotSynced,
    /// The Bitcoin canister answers as it would have so many blocks ago.
    OldAnswer(u32),
    /// The Bitcoin canister leaves out the first coin of a page that is not the first, as DFINITY's can.
    DroppedCoin,
}

/// One canister's view of the IC. Clones share one state.
#[derive(Clone)]
pub struct MemoryIc(Rc<RefCell<State>>);

struct State {
    id: Principal,
    chain: chain::Chain,
    memory: VectorMemory,
    now: u64,
    cycles: u128,
    read_price: u128,
    coins_per_page: usize,
    stopping: bool,
    fee_rate: Option<FeeRate>,
    failures: Vec<(String, Failure)>,
    in_flight: Vec<InFlight>,
    calls: Vec<Call>,
    round_trips: usize,
    sent: Vec<Transaction>,
}

struct InFlight {
    call: Call,
    failure: Option<Failure>,
    slot: Rc<RefCell<Slot>>,
}

#[derive(Default)]
struct Slot {
    reply: Option<Answer>,
    waker: Option<Waker>,
}

impl Default for MemoryIc {
    fn default() -> Self {
        Self::new()
    }
}

impl MemoryIc {
    /// A canister with 1,000 trillion cycles and empty stable memory, and a chain of regtest's genesis block alone.
    pub fn new() -> Self {
        Self(Rc::new(RefCell::new(State {
            id: Principal::from_slice(b"memory"),
            chain: chain::Chain::new(),
            memory: VectorMemory::default(),
            now: 1_700_000_000_000_000_000,
            cycles: 1_000_000_000_000_000,
            read_price: 0,
            coins_per_page: 1_000,
            stopping: false,
            fee_rate: None,
            failures: vec![],
            in_flight: vec![],
            calls: vec![],
            round_trips: 0,
            sent: vec![],
        })))
    }

    /// Opens a wallet in the canister's stable memory, with its keys fetched. Doing it again is an upgrade.
    pub fn install(&self, config: Config) -> Result<Wallet> {
        let wallet = Wallet::open(config, self.stable_memory(), Rc::new(self.clone()))?;
        self.run(wallet.ready()).map(|()| wallet)
    }

    /// The canister's stable memory.
    pub fn stable_memory(&self) -> VectorMemory {
        self.0.borrow().memory.clone()
    }

    /// Runs `task` to its end, answering its calls one round trip at a time.
    ///
    /// # Panics
    ///
    /// If it waits for anything but a call.
    pub fn run<T>(&self, task: impl Future<Output = T>) -> T {
        self.run_until_trap(usize::MAX, task).expect("no task makes that many round trips")
    }

    /// Like [`Self::run`], but the task traps at the replies of round trip number `round_trips`, counting from one.
    /// Those calls have been carried out. Returns `None` if it got that far.
    pub fn run_until_trap<T>(&self, round_trips: usize, task: impl Future<Output = T>) -> Option<T> {
        let mut task = pin!(task);
        for _ in 0..round_trips {
            if let Poll::Ready(outcome) = task.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                return Some(outcome);
            }
            let calls = self.calls_in_flight();
            assert!(calls > 0, "the task waits for something other than a call");
            self.0.borrow_mut().round_trips += 1;
            (0..calls).for_each(|_| self.answer_call(0));
        }
        None
    }

    /// The calls that have been made and not yet answered.
    pub fn calls_in_flight(&self) -> usize {
        self.0.borrow().in_flight.len()
    }

    /// Carries out one of them, counting from the oldest, for a test that polls and interleaves tasks itself.
    ///
    /// # Panics
    ///
    /// If there is no such call.
    pub fn answer_call(&self, index: usize) {
        let InFlight { call, failure, slot } = self.0.borrow_mut().in_flight.remove(index);
        let reply = self.0.borrow_mut().answer(&call, failure);
        slot.borrow_mut().reply = Some(reply);
        slot.borrow_mut().waker.take().into_iter().for_each(Waker::wake);
    }

    /// Makes the next call of `method` fail. Repeated, it spoils the calls after that too.
    pub fn fail_next(&self, method: &str, failure: Failure) {
        self.0.borrow_mut().failures.push((method.into(), failure));
    }

    /// Forgets the failures that have not happened yet.
    pub fn clear_failures(&self) {
        self.0.borrow_mut().failures.clear();
    }

    /// The calls made since this was last asked.
    pub fn take_calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.0.borrow_mut().calls)
    }

    /// The sequential round trips that [`Self::run`] has made so far.
    pub fn round_trips(&self) -> usize {
        self.0.borrow().round_trips
    }

    /// Moves the clock, which otherwise stands still.
    pub fn advance_time(&self, time: Duration) {
        self.0.borrow_mut().now += time.as_nanos() as u64;
    }

    /// Sets the canister's balance of cycles. Signatures and broadcasts use them up at mainnet's prices.
    pub fn set_cycles(&self, cycles: u128) {
        self.0.borrow_mut().cycles = cycles;
    }

    /// Sets what the Bitcoin canister keeps of the cycles attached to a read. At first reads are free.
    pub fn set_read_price(&self, cycles: u128) {
        self.0.borrow_mut().read_price = cycles;
    }

    /// Sets the coins in a page of the Bitcoin canister's answers: at least one, and at first 1,000.
    pub fn set_page_size(&self, coins: usize) {
        self.0.borrow_mut().coins_per_page = coins.max(1);
    }

    /// Gives the canister another id, as if a snapshot of it had been loaded elsewhere. Its keys stay the same.
    pub fn set_canister_id(&self, id: Principal) {
        self.0.borrow_mut().id = id;
    }

    /// Asks the canister to stop, or starts it again.
    pub fn set_stopping(&self, stopping: bool) {
        self.0.borrow_mut().stopping = stopping;
    }

    /// Sets what recent blocks paid. At first there are no percentiles.
    pub fn set_fee_rate(&self, rate: Option<FeeRate>) {
        self.0.borrow_mut().fee_rate = rate;
    }
}

impl Runtime for MemoryIc {
    fn call(&self, call: Call) -> Reply {
        let mut state = self.0.borrow_mut();
        if call.cycles > state.cycles {
            let error = CallError::InsufficientCycles { needed: call.cycles, available: state.cycles };
            return Box::pin(std::future::ready(Answer::new(Err(error), call.cycles)));
        }
        state.cycles -= call.cycles;
        let injected =
            state.failures.iter().position(|(method, _)| method == call.method).map(|at| state.failures.remove(at).1);
        let queued = state.in_flight.iter().filter(|other| other.call.method == call.method && other.failure.is_none());
        let congested = call.method.starts_with("sign_with") && queued.count() >= SIGNING_QUEUE;
        let slot = Rc::<RefCell<Slot>>::default();
        state.calls.push(call.clone());
        state.in_flight.push(InFlight {
            call,
            failure: injected.or(congested.then_some(Failure::QueueFull)),
            slot: slot.clone(),
        });
        Box::pin(poll_fn(move |context| {
            let mut slot = slot.borrow_mut();
            slot.waker = Some(context.waker().clone());
            slot.reply.take().map_or(Poll::Pending, Poll::Ready)
        }))
    }

    fn now(&self) -> u64 {
        self.0.borrow().now
    }

    fn is_stopping(&self) -> bool {
        self.0.borrow().stopping
    }

    fn liquid_cycles(&self) -> u128 {
        self.0.borrow().cycles
    }

    fn signature_cost(&self, _: Scheme, _: &str) -> Option<u128> {
        Some(SIGNATURE_COST)
    }

    fn canister_id(&self) -> Option<Principal> {
        Some(self.0.borrow().id)
    }
}

impl State {
    fn answer(&mut self, call: &Call, failure: Option<Failure>) -> Answer {
        let reject = |code, message: &str| CallError::Rejected { code, message: message.into() };
        let mut outcome = match failure {
            Some(Failure::Rejected) => Err(reject(CANISTER_REJECT, "injected reject")),
            Some(Failure::Trapped) => Err(reject(reject_code::CANISTER_ERROR, "injected trap")),
            Some(Failure::QueueFull) => Err(reject(CANISTER_REJECT, "request queue for this key is full")),
            Some(Failure::NotSynced) => Err(reject(reject_code::CANISTER_ERROR, "Canister state is not fully synced.")),
            _ if call.canister == Principal::management_canister() => Ok(signer::answer(call)),
            _ => self.answer_as_bitcoin_canister(call, failure).map_err(|message| reject(CANISTER_REJECT, &message)),
        };
        let price = if call.method.starts_with("bitcoin_get") { self.read_price } else { call.cycles };
        let refund = call.cycles.saturating_sub(if outcome.is_ok() { price } else { 0 });
        self.cycles += refund;
        match (failure, &mut outcome) {
            (Some(Failure::Garbled), Ok(reply)) => reply.last_mut().into_iter().for_each(|byte| *byte ^= 1),
            (Some(Failure::ReplyLost), Ok(_)) => outcome = Err(reject(reject_code::SYS_UNKNOWN, "injected time-out")),
            _ => {}
        }
        Answer::new(outcome, refund)
    }
}

fn argument<T: candid::CandidType + serde::de::DeserializeOwned>(call: &Call) -> T {
    candid::decode_one(&call.argument).expect("the call has the method's argument type")
}

fn reply(value: impl candid::CandidType) -> Vec<u8> {
    candid::encode_one(value).expect("the IC's reply types always encode")
}
