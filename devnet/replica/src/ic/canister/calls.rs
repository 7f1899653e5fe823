//! Call contexts: a call's life from its first message, through its callbacks, to its one answer.

use super::Canister;
use crate::{
    ic::{
        Env,
        message::{Message, Origin, Request, Response, payload_bytes},
    },
    reject::{Answer, Reject, grouped},
    subnet::{MAX_MESSAGE, SECOND},
    wasm::{Call, Closure, Entry, Input, Mode},
};
use candid::Principal;
use pocket_ic::ErrorCode;
use std::mem;

/// A cleanup callback gets at least this share of a message's instructions, whatever the callback before it used.
const CLEANUP_SHARE: u64 = 20;

pub struct CallContext {
    id: u64,
    /// `None` once the call is answered, and for a task.
    origin: Option<Origin>,
    /// What every message of the context sees; it has no argument.
    input: Input,
    open_calls: usize,
}

pub struct Callback {
    pub callee: Principal,
    context: u64,
    on_reply: Closure,
    on_reject: Closure,
    on_cleanup: Option<Closure>,
    deadline: Option<u64>,
    execution_deposit: u128,
}

impl Canister {
    /// Returns the instructions used, as do [`Self::start_task`] and [`Self::resume`].
    pub(super) fn serve(&mut self, env: &mut Env, mut request: Request) -> u64 {
        let accepted = self.update_method(&request.input.method).and_then(|(export, mode)| {
            self.check_attached_cycles(&request)?;
            let subnet = self.subnet;
            let limit = if mode == Mode::Update { subnet.update_instructions() } else { subnet.query_instructions() };
            Ok((export, mode, limit, self.prepay(limit)?))
        });
        let (export, mode, limit, deposit) = match accepted {
            Ok(accepted) => accepted,
            Err(reject) => {
                env.outbox.push(request.reject(reject));
                return 0;
            }
        };
        let arg = mem::take(&mut request.input.arg);
        let mut context = self.open_context(Some(request.origin), request.input);
        let input = context.input.resumed_with(Ok(arg));
        let (result, used) = self.step(env, &mut context, Entry::Export(&export), mode, limit, input);
        self.conclude(env, context, result, deposit, used)
    }

    fn check_attached_cycles(&self, request: &Request) -> Result<(), Reject> {
        let (attached, minimum) = (request.input.attached_cycles, self.settings.minimum_incoming_cycles);
        if matches!(request.origin, Origin::Canister { id, .. } if id != self.id) && attached < minimum {
            let (id, minimum, attached) = (self.id, grouped(minimum), grouped(attached));
            let message = format!("Canister {id} requires at least {minimum} cycles with a call, but got {attached}.");
            return Err(Reject::new(ErrorCode::InsufficientCyclesInCall, message));
        }
        Ok(())
    }

    pub(super) fn start_task(&mut self, env: &mut Env, export: &str, deposit: u128) -> u64 {
        let input = Input { answered: true, ..Input::new(Principal::management_canister(), vec![]) };
        let mut context = self.open_context(None, input.clone());
        let limit = self.subnet.update_instructions();
        let (result, used) = self.step(env, &mut context, Entry::Export(export), Mode::Task, limit, input);
        self.conclude(env, context, result, deposit, used)
    }

    pub(super) fn resume(&mut self, env: &mut Env, Response { to, answer, refund }: Response) -> u64 {
        let Origin::Canister { callback, .. } = to else { return 0 };
        // A response that comes after its deadline is lost, and its cycles with it.
        let Some(callback) = self.callbacks.remove(&callback) else { return 0 };
        self.deposit(refund);
        self.deposit(self.subnet.transmission_fee(MAX_MESSAGE.saturating_sub(payload_bytes(&answer)) as u128));
        let Some(mut context) = self.contexts.remove(&callback.context) else {
            // The code that made the call has been uninstalled.
            self.deposit(callback.execution_deposit);
            return 0;
        };
        context.open_calls -= 1;

        let (closure, mode) = match answer {
            Ok(_) => (callback.on_reply, Mode::Reply),
            Err(_) => (callback.on_reject, Mode::Reject),
        };
        let input = Input { refunded_cycles: refund, ..context.input.resumed_with(answer) };
        let reject = input.reject.clone();
        let limit = self.subnet.update_instructions();
        let (mut result, mut used) = self.step(env, &mut context, Entry::Callback(closure), mode, limit, input);
        if let (Err(trap), Some(cleanup)) = (&mut result, callback.on_cleanup) {
            let (input, limit) = (Input { reject, ..context.input.clone() }, (limit - used).max(limit / CLEANUP_SHARE));
            let (cleaned, more) = self.step(env, &mut context, Entry::Callback(cleanup), Mode::Cleanup, limit, input);
            used += more;
            if let Err(second) = cleaned {
                trap.message = format!("{trap}\n\ncall_on_cleanup also failed:\n\n{second}");
            }
        }
        self.conclude(env, context, result, callback.execution_deposit, used)
    }

