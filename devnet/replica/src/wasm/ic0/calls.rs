//! Building and sending calls to other canisters.

use super::{Api, Host, Mode::*, Modes, PAYLOAD_BYTE, Result, Type::*, cycles::join};
use crate::{
    reject,
    subnet::{MAX_LOCAL_REQUEST, SECOND},
    wasm::{Call, Closure},
};
use pocket_ic::RejectCode;

const MAX_TIMEOUT_SECONDS: u64 = 300;
const MAX_METHOD_NAME: u64 = 20_000;
/// The capacity of the queue from one canister to another.
const MAX_OPEN_CALLS: usize = 500;

pub fn define(api: &mut Api) {
    api.allow(Modes::of(&[Update, CompositeQuery, Reply, Reject, CompositeReply, CompositeReject, Task]))
        .procedure("call_on_cleanup", [Size; 2], Host::set_cleanup)
        .procedure("call_data_append", [Size; 2], Host::append_to_call)
        .procedure("call_with_best_effort_response", [I32], Host::bound_wait)
        .priced(1_500)
        .procedure("call_new", [Size; 8], Host::new_call)
        .priced(5_000)
        .function("call_perform", [], I32, Host::perform_call);
    api.allow(Modes::of(&[Update, Reply, Reject, Task])).procedure(
        "call_cycles_add128",
        [I64; 2],
        |host, [high, low]| host.attach_cycles(join(high, low)),
    );
    if !api.wasm64 {
        api.procedure("call_cycles_add", [I64], |host, [amount]| host.attach_cycles(amount.into()));
    }
}

impl Host {
    fn draft(&mut self) -> Result<&mut Call> {
        if self.draft.is_none() {
            return Err(self.misuse("called when no call is under construction"));
        }
        Ok(self.draft.as_mut().expect("checked above"))
    }

    /// Drops the call under construction, and takes back its cycles.
    pub(super) fn discard_draft(&mut self) {
        self.effects.balance = self.effects.balance.saturating_add(self.draft.take().map_or(0, |call| call.cycles));
    }

    fn new_call(&mut self, args: [u64; 8]) -> Result<()> {
        let [callee_src, callee_size, name_src, name_size, reply, reply_env, reject, reject_env] = args;
        self.discard_draft();
        if name_size > MAX_METHOD_NAME {
            return Err(self.misuse(format!("Size of method_name {name_size} exceeds the limit of {MAX_METHOD_NAME}")));
        }
        self.draft = Some(Call {
            callee: self.read_principal(callee_src, callee_size)?,
            method: self.read_text(name_src, name_size)?,
            arg: vec![],
            cycles: 0,
            deadline: None,
            on_reply: Closure { function: reply, env: reply_env },
            on_reject: Closure { function: reject, env: reject_env },
            on_cleanup: None,
        });
        Ok(())
    }

    fn set_cleanup(&mut self, [function, env]: [u64; 2]) -> Result<()> {
        match self.draft()?.on_cleanup.replace(Closure { function, env }) {
            Some(_) => Err(self.misuse("can be called at most once between `ic0.call_new` and `ic0.call_perform`")),
            None => Ok(()),
        }
    }

    fn append_to_call(&mut self, [src, size]: [u64; 2]) -> Result<()> {
        let call = self.draft()?;
        let total = size.saturating_add((call.method.len() + call.arg.len()) as u64);
        if total > MAX_LOCAL_REQUEST as u64 {
            return Err(self.misuse(format!(
                "Request has a payload size of {total}, which exceeds the allowed local-subnet limit of {MAX_LOCAL_REQUEST}"
            )));
        }
        let mut bytes = self.read(src, size, PAYLOAD_BYTE)?;
        self.draft()?.arg.append(&mut bytes);
        Ok(())
    }

    fn bound_wait(&mut self, [seconds]: [u64; 1]) -> Result<()> {
        // Deadlines are whole seconds.
        let deadline = (self.surroundings.time / SECOND + seconds.min(MAX_TIMEOUT_SECONDS)).saturating_mul(SECOND);
        match self.draft()?.deadline.replace(deadline) {
            Some(_) => Err(self.misuse("failed because a timeout is already set")),
            None => Ok(()),
        }
    }

    fn attach_cycles(&mut self, cycles: u128) -> Result<()> {
        self.draft()?;
        if cycles > self.liquid_balance() {
            return Err(reject::Reject::out_of_cycles(self.surroundings.id, cycles - self.liquid_balance()));
        }
        self.effects.balance -= cycles;
        self.draft()?.cycles += cycles;
        Ok(())
    }

    fn perform_call(&mut self, []: [u64; 0]) -> Result<u64> {
        let call = self.draft()?;
        let (callee, bytes) = (call.callee, call.method.len() + call.arg.len());
        let deposit = if self.mode.is_replicated() {
            self.surroundings.subnet.call_deposit(bytes as u128, self.wasm64)
        } else {
            0
        };
        let affordable = deposit <= self.liquid_balance();
        let open_calls = self.surroundings.open_calls.entry(callee).or_default();
        if !affordable || *open_calls >= MAX_OPEN_CALLS {
            self.discard_draft();
            return Ok(RejectCode::SysTransient as u64);
        }
        *open_calls += 1;
        self.effects.balance -= deposit;
        self.effects.calls.extend(self.draft.take());
        Ok(0)
    }
}
