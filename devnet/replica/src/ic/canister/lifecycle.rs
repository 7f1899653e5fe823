//! Starting and stopping a canister, changing its settings, and describing it.

use super::Canister;
use crate::{
    ic::{Env, message::Request},
    reject::{Answer, Reject, grouped},
    subnet::SECOND,
};
use candid::Principal;
use ic_management_canister_types::{
    CanisterInfoResult, CanisterSettings, CanisterStatusResult, CanisterStatusType, Change, ChangeDetails,
    ChangeOrigin, QueryStats,
};
use pocket_ic::ErrorCode;
use std::mem;

const STOP_TIMEOUT: u64 = 300 * SECOND;
const RECENT_CHANGES: usize = 20;
const DAY_SECONDS: u64 = 24 * 60 * 60;
/// Candid's empty tuple.
const NOTHING: &[u8] = b"DIDL\0\0";

impl Canister {
    pub fn start(&mut self, env: &mut Env) {
        self.status = CanisterStatusType::Running;
        self.version += 1;
        let message = format!("Canister {}'s stop request was cancelled", self.id);
        self.answer_stop_requests(env, &Err(Reject::new(ErrorCode::CanisterStoppingCancelled, message)));
    }

    /// The request is answered when the canister has stopped.
    pub fn stop(&mut self, request: Request, time: u64) {
        if self.status == CanisterStatusType::Running {
            self.status = CanisterStatusType::Stopping;
        }
        self.version += 1;
        self.stop_requests.push((request, time));
    }

    pub fn finish_stopping(&mut self, env: &mut Env) {
        if self.status == CanisterStatusType::Stopping && self.callbacks.is_empty() && !self.is_occupied() {
            self.status = CanisterStatusType::Stopped;
            self.version += 1;
        }
        if self.status == CanisterStatusType::Stopped && !self.stop_requests.is_empty() {
            self.answer_stop_requests(env, &Ok(NOTHING.into()));
        }
        for (request, _) in self.stop_requests.extract_if(.., |(_, since)| env.time - *since >= STOP_TIMEOUT) {
            let reject = Reject::new(ErrorCode::StopCanisterRequestTimeout, "Stop canister request timed out");
            env.outbox.push(request.reject(reject));
        }
    }

    fn answer_stop_requests(&mut self, env: &mut Env, answer: &Answer) {
        env.outbox.extend(self.stop_requests.drain(..).map(|(request, _)| request.answer(answer.clone())));
    }

    /// Lets go of all who still wait on the canister, so that it can be deleted.
    pub fn prepare_deletion(&mut self, env: &mut Env) -> Result<(), Reject> {
        if self.status != CanisterStatusType::Stopped {
            let message = format!("Canister {} must be stopped before it is deleted.", self.id);
            return Err(Reject::new(ErrorCode::CanisterNotStopped, message));
        }
        self.finish_stopping(env);
        env.outbox.extend(self.withheld.drain(..).chain(self.inbox.drain(..)));
        Ok(())
    }

    pub fn update_settings(&mut self, new: CanisterSettings) -> Result<(), Reject> {
        let new = self.settings.clone().with(new)?;
        let old = mem::replace(&mut self.settings, new);
        let raised = if self.settings.compute_allocation > old.compute_allocation {
            Some((ErrorCode::InsufficientCyclesInComputeAllocation, "compute"))
        } else if self.settings.memory_allocation > old.memory_allocation {
            Some((ErrorCode::InsufficientCyclesInMemoryAllocation, "memory"))
        } else {
            None
        };
        if let (Some((code, resource)), missing @ 1..) = (raised, self.missing_cycles(self.balance, 0)) {
            self.settings = old;
            let message = format!(
                "Cannot increase {resource} allocation due to insufficient cycles. \
                 At least {} additional cycles are required.",
                grouped(missing)
            );
            return Err(Reject::new(code, message));
        }
        self.log.shrink_to(self.settings.log_memory_limit);
        Ok(())
    }

    pub fn bump_version(&mut self) {
        self.version += 1;
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn record_change(&mut self, timestamp_nanos: u64, origin: ChangeOrigin, details: ChangeDetails) {
        if self.recent_changes.len() == RECENT_CHANGES {
            self.recent_changes.pop_front();
        }
        let change = Change { timestamp_nanos, canister_version: self.version, origin, details: Some(details) };
        self.recent_changes.push_back(change);
        self.total_changes += 1;
    }

    fn module_hash(&self) -> Option<Vec<u8>> {
        self.sandbox.as_ref().map(|sandbox| sandbox.module.hash.to_vec())
    }

    pub fn info(&self, changes: u64) -> CanisterInfoResult {
        let older = self.recent_changes.len().saturating_sub(changes as usize);
        CanisterInfoResult {
            total_num_changes: self.total_changes,
            recent_changes: self.recent_changes.iter().skip(older).cloned().collect(),
            module_hash: self.module_hash(),
            controllers: self.settings.controller_list(),
        }
    }

    pub fn metadata(&mut self, name: &str, caller: Principal) -> Result<Vec<u8>, Reject> {
        let (id, is_controller) = (self.id, self.settings.controllers.contains(&caller));
        let section = self.code()?.module.layout.metadata.get(name).filter(|section| section.public || is_controller);
        let missing = || Reject::refused(format!("The canister {id} has no metadata section with the name {name}."));
        section.map(|section| section.bytes.clone()).ok_or_else(missing)
    }

    pub fn describe(&self) -> CanisterStatusResult {
        CanisterStatusResult {
            status: self.status,
            ready_for_migration: self.status == CanisterStatusType::Stopped && self.inbox.is_empty(),
            version: self.version,
            settings: self.settings.describe(),
            module_hash: self.module_hash(),
            memory_size: self.memory_bytes().into(),
            memory_metrics: self.memory_metrics(),
            cycles: self.balance.into(),
            reserved_cycles: 0u8.into(),
            idle_cycles_burned_per_day: self.rent(DAY_SECONDS).into(),
            query_stats: QueryStats {
                num_calls_total: 0u8.into(),
                num_instructions_total: 0u8.into(),
                request_payload_bytes_total: 0u8.into(),
                response_payload_bytes_total: 0u8.into(),
            },
        }
    }
}
