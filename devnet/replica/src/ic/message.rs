//! Requests and responses, between canisters and from users.

use super::history::MessageId;
use crate::{
    reject::{Answer, Reject},
    wasm::Input,
};
use candid::Principal;

pub enum Message {
    Request(Box<Request>),
    Response(Response),
}

/// Who waits for the answer to a request.
#[derive(Clone, Copy)]
pub enum Origin {
    Ingress(MessageId),
    Canister { id: Principal, callback: u64 },
}

pub struct Request {
    pub origin: Origin,
    /// The caller's subnet, or the one that a user addressed.
    pub subnet: Principal,
    pub callee: Principal,
    pub input: Input,
}

pub struct Response {
    pub to: Origin,
    pub answer: Answer,
    pub refund: u128,
}

impl Request {
    /// Answers, and returns the cycles that are still attached.
    pub fn answer(&self, answer: Answer) -> Message {
        Message::Response(Response { to: self.origin, answer, refund: self.input.attached_cycles })
    }

    pub fn reject(&self, reject: Reject) -> Message {
        self.answer(Err(reject))
    }

    pub fn payload_bytes(&self) -> usize {
        self.input.method.len() + self.input.arg.len()
    }
}

pub fn payload_bytes(answer: &Answer) -> usize {
    answer.as_ref().map_or_else(|reject| reject.message.len(), Vec::len)
}
