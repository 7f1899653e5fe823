//! The loop that keeps the canister synced.
//!
//! The timer only ever starts a call: to the source, or to the canister itself if work is left. Whatever could trap
//! runs in that call or its callback, so a trap cannot take the timer with it.

use super::pace::{CallId, Outcome};
use super::system::{self, Callbacks};
use super::{State, with_state};

/// After so many instructions a message starts no further step. It also keeps the stable memory that a message
/// touches under the IC's 2 GiB.
const INSTRUCTIONS_PER_MESSAGE: u64 = 1_500_000_000;
const RUNNING: u32 = 1;

pub fn on_timer() {
    with_state(State::go_on);
}

pub fn continue_ingestion() {
    if system::caller() != system::own_id() {
        return ic0::msg_reject(b"continue_ingestion failed: Unauthorized: only the canister itself calls this");
    }
    with_state(State::work);
    system::reply(system::NO_VALUES);
}

extern "C" fn on_successors(call: usize) {
    end_call(call, |state| {
        let blocks_before = state.canister.blocks_taken();
        state.canister.receive_candid(&system::argument(), system::now());
        state.work();
        let canister = &state.canister;
        let has_more = canister.blocks_taken() > blocks_before || canister.has_work() || canister.awaits_follow_up();
        if has_more { Outcome::Progress } else { Outcome::Idle }
    });
}

extern "C" fn on_work_done(call: usize) {
    end_call(call, |_| Outcome::Progress);
}

extern "C" fn on_reject(call: usize) {
    end_call(call, |state| state.fail(&system::reject_message()));
}

/// A cleanup callback may not make calls.
extern "C" fn on_trap(call: usize) {
    with_state(|state| {
        if state.pace.awaits(call as CallId) {
            let outcome = state.fail("the canister trapped while taking the reply");
            state.pace.end(outcome, ic0::time());
            state.set_timer();
        }
    });
}

fn end_call(call: usize, handle: impl FnOnce(&mut State) -> Outcome) {
    with_state(|state| {
        if state.pace.awaits(call as CallId) {
            let outcome = handle(state);
            state.pace.end(outcome, ic0::time());
            for fault in state.canister.take_faults() {
                ic0::debug_print(format!("block source: {fault}").as_bytes());
            }
            state.go_on();
        }
    });
}

impl State {
    pub(super) fn set_timer(&self) {
        // Zero would switch the timer off.
        ic0::global_timer_set(self.pace.due().max(1));
    }

    /// Starts the next call if it is due. A stopping canister starts none; its timer fires when it runs again.
    fn go_on(&mut self) {
        let now = ic0::time();
        if self.pace.due() <= now && ic0::canister_status() == RUNNING {
            let request = self.canister.request();
            if request.is_none() && !self.canister.has_work() {
                // Syncing is disabled, and `set_config` sets the timer again.
                return;
            }
            let context = self.pace.begin(now) as usize;
            let callbacks = |on_reply| Callbacks { on_reply, on_reject, on_trap, context };
            let source = self.canister.settings.blocks_source();
            let sent = match request {
                Some(request) => system::call(source, "bitcoin_get_successors", &request, callbacks(on_successors)),
                None => system::call(system::own_id(), "continue_ingestion", &(), callbacks(on_work_done)),
            };
            if let Err(reason) = sent {
                let outcome = self.fail(reason);
                self.pace.end(outcome, now);
            }
            if self.canister.settings.burn_cycles {
                ic0::cycles_burn128(u128::MAX);
            }
        }
        self.set_timer();
    }

    fn work(&mut self) {
        self.canister.work(&mut || ic0::performance_counter(0) > INSTRUCTIONS_PER_MESSAGE);
    }

    fn fail(&mut self, reason: &str) -> Outcome {
        self.canister.receive_failure(reason);
        Outcome::Failure
    }
}
