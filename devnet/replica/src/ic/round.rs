//! One round on every subnet.
//!
//! A message for a canister on the same subnet arrives within the round, while the round has instructions left.
//! Messages to and from other subnets and the management canister arrive in the next one.

use super::{
    Ic,
    message::{Message, Origin, Request, Response},
};
use crate::{reject::Reject, subnet::MAX_MESSAGE};
use candid::Principal;
use pocket_ic::ErrorCode;
use std::mem;

/// No message starts after the busiest canisters of a subnet have used this many instructions in a round.
const ROUND_INSTRUCTIONS: u64 = 2_000_000_000;

impl Ic {
    pub fn round(&mut self) {
        self.clock = self.clock.max(self.env.time.saturating_add(1));
        self.env.time = self.clock;
        for canister in self.canisters.values_mut() {
            canister.finish_slice(&mut self.env);
            canister.pay_rent(&mut self.env);
            canister.expire_calls(self.env.time);
        }
        let mut arriving = mem::take(&mut self.in_transit);
        arriving.extend(self.signer.sign_queued());
        for message in arriving {
            self.deliver(message);
        }
        self.send_outbox(None);

        for subnet in self.topology.subnets().collect::<Vec<_>>() {
            self.run_subnet(subnet.id);
        }
        for canister in self.canisters.values_mut() {
            canister.finish_stopping(&mut self.env);
        }
        self.send_outbox(None);
    }

    /// Whether a round has messages to work on.
    pub fn is_busy(&self) -> bool {
        !self.in_transit.is_empty()
            || !self.signer.is_idle()
            || self.canisters.values().any(|canister| canister.is_occupied() || !canister.inbox.is_empty())
    }

    fn run_subnet(&mut self, subnet: Principal) {
        let mut budget = ROUND_INSTRUCTIONS;
        let mut with_tasks = true;
        while budget > 0 {
            let residents = self.canisters.values_mut().filter(|canister| canister.subnet.id == subnet);
            // Canisters run side by side, so the longest turn is what counts.
            let longest = residents.map(|canister| canister.take_turn(&mut self.env, with_tasks, budget)).max();
            self.send_outbox(Some(subnet));
            match longest {
                Some(spent @ 1..) => budget = budget.saturating_sub(spent),
                _ => break,
            }
            with_tasks = false;
        }
    }

    /// Delivers what is for users and for the canisters of `subnet`, and leaves the rest to the next round.
    fn send_outbox(&mut self, subnet: Option<Principal>) {
        for mut message in mem::take(&mut self.env.outbox) {
            if let Message::Request(request) = &mut message
                && request.callee == Principal::management_canister()
                && let Some(&stand_in) = self.stand_ins.get(&request.input.method)
            {
                request.callee = stand_in;
            }
            let is_local = |id| self.topology.host_of(id).is_some_and(|host| Some(host.id) == subnet);
            let arrives_now = match &message {
                Message::Request(request) => is_local(request.callee),
                Message::Response(Response { to: Origin::Canister { id, .. }, .. }) => is_local(*id),
                Message::Response(_) => true,
            };
            if arrives_now { self.deliver(message) } else { self.in_transit.push(message) }
        }
    }

    fn deliver(&mut self, message: Message) {
        match message {
            Message::Request(request) => self.deliver_request(request),
            Message::Response(Response { to: Origin::Ingress(id), answer, .. }) => self.history.answer(id, answer),
            Message::Response(Response { to: Origin::Canister { id, .. }, .. }) => {
                if let Some(caller) = self.canisters.get_mut(&id) {
                    caller.inbox.push_back(message);
                }
            }
        }
    }

    fn deliver_request(&mut self, request: Box<Request>) {
        if let Origin::Ingress(id) = request.origin {
            self.history.receive(id, request.input.caller);
        }
        if request.callee == Principal::management_canister() {
            return self.manage(*request);
        }
        if let Err(reject) = self.check_route(&request, request.callee) {
            return self.env.outbox.push(request.reject(reject));
        }
        match self.canisters.get_mut(&request.callee) {
            Some(callee) => callee.inbox.push_back(Message::Request(request)),
            None => self.env.outbox.push(request.reject(Reject::not_found(request.callee))),
        }
    }

    /// Whether a request can reach the subnet of `target`.
    pub(super) fn check_route(&self, request: &Request, target: Principal) -> Result<(), Reject> {
        let Some(host) = self.topology.host_of(target) else {
            return Err(Reject::new(ErrorCode::CanisterNotFound, format!("No route to canister {target}")));
        };
        let bytes = request.payload_bytes();
        if host.id != request.subnet && bytes > MAX_MESSAGE {
            let problem = format!("attempted to send a message of size {bytes} exceeding the limit {MAX_MESSAGE}");
            return Err(Reject::violation(problem).raised_by(request.input.caller));
        }
        Ok(())
    }
}
