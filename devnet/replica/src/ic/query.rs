//! Queries from users, and the call graphs of composite queries. Nothing here outlasts the query.

use super::{Ic, Ingress};
use crate::{
    reject::{Answer, Reject},
    wasm::{Call, Changes, Entry, Input, Mode},
};
use candid::Principal;
use pocket_ic::ErrorCode;
use std::collections::VecDeque;

const MAX_DEPTH: usize = 6;
/// What each call of a composite query takes from the graph's instructions.
const CALL_OVERHEAD: u64 = 50_000_000;

struct Graph {
    subnet: Principal,
    instructions_left: u64,
}

/// One call to one canister, through its callbacks.
struct Frame {
    canister: Principal,
    context: Input,
    calls: VecDeque<Call>,
    /// Other calls to the same canister must not see these.
    changes: Option<Changes>,
    answer: Option<Answer>,
}

impl Ic {
    /// The outer error is a message that no node would take.
    pub fn query(&mut self, ingress: Ingress) -> Result<Answer, String> {
        let (subnet, callee) = (self.entry_subnet(&ingress)?, ingress.callee);

        let mut graph = Graph { subnet: subnet.id, instructions_left: subnet.query_instructions() };
        let input = Input { with_certificate: true, ..ingress.into_input() };
        Ok(self.query_canister(&mut graph, 0, callee, input).flatten())
    }

    /// The outer error ends the whole graph.
    fn query_canister(
        &mut self,
        graph: &mut Graph,
        depth: usize,
        id: Principal,
        input: Input,
    ) -> Result<Answer, Reject> {
        if id == Principal::management_canister() {
            return Ok(self.query_management(graph.subnet, &input));
        }
        let canister = self.canisters.get(&id).filter(|canister| canister.subnet.id == graph.subnet);
        let method = canister.ok_or_else(|| Reject::not_found(id)).and_then(|found| found.query_method(&input.method));
        let (export, mode) = match method {
            Ok(method) => method,
            Err(reject) => return Ok(Err(reject)),
        };
        let context = Input { arg: vec![], with_certificate: false, ..input.clone() };
        let mut frame = Frame { canister: id, context, calls: VecDeque::new(), changes: None, answer: None };
        let mut step = self.query_step(graph, &mut frame, Entry::Export(&export), mode, input);

        while frame.answer.is_none()
            && let Some(call) = frame.calls.pop_front()
        {
            graph.check_call(depth)?;
            let request = Input { method: call.method, ..Input::new(id, call.arg) };
            let answer = self.query_canister(graph, depth + 1, call.callee, request)?;
            graph.check_instructions()?;
            let (callback, mode) = match answer {
                Ok(_) => (call.on_reply, Mode::CompositeReply),
                Err(_) => (call.on_reject, Mode::CompositeReject),
            };
            let input = frame.context.resumed_with(answer);
            step = self.query_step(graph, &mut frame, Entry::Callback(callback), mode, input.clone());
            if let (Err(_), Some(cleanup)) = (&step, call.on_cleanup) {
                let _ = self.query_step(graph, &mut frame, Entry::Callback(cleanup), Mode::CompositeCleanup, input);
            }
        }
        Ok(frame.answer.unwrap_or_else(|| step.and(Err(Reject::no_reply(id)))))
    }

    fn query_step(
        &mut self,
        graph: &mut Graph,
        frame: &mut Frame,
        entry: Entry,
        mode: Mode,
        input: Input,
    ) -> Result<(), Reject> {
        let (canister, env) = self.callee(frame.canister)?;
        if let Some(changes) = &frame.changes {
            canister.code()?.apply(changes)?;
        }
        let (result, cost) = canister.execute(env, entry, mode, graph.instructions_left, input);
        graph.instructions_left -= cost.charged;
        frame.context.earlier_instructions += cost.charged;
        let effects = result.inspect_err(|_| canister.roll_back())?;
        frame.answer = effects.answer;
        frame.calls.extend(effects.calls);
        if frame.answer.is_none() && !frame.calls.is_empty() {
            frame.changes = Some(canister.code()?.changes());
        }
        canister.roll_back();
        Ok(())
    }
}

impl Graph {
    fn check_call(&mut self, depth: usize) -> Result<(), Reject> {
        if depth + 1 >= MAX_DEPTH {
            let message = "Composite query calls exceeded the maximum call depth.";
            return Err(Reject::new(ErrorCode::QueryCallGraphTooDeep, message));
        }
        self.instructions_left = self.instructions_left.saturating_sub(CALL_OVERHEAD);
        self.check_instructions()
    }

    fn check_instructions(&self) -> Result<(), Reject> {
        if self.instructions_left == 0 {
            let message = "Composite query calls exceeded the instruction limit.";
            return Err(Reject::new(ErrorCode::QueryCallGraphTotalInstructionLimitExceeded, message));
        }
        Ok(())
    }
}
