//! The state behind the System API during one execution: its meter, and checked access to the heap.

use super::{Modes, Result};
use crate::{
    reject::Reject,
    subnet::MIB,
    wasm::{Call, Cost, Effects, Execution, Input, Mode, Outcome, Surroundings, heap::Heap, stable::StableMemory},
};
use candid::Principal;
use pocket_ic::ErrorCode;
use std::collections::VecDeque;
use wasmtime::{StoreLimits, StoreLimitsBuilder};

/// The instructions for the first read of a page in a message, and again for its first write.
const PAGE_CHARGE: u64 = 80_000;
const MAX_TABLE_ENTRIES: usize = 1_000_000;
/// No canister's log holds more than this, so an execution need not either.
const MAX_LOG_BYTES: usize = 2 * MIB;

pub struct Host {
    pub table_limits: StoreLimits,
    pub(super) mode: Mode,
    pub(super) wasm64: bool,
    pub(super) surroundings: Surroundings,
    pub(super) input: Input,
    pub(super) effects: Effects,
    pub(super) heap: Heap,
    pub(super) stable: StableMemory,
    pub(super) reply: Vec<u8>,
    /// The call between `call_new` and `call_perform`.
    pub(super) draft: Option<Call>,
    /// Signed when first asked for.
    pub(super) certificate: Option<Vec<u8>>,
    log: VecDeque<Vec<u8>>,
    log_bytes: usize,
    /// The system call in progress.
    function: &'static str,
    limit: u64,
    wasm_instructions: u64,
    system_instructions: u64,
}

impl Host {
    pub fn new(execution: Execution, heap: Heap, stable: StableMemory, wasm64: bool) -> Self {
        Self {
            table_limits: StoreLimitsBuilder::new().table_elements(MAX_TABLE_ENTRIES).build(),
            mode: execution.mode,
            wasm64,
            surroundings: execution.surroundings,
            input: execution.input,
            effects: execution.effects,
            heap,
            stable,
            reply: vec![],
            draft: None,
            certificate: None,
            log: VecDeque::new(),
            log_bytes: 0,
            function: "",
            limit: execution.instruction_limit,
            wasm_instructions: 0,
            system_instructions: 0,
        }
    }

    pub fn finish(mut self, result: Result<()>) -> (Outcome, StableMemory) {
        self.discard_draft();
        let Cost { executed, charged } = self.cost();
        let cost = Cost { executed: executed.min(self.limit), charged: charged.min(self.limit) };
        (Outcome { result: result.map(|()| self.effects), log: self.log, cost }, self.stable)
    }

    pub(super) fn enter(&mut self, function: &'static str, modes: Modes, price: u64, fuel: u64) -> Result<()> {
        self.function = function;
        self.note_fuel(fuel);
        if !modes.contains(self.mode) {
            let mode = self.mode.name();
            return Err(Reject::violation(format!("\"ic0_{function}\" cannot be executed in {mode} mode")));
        }
        self.charge(price)
    }

    pub fn note_fuel(&mut self, left: u64) {
        self.wasm_instructions = self.limit - left;
    }

    pub(super) fn cost(&self) -> Cost {
        let executed = self.wasm_instructions.saturating_add(self.system_instructions);
        Cost { executed, charged: executed.saturating_add(PAGE_CHARGE * (self.heap.touches() + self.stable.touches())) }
    }

    /// Fuel counts only Wasm instructions, so this is where the total meets the limit.
    pub fn charge(&mut self, instructions: u64) -> Result<()> {
        self.system_instructions = self.system_instructions.saturating_add(instructions);
        if self.cost().charged > self.limit { Err(self.limit_exceeded()) } else { Ok(()) }
    }

    pub fn limit_exceeded(&self) -> Reject {
        let message =
            format!("Canister exceeded the limit of {} instructions for single message execution", self.limit);
        Reject::new(ErrorCode::CanisterInstructionLimitExceeded, message)
    }

    /// A misuse of the system call in progress.
    pub(super) fn misuse(&self, problem: impl AsRef<str>) -> Reject {
        Reject::violation(format!("ic0.{}: {}", self.function, problem.as_ref()))
    }

    fn out_of_bounds(&self, at: u64, size: u64, len: usize) -> Reject {
        self.misuse(format!("src={at} + length={size} exceeds the slice size={len}"))
    }

    pub(super) fn part<'a>(&self, bytes: &'a [u8], offset: u64, size: u64) -> Result<&'a [u8]> {
        let part = bytes.get(offset as usize..).and_then(|rest| rest.get(..size as usize));
        part.ok_or_else(|| self.out_of_bounds(offset, size, bytes.len()))
    }

    pub(super) fn read(&mut self, src: u64, size: u64, price_per_byte: u64) -> Result<Vec<u8>> {
        let bytes = self.heap.read(src, size).ok_or_else(|| self.out_of_bounds(src, size, self.heap.len()))?.to_vec();
        self.charge(size * price_per_byte)?;
        Ok(bytes)
    }

    pub(super) fn read_text(&mut self, src: u64, size: u64) -> Result<String> {
        String::from_utf8(self.read(src, size, 1)?).map_err(|_| self.misuse("invalid UTF-8 string provided"))
    }

    pub(super) fn read_principal(&mut self, src: u64, size: u64) -> Result<Principal> {
        Principal::try_from_slice(&self.read(src, size, 1)?)
            .map_err(|_| Reject::new(ErrorCode::CanisterContractViolation, "Canister provided invalid principal id"))
    }

    pub(super) fn write(&mut self, dst: u64, bytes: &[u8]) -> Result<()> {
        let size = bytes.len() as u64;
        match self.heap.write(dst, size) {
            Some(target) => target.copy_from_slice(bytes),
            None => return Err(self.out_of_bounds(dst, size, self.heap.len())),
        }
        self.charge(size)
    }

    pub(super) fn print(&mut self, line: Vec<u8>) {
        self.log_bytes += line.len() + 1;
        self.log.push_back(line);
        while self.log_bytes > MAX_LOG_BYTES
            && let Some(oldest) = self.log.pop_front()
        {
            self.log_bytes -= oldest.len() + 1;
        }
    }
}
