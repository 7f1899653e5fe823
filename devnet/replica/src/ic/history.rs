//! The state of the update calls that users submitted.

use super::message::payload_bytes;
use crate::{reject::Answer, subnet::MIB};
use candid::Principal;
use sha2::{Digest, Sha256};
use std::collections::{HashMap, VecDeque};

/// Beyond this, the oldest answers are forgotten.
const MAX_BYTES: usize = 256 * MIB;
const BYTES_PER_ENTRY: usize = 1024;

pub type MessageId = [u8; 32];

#[derive(Default)]
pub struct IngressHistory {
    submitted: u64,
    entries: HashMap<MessageId, (Principal, Option<Answer>)>,
    /// Oldest first, with their sizes.
    answered: VecDeque<(MessageId, usize)>,
    bytes: usize,
}

impl IngressHistory {
    pub fn new_id(&mut self) -> MessageId {
        self.submitted += 1;
        Sha256::digest(self.submitted.to_be_bytes()).into()
    }

    pub fn receive(&mut self, id: MessageId, sender: Principal) {
        self.entries.insert(id, (sender, None));
    }

    pub fn answer(&mut self, id: MessageId, answer: Answer) {
        let Some((_, slot)) = self.entries.get_mut(&id) else { return };
        let bytes = BYTES_PER_ENTRY + payload_bytes(&answer);
        *slot = Some(answer);
        self.answered.push_back((id, bytes));
        self.bytes += bytes;
        while self.bytes > MAX_BYTES
            && let Some((oldest, bytes)) = self.answered.pop_front()
        {
            self.entries.remove(&oldest);
            self.bytes -= bytes;
        }
    }

    /// The sender and, once there is one, the answer of a message that a round has taken in.
    pub fn status(&self, id: &[u8]) -> Option<(Principal, Option<&Answer>)> {
        self.entries.get(id).map(|(sender, answer)| (*sender, answer.as_ref()))
    }
}
