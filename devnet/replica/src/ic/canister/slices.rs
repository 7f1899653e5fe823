//! The IC runs a long execution in slices, one a round. Here it runs at once; but until its slices would be over, the
//! canister does nothing else and the execution's calls and answer are withheld.

use super::Canister;
use crate::ic::{Env, message::Message};

const SLICE_INSTRUCTIONS: u64 = 2_000_000_000;

impl Canister {
    pub(super) fn occupy(&mut self, instructions: u64) {
        if !self.subnet.benchmarking {
            self.slices_left += instructions.saturating_sub(1) / SLICE_INSTRUCTIONS;
        }
    }

    pub fn is_occupied(&self) -> bool {
        self.slices_left > 0
    }

    /// Sends a message when the execution that made it is over.
    pub fn emit(&mut self, env: &mut Env, message: Message) {
        if self.is_occupied() { self.withheld.push(message) } else { env.outbox.push(message) }
    }

    pub fn finish_slice(&mut self, env: &mut Env) {
        self.slices_left = self.slices_left.saturating_sub(1);
        if !self.is_occupied() {
            env.outbox.append(&mut self.withheld);
        }
    }
}
