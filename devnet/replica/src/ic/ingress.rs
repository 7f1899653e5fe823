//! Update calls from users: the checks before one is accepted, and waiting for its answer.

use super::{
    Ic,
    history::MessageId,
    management::decode,
    message::{Message, Origin, Request},
};
use crate::{
    reject::{Answer, Reject},
    subnet::{MAX_MESSAGE, Subnet},
    wasm::Input,
};
use candid::Principal;
use ic_management_canister_types::ProvisionalCreateCanisterWithCyclesArgs;
use pocket_ic::common::rest::{RawEffectivePrincipal, RawSenderInfo};
use std::sync::Arc;

const MAX_AWAITED_ROUNDS: usize = 100;

/// A user's update call or query.
pub struct Ingress {
    pub sender: Principal,
    pub sender_info: Option<RawSenderInfo>,
    pub callee: Principal,
    pub effective_principal: RawEffectivePrincipal,
    pub method: String,
    pub arg: Vec<u8>,
}

impl Ingress {
    pub(super) fn into_input(self) -> Input {
        Input { method: self.method, sender_info: self.sender_info, ..Input::new(self.sender, self.arg) }
    }
}

fn bad_message(problem: impl AsRef<str>) -> String {
    format!("BadIngressMessage(\"{}\")", problem.as_ref())
}

impl Ic {
    /// The outer error is a message that no node would take; the inner one is a node's refusal.
    pub fn submit(&mut self, ingress: Ingress) -> Result<Result<MessageId, Reject>, String> {
        let (subnet, callee) = (self.entry_subnet(&ingress)?.id, ingress.callee);
        let id = self.history.new_id();
        let request = Request { origin: Origin::Ingress(id), subnet, callee, input: ingress.into_input() };
        let admitted = if callee == Principal::management_canister() {
            self.admit_management_call(&request)
        } else {
            self.callee(callee).and_then(|(canister, env)| canister.admit(env, &request))
        };
        Ok(admitted.map(|()| {
            self.in_transit.push(Message::Request(Box::new(request)));
            id
        }))
    }

    /// Runs rounds until a submitted message is answered.
    pub fn await_answer(&mut self, id: &[u8]) -> Result<Answer, String> {
        for round in 0..=MAX_AWAITED_ROUNDS {
            if round > 0 {
                self.round();
            }
            if let Some((_, Some(answer))) = self.history.status(id) {
                return Ok(answer.clone());
            }
        }
        Err(bad_message(format!(
            "Failed to answer to ingress 0x{} after {MAX_AWAITED_ROUNDS} rounds.",
            hex::encode(id)
        )))
    }

    /// The subnet that a message is addressed to, if it is fit to be sent there.
    pub(super) fn entry_subnet(&mut self, ingress: &Ingress) -> Result<Subnet, String> {
        let bytes = ingress.method.len() + ingress.arg.len();
        if bytes > MAX_MESSAGE {
            return Err(bad_message(format!(
                "Request is too large. Message byte size {bytes} is larger than the max allowed {MAX_MESSAGE}."
            )));
        }
        let is_management = ingress.callee == Principal::management_canister();
        let creation = (is_management && ingress.method == "provisional_create_canister_with_cycles")
            .then(|| decode::<ProvisionalCreateCanisterWithCyclesArgs>(&ingress.arg).unwrap_or_default());
        let effective = match &ingress.effective_principal {
            RawEffectivePrincipal::SubnetId(id) => {
                return self.topology.subnet(id).ok_or_else(|| bad_message("The effective subnet ID is not found."));
            }
            RawEffectivePrincipal::CanisterId(id) => {
                Principal::try_from_slice(id).map_err(|error| error.to_string())?
            }
            RawEffectivePrincipal::None if is_management => {
                match creation.as_ref().and_then(|args| args.specified_id) {
                    Some(id) => id,
                    None => return Ok(self.topology.default_subnet()),
                }
            }
            RawEffectivePrincipal::None => ingress.callee,
        };
        if !is_management && effective != ingress.callee {
            return Err(bad_message(format!(
                "Specified CanisterId {} does not match effective canister id in URL {effective}",
                ingress.callee
            )));
        }
        match self.topology.host_of(effective) {
            Some(subnet) => Ok(subnet),
            None if creation.is_some() => {
                let subnet = self.topology.add_host_of(effective).map_err(bad_message)?;
                self.env.key_fees = Arc::new(self.topology.key_fees());
                Ok(subnet)
            }
            None => Err(bad_message(format!("Canister {effective} does not belong to any subnet."))),
        }
    }
}
