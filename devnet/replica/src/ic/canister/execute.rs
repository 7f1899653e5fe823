//! Running a canister's code once, and keeping or discarding what it did.

use super::Canister;
use crate::{
    ic::Env,
    reject::{Reject, grouped},
    wasm::{Cost, Effects, Entry, Execution, Input, Mode, Outcome, Sandbox, Surroundings},
};
use pocket_ic::ErrorCode;
use std::{collections::BTreeMap, mem};

/// What a canister has used. Queries and trapped messages count too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Instructions, system calls and payload bytes, without page charges.
    pub executed: u64,
    /// The same with page charges, which is what the IC limits and bills.
    pub charged: u64,
    /// The most that one message was charged. Installs and upgrades do not count.
    pub dearest_message: u64,
    /// The entry points that ran: methods, callbacks, timers and hooks.
    pub messages: u64,
    /// The present size of the heap.
    pub heap_bytes: u64,
    /// The present size of the stable memory.
    pub stable_bytes: u64,
}

impl Usage {
    fn record(&mut self, mode: Mode, cost: Cost) {
        self.executed += cost.executed;
        self.charged += cost.charged;
        self.messages += 1;
        if !matches!(mode, Mode::Start | Mode::Init | Mode::PreUpgrade) {
            self.dearest_message = self.dearest_message.max(cost.charged);
        }
    }
}

impl Canister {
    pub fn usage(&mut self, reset: bool) -> Usage {
        let counts = if reset { mem::take(&mut self.usage) } else { self.usage };
        let sizes = self.sandbox.as_ref().map(|sandbox| (sandbox.heap_bytes(), sandbox.stable_bytes()));
        let (heap_bytes, stable_bytes) = sizes.unwrap_or_default();
        Usage { heap_bytes, stable_bytes, ..counts }
    }

    pub fn code(&mut self) -> Result<&mut Sandbox, Reject> {
        let id = self.id;
        self.sandbox.as_mut().ok_or_else(|| Reject::no_module(id))
    }

    pub(super) fn exports(&self, entry_point: &str) -> bool {
        self.sandbox.as_ref().is_some_and(|sandbox| sandbox.module.exports(entry_point))
    }

    /// Runs an entry point. The caller goes on to [`Self::commit`] or [`Self::roll_back`].
    pub fn execute(
        &mut self,
        env: &Env,
        entry: Entry,
        mode: Mode,
        instruction_limit: u64,
        input: Input,
    ) -> (Result<Effects, Reject>, Cost) {
        let effects = Effects {
            balance: self.balance,
            timer: self.timer,
            certified_data: self.certified_data.clone(),
            ..Effects::default()
        };
        let execution = Execution { mode, instruction_limit, surroundings: self.surroundings(env), input, effects };
        let bytes_before = self.memory_bytes();
        let Outcome { result, mut log, cost } = match self.code() {
            Ok(sandbox) => sandbox.run(entry, execution),
            Err(reject) => return (Err(reject), Cost::default()),
        };
        let result = result.and_then(|effects| {
            if matches!(mode, Mode::Update | Mode::Init) {
                self.check_heap_limit()?;
            }
            if mode.is_replicated() && mode != Mode::ReplicatedQuery {
                self.check_growth(bytes_before, effects.balance)?;
            }
            Ok(effects)
        });

        self.usage.record(mode, cost);
        // `ic0.trap` has logged its own message.
        if let Some(trap) = result.as_ref().err().filter(|trap| trap.code != ErrorCode::CanisterCalledTrap) {
            log.push_back(format!("[TRAP]: {}", trap.message.trim_start_matches("Canister trapped: ")).into_bytes());
        }
        for line in log {
            if env.echo_logs {
                eprintln!("[Canister {}] {}", self.id, printable(&line));
            }
            if mode.is_replicated() {
                self.log.add(env.time, line, self.settings.log_memory_limit);
            }
        }
        (result.map_err(|trap| trap.raised_by(self.id)), cost)
    }

    fn surroundings(&self, env: &Env) -> Surroundings {
        let mut open_calls = BTreeMap::new();
        for callback in self.callbacks.values() {
            *open_calls.entry(callback.callee).or_default() += 1;
        }
        Surroundings {
            id: self.id,
            subnet: self.subnet,
            time: env.time,
            status: self.status,
            version: self.version,
            controllers: self.settings.controllers.clone(),
            environment: self.settings.environment.clone(),
            key_fees: env.key_fees.clone(),
            frozen_cycles: self.frozen_cycles(),
            open_calls,
        }
    }

    pub(super) fn check_heap_limit(&self) -> Result<(), Reject> {
        let (limit, bytes) = (self.settings.wasm_memory_limit, self.sandbox.as_ref().map_or(0, Sandbox::heap_bytes));
        if limit != 0 && bytes > limit {
            let message = format!(
                "Canister exceeded its current Wasm memory limit of {limit} bytes. \
                 The peak Wasm memory usage was {bytes} bytes"
            );
            return Err(Reject::new(ErrorCode::CanisterWasmMemoryLimitExceeded, message));
        }
        Ok(())
    }

    /// More memory raises the freezing threshold, which must stay within the balance.
    pub(super) fn check_growth(&self, bytes_before: u64, balance: u128) -> Result<(), Reject> {
        let grown = self.memory_bytes().saturating_sub(bytes_before.max(self.settings.memory_allocation));
        let missing = self.missing_cycles(balance, 0);
        if grown > 0 && missing > 0 {
            let message = format!(
                "Canister cannot grow memory by {grown} bytes due to insufficient cycles. \
                 At least {} additional cycles are required.",
                grouped(missing)
            );
            return Err(Reject::new(ErrorCode::InsufficientCyclesInMemoryGrow, message));
        }
        Ok(())
    }

    /// Takes over the effects that concern the canister alone. Its memories stay tentative.
    pub(super) fn adopt(&mut self, effects: &Effects) {
        (self.balance, self.timer) = (effects.balance, effects.timer);
        self.certified_data.clone_from(&effects.certified_data);
    }

    pub(super) fn commit(&mut self) {
        if let Some(sandbox) = &mut self.sandbox {
            sandbox.commit();
        }
    }

    pub fn roll_back(&mut self) {
        if let Some(sandbox) = &mut self.sandbox {
            sandbox.roll_back();
        }
    }
}

/// A canister's text must not steer the terminal, nor pass for another canister's line.
fn printable(line: &[u8]) -> String {
    let mut text = String::new();
    for character in String::from_utf8_lossy(line).chars() {
        match character {
            '\n' => text.push_str("\n    "),
            _ if character.is_control() => text.extend(character.escape_default()),
            _ => text.push(character),
        }
    }
    text
}
