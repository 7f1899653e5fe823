//! What goes into one execution of canister code, and what comes out.

use crate::{
    keys::KeyFees,
    reject::{Answer, Reject},
    subnet::{GIB, Subnet},
};
use candid::Principal;
use ic_management_canister_types::CanisterStatusType;
use pocket_ic::common::rest::RawSenderInfo;
use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

/// The contexts by which the interface specification allows or forbids each system call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Start,
    /// `canister_init` and `canister_post_upgrade`.
    Init,
    PreUpgrade,
    Update,
    ReplicatedQuery,
    Query,
    CompositeQuery,
    Reply,
    Reject,
    Cleanup,
    CompositeReply,
    CompositeReject,
    CompositeCleanup,
    Inspect,
    /// The heartbeat, the global timer and the low-memory hook.
    Task,
}

impl Mode {
    pub fn is_replicated(self) -> bool {
        !matches!(
            self,
            Self::Query
                | Self::CompositeQuery
                | Self::CompositeReply
                | Self::CompositeReject
                | Self::CompositeCleanup
                | Self::Inspect
        )
    }

    pub(super) fn stable_access_limit(self) -> u64 {
        match self {
            Self::Start | Self::Init | Self::PreUpgrade => 8 * GIB,
            Self::Update | Self::Reply | Self::Reject | Self::Cleanup | Self::Task => 2 * GIB,
            _ => GIB,
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Start => "start",
            Self::Init => "init",
            Self::PreUpgrade => "pre upgrade",
            Self::Update => "update",
            Self::ReplicatedQuery => "replicated query",
            Self::Query => "non replicated query",
            Self::CompositeQuery => "composite query",
            Self::Reply => "reply callback",
            Self::Reject => "reject callback",
            Self::Cleanup => "cleanup",
            Self::CompositeReply => "composite reply callback",
            Self::CompositeReject => "composite reject callback",
            Self::CompositeCleanup => "composite cleanup",
            Self::Inspect => "inspect message",
            Self::Task => "system task",
        }
    }
}

pub struct Execution {
    pub mode: Mode,
    pub instruction_limit: u64,
    pub surroundings: Surroundings,
    pub input: Input,
    /// Starts as the canister's present state.
    pub effects: Effects,
}

/// What a canister can learn about itself and its subnet.
pub struct Surroundings {
    pub id: Principal,
    pub subnet: Subnet,
    pub time: u64,
    pub status: CanisterStatusType,
    pub version: u64,
    pub controllers: BTreeSet<Principal>,
    pub environment: Arc<BTreeMap<String, String>>,
    pub key_fees: Arc<KeyFees>,
    /// The cycles that the freezing threshold keeps from being spent.
    pub frozen_cycles: u128,
    /// Unanswered calls by callee.
    pub open_calls: BTreeMap<Principal, usize>,
}

/// The message that is being executed.
#[derive(Clone)]
pub struct Input {
    pub caller: Principal,
    pub sender_info: Option<RawSenderInfo>,
    pub method: String,
    pub arg: Vec<u8>,
    pub reject: Option<Reject>,
    pub deadline: Option<u64>,
    pub attached_cycles: u128,
    pub refunded_cycles: u128,
    /// Whether the call was answered earlier, or has nobody to answer.
    pub answered: bool,
    /// Only the first message of a user's query gets a data certificate.
    pub with_certificate: bool,
    /// Spent by earlier messages of the same call context.
    pub earlier_instructions: u64,
}

impl Input {
    pub fn new(caller: Principal, arg: Vec<u8>) -> Self {
        Self {
            caller,
            sender_info: None,
            method: String::new(),
            arg,
            reject: None,
            deadline: None,
            attached_cycles: 0,
            refunded_cycles: 0,
            answered: false,
            with_certificate: false,
            earlier_instructions: 0,
        }
    }

    /// The input of the callback that receives `answer`, in the call context that `self` describes.
    pub fn resumed_with(&self, answer: Answer) -> Self {
        match answer {
            Ok(arg) => Self { arg, ..self.clone() },
            Err(reject) => Self { reject: Some(reject), ..self.clone() },
        }
    }
}

/// All that a message changes outside its memories. A trap discards it.
#[derive(Default)]
pub struct Effects {
    pub balance: u128,
    pub accepted_cycles: u128,
    pub timer: u64,
    pub certified_data: Vec<u8>,
    pub calls: Vec<Call>,
    pub answer: Option<Answer>,
    pub accepted_message: bool,
}

pub struct Call {
    pub callee: Principal,
    pub method: String,
    pub arg: Vec<u8>,
    pub cycles: u128,
    pub deadline: Option<u64>,
    pub on_reply: Closure,
    pub on_reject: Closure,
    pub on_cleanup: Option<Closure>,
}

/// An entry of the function table, and its argument.
#[derive(Clone, Copy)]
pub struct Closure {
    pub function: u64,
    pub env: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Cost {
    /// Instructions without page charges.
    pub executed: u64,
    /// Instructions with page charges: what the limits and the fees apply to.
    pub charged: u64,
}

pub struct Outcome {
    pub result: Result<Effects, Reject>,
    /// Kept even after a trap.
    pub log: VecDeque<Vec<u8>>,
    pub cost: Cost,
}
