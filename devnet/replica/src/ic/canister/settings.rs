//! A canister's settings, with their defaults and bounds.

use crate::{
    reject::Reject,
    subnet::{GIB, MIB},
};
use candid::{Nat, Principal};
use ic_management_canister_types::{
    CanisterSettings, DefiniteCanisterSettings, EnvironmentVariable, LogVisibility, SnapshotVisibility,
    StatusVisibility,
};
use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    sync::Arc,
};

const MAX_CONTROLLERS: usize = 10;
const MAX_VIEWERS: usize = 10;
const MAX_VARIABLES: usize = 20;
const MAX_VARIABLE_BYTES: usize = 128;
const MAX_WASM_MEMORY_LIMIT: u64 = 1 << 48;

#[derive(Clone)]
pub struct Settings {
    pub controllers: BTreeSet<Principal>,
    /// Percent of a core.
    pub compute_allocation: u64,
    pub memory_allocation: u64,
    /// Seconds.
    pub freezing_threshold: u64,
    pub minimum_incoming_cycles: u128,
    pub log_memory_limit: usize,
    /// 0 sets no limit.
    pub wasm_memory_limit: u64,
    pub wasm_memory_threshold: u64,
    pub environment: Arc<BTreeMap<String, String>>,
    reserved_cycles_limit: u128,
    log_visibility: LogVisibility,
    status_visibility: StatusVisibility,
    snapshot_visibility: SnapshotVisibility,
}

impl Settings {
    pub fn new(controller: Principal) -> Self {
        Self {
            controllers: [controller].into(),
            compute_allocation: 0,
            memory_allocation: 0,
            freezing_threshold: 30 * 24 * 60 * 60,
            minimum_incoming_cycles: 0,
            log_memory_limit: 4096,
            wasm_memory_limit: 3 * GIB,
            wasm_memory_threshold: 0,
            environment: Arc::default(),
            reserved_cycles_limit: 5_000_000_000_000,
            log_visibility: LogVisibility::Controllers,
            status_visibility: StatusVisibility::Controllers,
            snapshot_visibility: SnapshotVisibility::Controllers,
        }
    }

    pub fn with(mut self, new: CanisterSettings) -> Result<Self, Reject> {
        set(&mut self.compute_allocation, new.compute_allocation, 100, "ComputeAllocation")?;
        set(&mut self.memory_allocation, new.memory_allocation, u64::MAX, "MemoryAllocation")?;
        set(&mut self.freezing_threshold, new.freezing_threshold, u64::MAX, "Freezing threshold")?;
        set(&mut self.reserved_cycles_limit, new.reserved_cycles_limit, u128::MAX, "Reserved cycles limit")?;
        set(&mut self.minimum_incoming_cycles, new.minimum_incoming_canister_call_cycles, u128::MAX, "Minimum cycles")?;
        set(&mut self.log_memory_limit, new.log_memory_limit, 2 * MIB, "Log memory limit")?;
        set(&mut self.wasm_memory_limit, new.wasm_memory_limit, MAX_WASM_MEMORY_LIMIT, "Wasm memory limit")?;
        set(&mut self.wasm_memory_threshold, new.wasm_memory_threshold, u64::MAX, "Wasm memory threshold")?;
        if let Some(controllers) = new.controllers {
            at_most(MAX_CONTROLLERS, controllers.len(), "'controllers' length")?;
            self.controllers = controllers.into_iter().collect();
        }
        if let Some(variables) = new.environment_variables {
            self.environment = Arc::new(environment(variables)?);
        }
        self.log_visibility = new.log_visibility.unwrap_or(self.log_visibility);
        self.status_visibility = new.status_visibility.unwrap_or(self.status_visibility);
        self.snapshot_visibility = new.snapshot_visibility.unwrap_or(self.snapshot_visibility);
        if let LogVisibility::AllowedViewers(viewers) = &self.log_visibility {
            at_most(MAX_VIEWERS, viewers.len(), "the number of log viewers")?;
        }
        if let StatusVisibility::AllowedViewers(viewers) = &self.status_visibility {
            at_most(MAX_VIEWERS, viewers.len(), "the number of status viewers")?;
        }
        Ok(self)
    }

    pub fn shows_log_to(&self, caller: Principal) -> bool {
        self.controllers.contains(&caller)
            || self.log_visibility == LogVisibility::Public
            || matches!(&self.log_visibility, LogVisibility::AllowedViewers(viewers) if viewers.contains(&caller))
    }

    pub fn shows_status_to(&self, caller: Principal) -> bool {
        self.controllers.contains(&caller)
            || self.status_visibility == StatusVisibility::Public
            || matches!(&self.status_visibility, StatusVisibility::AllowedViewers(viewers) if viewers.contains(&caller))
    }

    pub fn controller_list(&self) -> Vec<Principal> {
        self.controllers.iter().copied().collect()
    }

    pub fn describe(&self) -> DefiniteCanisterSettings {
        let variable =
            |(name, value): (&String, &String)| EnvironmentVariable { name: name.into(), value: value.into() };
        DefiniteCanisterSettings {
            controllers: self.controller_list(),
            compute_allocation: self.compute_allocation.into(),
            memory_allocation: self.memory_allocation.into(),
            freezing_threshold: self.freezing_threshold.into(),
            reserved_cycles_limit: self.reserved_cycles_limit.into(),
            minimum_incoming_canister_call_cycles: self.minimum_incoming_cycles.into(),
            log_visibility: self.log_visibility.clone(),
            log_memory_limit: self.log_memory_limit.into(),
            snapshot_visibility: self.snapshot_visibility.clone(),
            status_visibility: self.status_visibility.clone(),
            wasm_memory_limit: self.wasm_memory_limit.into(),
            wasm_memory_threshold: self.wasm_memory_threshold.into(),
            environment_variables: self.environment.iter().map(variable).collect(),
        }
    }
}

fn set<T: TryFrom<u128> + PartialOrd + Display>(
    field: &mut T,
    new: Option<Nat>,
    max: T,
    name: &str,
) -> Result<(), Reject> {
    if let Some(new) = new {
        let value = u128::try_from(&new.0).ok().and_then(|value| T::try_from(value).ok()).filter(|value| *value <= max);
        let out_of_range =
            || Reject::invalid_payload(format!("{name} expected to be in the range [0..{max}], got {new}"));
        *field = value.ok_or_else(out_of_range)?;
    }
    Ok(())
}

fn at_most(limit: usize, count: usize, what: &str) -> Result<(), Reject> {
    if count > limit {
        let message = format!("Invalid settings: {what} exceeds maximum size allowed of {limit}, got {count}.");
        return Err(Reject::invalid_payload(message));
    }
    Ok(())
}

fn environment(variables: Vec<EnvironmentVariable>) -> Result<BTreeMap<String, String>, Reject> {
    at_most(MAX_VARIABLES, variables.len(), "the number of environment variables")?;
    let mut environment = BTreeMap::new();
    for EnvironmentVariable { name, value } in variables {
        at_most(MAX_VARIABLE_BYTES, name.len().max(value.len()), "an environment variable's name or value")?;
        if environment.insert(name.clone(), value).is_some() {
            return Err(Reject::invalid_payload(format!("Duplicate environment variables are not allowed: {name}")));
        }
    }
    Ok(environment)
}