    fn open_context(&mut self, origin: Option<Origin>, input: Input) -> CallContext {
        self.last_id += 1;
        CallContext { id: self.last_id, origin, input, open_calls: 0 }
    }

    /// Runs one message of a context. Unless it traps, its changes are kept, its calls sent and its answer given.
    fn step(
        &mut self,
        env: &mut Env,
        context: &mut CallContext,
        entry: Entry,
        mode: Mode,
        limit: u64,
        input: Input,
    ) -> (Result<(), Reject>, u64) {
        let (result, cost) = self.execute(env, entry, mode, limit, input);
        context.input.earlier_instructions += cost.charged;
        self.occupy(cost.charged);
        if result.is_err() || mode == Mode::ReplicatedQuery {
            self.roll_back();
        } else {
            self.commit();
        }
        let result = result.map(|effects| {
            self.adopt(&effects);
            self.version += 1;
            context.input.attached_cycles -= effects.accepted_cycles;
            for call in effects.calls {
                self.send(env, context, call);
            }
            if let Some(answer) = effects.answer {
                self.answer(env, context, answer);
            }
        });
        (result, cost.charged)
    }

    fn send(&mut self, env: &mut Env, context: &mut CallContext, call: Call) {
        let Call { callee, method, arg, cycles, deadline, on_reply, on_reject, on_cleanup } = call;
        let execution_deposit = self.subnet.execution_deposit(self.subnet.update_instructions(), self.is_wasm64());
        self.last_id += 1;
        context.open_calls += 1;
        self.callbacks.insert(
            self.last_id,
            Callback { callee, context: context.id, on_reply, on_reject, on_cleanup, deadline, execution_deposit },
        );
        let origin = Origin::Canister { id: self.id, callback: self.last_id };
        let input = Input { method, deadline, attached_cycles: cycles, ..Input::new(self.id, arg) };
        self.emit(env, Message::Request(Box::new(Request { origin, subnet: self.subnet.id, callee, input })));
    }

    fn answer(&mut self, env: &mut Env, context: &mut CallContext, answer: Answer) {
        context.input.answered = true;
        if let Some(to) = context.origin.take() {
            let refund = mem::take(&mut context.input.attached_cycles);
            self.emit(env, Message::Response(Response { to, answer, refund }));
        }
    }

    /// Pays for a message. A context with no call open can never answer, so it is rejected and closed.
    fn conclude(
        &mut self,
        env: &mut Env,
        mut context: CallContext,
        result: Result<(), Reject>,
        deposit: u128,
        instructions: u64,
    ) -> u64 {
        self.settle(deposit, instructions);
        if context.open_calls > 0 {
            self.contexts.insert(context.id, context);
        } else if context.origin.is_some() {
            self.answer(env, &mut context, result.and(Err(Reject::no_reply(self.id))));
        }
        instructions
    }

    /// Rejects the bounded-wait calls whose deadline has passed. Their callees may still execute them.
    pub fn expire_calls(&mut self, time: u64) {
        for (&id, callback) in &mut self.callbacks {
            if callback.deadline.take_if(|deadline| *deadline / SECOND < time / SECOND).is_some() {
                let to = Origin::Canister { id: self.id, callback: id };
                let answer = Err(Reject::new(ErrorCode::DeadlineExpired, "Call deadline has expired."));
                self.inbox.push_back(Message::Response(Response { to, answer, refund: 0 }));
            }
        }
    }

    pub(super) fn abandon_contexts(&mut self, env: &mut Env) {
        for mut context in mem::take(&mut self.contexts).into_values() {
            self.answer(env, &mut context, Err(Reject::refused("Canister has been uninstalled.")));
        }
    }
}
