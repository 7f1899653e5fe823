//! What a canister lets in, and what it does when its turn comes in a round.

use super::Canister;
use crate::{
    ic::{
        Env,
        message::{Message, Request},
    },
    reject::Reject,
    subnet::{GIB, INSPECT_INSTRUCTIONS},
    wasm::{Entry, Mode},
};
use ic_management_canister_types::CanisterStatusType;
use pocket_ic::ErrorCode;
use std::mem;

// What a round's budget loses besides the instructions that run. They bound a canister that keeps calling itself.
const TURN_OVERHEAD: u64 = 8_000_000;
const MESSAGE_OVERHEAD: u64 = 2_000_000;

const INSPECT: &str = "canister_inspect_message";

impl Canister {
    /// Runs due tasks, then messages while `budget` lasts. Returns the instructions that this took from the round.
    pub fn take_turn(&mut self, env: &mut Env, with_tasks: bool, budget: u64) -> u64 {
        if self.is_occupied() {
            return 0;
        }
        let mut spent = 0;
        if with_tasks && !mem::take(&mut self.inbox_comes_first) {
            spent += self.run_low_memory_hook(env);
            if (1..=env.time).contains(&self.timer) {
                spent += self.run_task(env, "canister_global_timer", |canister| canister.timer = 0);
            }
            spent += self.run_task(env, "canister_heartbeat", |_| ());
            // Tasks of many slices must not starve the inbox.
            self.inbox_comes_first = self.is_occupied() && !self.inbox.is_empty();
        }
        // One message runs even if the tasks used up the budget.
        while !self.is_occupied()
            && let Some(message) = self.inbox.pop_front()
        {
            spent += self.run_low_memory_hook(env) + MESSAGE_OVERHEAD;
            spent += match message {
                Message::Request(request) => self.serve(env, *request),
                Message::Response(response) => self.resume(env, response),
            };
            if spent >= budget {
                break;
            }
        }
        if spent == 0 { 0 } else { spent + TURN_OVERHEAD }
    }

    /// The hook runs once each time that the free heap falls below the threshold.
    fn run_low_memory_hook(&mut self, env: &mut Env) -> u64 {
        let limit = Some(self.settings.wasm_memory_limit).filter(|&limit| limit > 0).unwrap_or(4 * GIB);
        let free = limit.saturating_sub(self.sandbox.as_ref().map_or(0, |sandbox| sandbox.heap_bytes()));
        if free >= self.settings.wasm_memory_threshold {
            self.low_memory_hook_ran = false;
        } else if !self.low_memory_hook_ran {
            return self.run_task(env, "canister_on_low_wasm_memory", |canister| canister.low_memory_hook_ran = true);
        }
        0
    }

    /// `disarm` runs if the task does, and is not undone by a trap. A stopped or frozen canister's tasks stay due.
    fn run_task(&mut self, env: &mut Env, export: &str, disarm: fn(&mut Self)) -> u64 {
        if self.status != CanisterStatusType::Running || self.is_occupied() || !self.exports(export) {
            return 0;
        }
        let Ok(deposit) = self.prepay(self.subnet.update_instructions()) else { return 0 };
        disarm(self);
        MESSAGE_OVERHEAD + self.start_task(env, export, deposit)
    }

    /// Decides on a user's update call before it is queued, and charges for it.
    pub fn admit(&mut self, env: &Env, request: &Request) -> Result<(), Reject> {
        let fee = self.subnet.ingress_fee(request.payload_bytes());
        if let missing @ 1.. = self.missing_cycles(self.balance, fee) {
            return Err(Reject::out_of_cycles(self.id, missing));
        }
        self.check_running()?;
        if self.code()?.module.exports(INSPECT) {
            let input = request.input.clone();
            let (result, _) = self.execute(env, Entry::Export(INSPECT), Mode::Inspect, INSPECT_INSTRUCTIONS, input);
            self.roll_back();
            if !result?.accepted_message {
                return Err(Reject::refused(format!("Error from Canister {}: Canister rejected the message", self.id)));
            }
        }
        self.withdraw(fee)
    }

    fn check_running(&self) -> Result<(), Reject> {
        let (code, state) = match self.status {
            CanisterStatusType::Running => return Ok(()),
            CanisterStatusType::Stopping => (ErrorCode::CanisterStopping, "stopping"),
            CanisterStatusType::Stopped => (ErrorCode::CanisterStopped, "stopped"),
        };
        Err(Reject::new(code, format!("Canister {} is {state}", self.id)))
    }

    /// The export that serves an update call, and its mode.
    pub(super) fn update_method(&self, method: &str) -> Result<(String, Mode), Reject> {
        if self.exports(&format!("canister_composite_query {method}")) {
            self.check_running()?;
            let message = "Composite query cannot be called in replicated mode";
            return Err(Reject::new(ErrorCode::CompositeQueryCalledInReplicatedMode, message));
        }
        self.method(method, [("update", Mode::Update), ("query", Mode::ReplicatedQuery)])
    }

    /// The export that serves a query, and its mode.
    pub fn query_method(&self, method: &str) -> Result<(String, Mode), Reject> {
        if self.missing_cycles(self.balance, 0) > 0 {
            let message = format!(
                "Canister {} is unable to process query calls because it's frozen. \
                 Please top up the canister with cycles and try again.",
                self.id
            );
            return Err(Reject::new(ErrorCode::CanisterOutOfCycles, message));
        }
        self.method(method, [("query", Mode::Query), ("composite_query", Mode::CompositeQuery)])
    }

    fn method(&self, method: &str, kinds: [(&str, Mode); 2]) -> Result<(String, Mode), Reject> {
        self.check_running()?;
        let module = &self.sandbox.as_ref().ok_or_else(|| Reject::no_module(self.id))?.module;
        let mut candidates = kinds.into_iter().map(|(kind, mode)| (format!("canister_{kind} {method}"), mode));
        candidates.find(|(export, _)| module.exports(export)).ok_or_else(|| {
            let message = format!("Canister has no {} method '{method}'", kinds[0].0);
            Reject::new(ErrorCode::CanisterMethodNotFound, message).raised_by(self.id)
        })
    }
}
