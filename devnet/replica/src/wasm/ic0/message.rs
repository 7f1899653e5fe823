//! Reading the incoming message, and answering it.

use super::{Api, Host, Mode, Modes, PAYLOAD_BYTE, Result, Type::*};
use crate::{
    reject::Reject,
    subnet::{MAX_MESSAGE, MAX_QUERY_REPLY},
};

const ANSWERING: Modes = Modes::of(&[
    Mode::Update,
    Mode::ReplicatedQuery,
    Mode::Query,
    Mode::CompositeQuery,
    Mode::Reply,
    Mode::Reject,
    Mode::CompositeReply,
    Mode::CompositeReject,
]);

pub fn define(api: &mut Api) {
    use Mode::*;
    api.allow(Modes::of(&[Init, Update, ReplicatedQuery, Query, CompositeQuery, Reply, CompositeReply, Inspect]))
        .blob("msg_arg_data", |host| &host.input.arg);
    api.allow(Modes::AFTER_START).blob("msg_caller", |host| host.input.caller.as_slice());
    api.allow(Modes(ANSWERING.0 | Modes::of(&[Cleanup, CompositeCleanup, Inspect]).0))
        .blob("msg_caller_info_data", |host| host.input.sender_info.as_ref().map_or(&[], |sender| &sender.info))
        .blob("msg_caller_info_signer", |host| host.input.sender_info.as_ref().map_or(&[], |sender| &sender.signer));
    api.allow(Modes::of(&[Reply, Reject, CompositeReply, CompositeReject, Cleanup, CompositeCleanup])).function(
        "msg_reject_code",
        [],
        I32,
        |host, []| Ok(host.input.reject.as_ref().map_or(0, |reject| reject.reject_code() as u64)),
    );
    api.allow(Modes::of(&[Reject, CompositeReject]))
        .blob("msg_reject_msg", |host| host.input.reject.as_ref().map_or(&[], |reject| reject.message.as_bytes()));
    api.allow(ANSWERING)
        .function("msg_deadline", [], I64, |host, []| {
            Ok(host.input.deadline.filter(|_| host.mode != ReplicatedQuery).unwrap_or(0))
        })
        .procedure("msg_reply_data_append", [Size; 2], Host::append_to_reply)
        .procedure("msg_reply", [], Host::reply)
        .procedure("msg_reject", [Size; 2], Host::reject);
    api.allow(Modes::of(&[Inspect])).blob("msg_method_name", |host| host.input.method.as_bytes()).procedure(
        "accept_message",
        [],
        Host::accept_message,
    );
}

impl Host {
    pub(super) fn is_answered(&self) -> bool {
        self.input.answered || self.effects.answer.is_some()
    }

    fn check_answer(&self, size: u64) -> Result<()> {
        let limit = if self.mode.is_replicated() { MAX_MESSAGE } else { MAX_QUERY_REPLY };
        if self.is_answered() {
            Err(self.misuse("the call is already replied"))
        } else if size > limit as u64 {
            Err(self.misuse(format!("application payload size ({size}) cannot be larger than {limit}")))
        } else {
            Ok(())
        }
    }

    fn append_to_reply(&mut self, [src, size]: [u64; 2]) -> Result<()> {
        self.check_answer(size.saturating_add(self.reply.len() as u64))?;
        let mut bytes = self.read(src, size, PAYLOAD_BYTE)?;
        self.reply.append(&mut bytes);
        Ok(())
    }

    fn reply(&mut self, []: [u64; 0]) -> Result<()> {
        self.check_answer(0)?;
        self.effects.answer = Some(Ok(std::mem::take(&mut self.reply)));
        Ok(())
    }

    fn reject(&mut self, [src, size]: [u64; 2]) -> Result<()> {
        self.check_answer(size)?;
        self.effects.answer = Some(Err(Reject::refused(self.read_text(src, size)?)));
        Ok(())
    }

    fn accept_message(&mut self, []: [u64; 0]) -> Result<()> {
        if std::mem::replace(&mut self.effects.accepted_message, true) {
            return Err(self.misuse("the function was already called"));
        }
        Ok(())
    }
}
