//! The IC's system interface, in the types that the canister uses.

use std::mem::MaybeUninit;

use candid::{CandidType, Principal};
use mooring_chain::Timestamp;

use super::pace::CALL_TIMEOUT_SECONDS;

/// An empty list of values in Candid.
pub const NO_VALUES: &[u8] = b"DIDL\0\0";

pub struct Callbacks {
    pub on_reply: extern "C" fn(usize),
    pub on_reject: extern "C" fn(usize),
    /// Runs if one of the other two traps.
    pub on_trap: extern "C" fn(usize),
    pub context: usize,
}

/// Starts a call that times out, so that a callee that never answers cannot keep the canister from stopping.
pub fn call(callee: Principal, method: &str, argument: &impl CandidType, then: Callbacks) -> Result<(), &'static str> {
    let argument = candid::encode_one(argument).expect("the canister's own types always encode");
    // SAFETY: the callbacks are safe functions of a plain number.
    unsafe {
        ic0::call_new(callee.as_slice(), method, then.on_reply, then.context, then.on_reject, then.context);
        ic0::call_on_cleanup(then.on_trap, then.context);
    }
    ic0::call_data_append(&argument);
    ic0::call_with_best_effort_response(CALL_TIMEOUT_SECONDS);
    if ic0::call_perform() == 0 { Ok(()) } else { Err("the canister lacks the cycles or the queue space for a call") }
}

pub fn reply(candid: &[u8]) {
    ic0::msg_reply_data_append(candid);
    ic0::msg_reply();
}

pub fn argument() -> Vec<u8> {
    fetch(ic0::msg_arg_data_size(), ic0::msg_arg_data_copy_uninit)
}

pub fn reject_message() -> String {
    String::from_utf8_lossy(&fetch(ic0::msg_reject_msg_size(), ic0::msg_reject_msg_copy_uninit)).into_owned()
}

pub fn caller() -> Principal {
    Principal::from_slice(&fetch(ic0::msg_caller_size(), ic0::msg_caller_copy_uninit))
}

pub fn own_id() -> Principal {
    let mut id = vec![0; ic0::canister_self_size()];
    ic0::canister_self_copy(&mut id, 0);
    Principal::from_slice(&id)
}

pub fn now() -> Timestamp {
    Timestamp::from_nanos(ic0::time())
}

fn fetch(len: usize, copy: fn(&mut [MaybeUninit<u8>], usize)) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(len);
    copy(&mut bytes.spare_capacity_mut()[..len], 0);
    // SAFETY: each of ic0's `copy_uninit` functions fills its whole destination or traps.
    unsafe { bytes.set_len(len) };
    bytes
}

pub struct CurrentCall;

impl crate::Call for CurrentCall {
    fn caller(&self) -> Principal {
        caller()
    }

    fn is_from_controller(&self) -> bool {
        ic0::is_controller(caller().as_slice()) != 0
    }

    fn is_replicated(&self) -> bool {
        ic0::in_replicated_execution() != 0
    }

    fn now(&self) -> Timestamp {
        now()
    }

    fn instructions(&self) -> u64 {
        ic0::performance_counter(0)
    }

    fn cycles_available(&self) -> u128 {
        ic0::msg_cycles_available128()
    }

    fn accept_cycles(&mut self, cycles: u128) {
        ic0::msg_cycles_accept128(cycles);
    }
}
