//! A canister's balance: deposits for execution, rent, and the freezing threshold.

use super::Canister;
use crate::{
    ic::Env,
    reject::Reject,
    subnet::{MIB, SECOND},
    wasm::Sandbox,
};
use ic_management_canister_types::{Change, MemoryMetrics};

const RENT_PERIOD_SECONDS: u64 = 10;

impl Canister {
    pub fn deposit(&mut self, cycles: u128) {
        self.balance = self.balance.saturating_add(cycles);
    }

    /// Takes cycles, unless that would freeze the canister.
    pub fn withdraw(&mut self, cycles: u128) -> Result<(), Reject> {
        match self.missing_cycles(self.balance, cycles) {
            0 => self.balance -= cycles,
            missing => return Err(Reject::out_of_cycles(self.id, missing)),
        }
        Ok(())
    }

    /// How far `balance` falls short of paying `cycles` and staying above the freezing threshold.
    pub(super) fn missing_cycles(&self, balance: u128, cycles: u128) -> u128 {
        self.frozen_cycles().saturating_add(cycles).saturating_sub(balance)
    }

    /// Sets aside the fee for the most instructions that a message may use, and returns it.
    pub(super) fn prepay(&mut self, instruction_limit: u64) -> Result<u128, Reject> {
        let deposit = self.subnet.execution_deposit(instruction_limit, self.is_wasm64());
        self.withdraw(deposit).map(|()| deposit)
    }

    /// Returns what is left of a deposit after `instructions`.
    pub(super) fn settle(&mut self, deposit: u128, instructions: u64) {
        self.deposit(deposit);
        self.balance = self.balance.saturating_sub(self.subnet.execution_fee(instructions, self.is_wasm64()));
    }

    pub(super) fn is_wasm64(&self) -> bool {
        self.sandbox.as_ref().is_some_and(|sandbox| sandbox.module.layout.wasm64)
    }

    pub(super) fn frozen_cycles(&self) -> u128 {
        self.rent(self.settings.freezing_threshold)
    }

    pub(super) fn rent(&self, seconds: u64) -> u128 {
        let bytes = self.memory_bytes().max(self.settings.memory_allocation);
        self.subnet.idle_fee(bytes, self.settings.compute_allocation, seconds)
    }

    /// A canister that cannot pay loses its code and its memory.
    pub fn pay_rent(&mut self, env: &mut Env) {
        let seconds = (env.time - self.rent_paid_until) / SECOND;
        if seconds < RENT_PERIOD_SECONDS {
            return;
        }
        self.rent_paid_until += seconds * SECOND;
        let rest = self.balance.checked_sub(self.rent(seconds));
        self.balance = rest.unwrap_or(0);
        if rest.is_none() {
            self.uninstall(env);
            self.recent_changes.clear();
            (self.settings.compute_allocation, self.settings.memory_allocation) = (0, 0);
        }
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.memory_parts().iter().sum()
    }

    fn memory_parts(&self) -> [u64; 8] {
        let of_code = |measure: fn(&Sandbox) -> u64| self.sandbox.as_ref().map_or(0, measure);
        [
            of_code(Sandbox::heap_bytes),
            of_code(Sandbox::stable_bytes),
            of_code(|sandbox| sandbox.module.global_bytes()),
            of_code(|sandbox| sandbox.module.len as u64),
            of_code(|sandbox| sandbox.module.metadata_bytes()),
            (self.recent_changes.len() * size_of::<Change>()) as u64,
            // Each chunk takes a whole slot.
            (self.chunks.len() * MIB) as u64,
            self.log.bytes(),
        ]
    }

    pub(super) fn memory_metrics(&self) -> MemoryMetrics {
        let [heap, stable, globals, module, metadata, history, chunks, log] = self.memory_parts().map(Into::into);
        MemoryMetrics {
            wasm_memory_size: heap,
            stable_memory_size: stable,
            global_memory_size: globals,
            wasm_binary_size: module,
            custom_sections_size: metadata,
            canister_history_size: history,
            wasm_chunk_store_size: chunks,
            snapshots_size: 0u8.into(),
            log_memory_store_size: log,
        }
    }
}
