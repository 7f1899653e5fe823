//! One canister: its state, and all that happens to it alone.

mod calls;
mod cycles;
mod execute;
mod install;
mod lifecycle;
mod log;
mod settings;
mod slices;
mod turn;

pub use execute::Usage;
pub use install::Deployment;

use super::message::{Message, Request};
use crate::{subnet::Subnet, wasm::Sandbox};
use calls::{CallContext, Callback};
use candid::Principal;
use ic_management_canister_types::{CanisterStatusType, Change};
use log::Log;
use settings::Settings;
use std::collections::{BTreeMap, VecDeque};

pub struct Canister {
    pub id: Principal,
    pub subnet: Subnet,
    pub settings: Settings,
    pub balance: u128,
    /// `None` while no code is installed.
    pub sandbox: Option<Sandbox>,
    pub inbox: VecDeque<Message>,
    pub log: Log,
    status: CanisterStatusType,
    /// Calls to `stop_canister` that wait, each with its time.
    stop_requests: Vec<(Request, u64)>,
    version: u64,
    /// 0 while the global timer is off.
    timer: u64,
    low_memory_hook_ran: bool,
    certified_data: Vec<u8>,
    chunks: BTreeMap<Vec<u8>, Vec<u8>>,
    recent_changes: VecDeque<Change>,
    total_changes: u64,
    contexts: BTreeMap<u64, CallContext>,
    callbacks: BTreeMap<u64, Callback>,
    /// The rounds that a long execution still takes, and what it sends when they are over.
    slices_left: u64,
    withheld: Vec<Message>,
    /// Whether the next turn skips the tasks.
    inbox_comes_first: bool,
    /// Numbers contexts and callbacks.
    last_id: u64,
    rent_paid_until: u64,
    usage: Usage,
}

impl Canister {
    pub fn new(id: Principal, subnet: Subnet, controller: Principal, balance: u128, time: u64) -> Self {
        Self {
            id,
            subnet,
            settings: Settings::new(controller),
            balance,
            sandbox: None,
            inbox: VecDeque::new(),
            log: Log::default(),
            status: CanisterStatusType::Running,
            stop_requests: vec![],
            version: 0,
            timer: 0,
            low_memory_hook_ran: false,
            certified_data: vec![],
            chunks: BTreeMap::new(),
            recent_changes: VecDeque::new(),
            total_changes: 0,
            contexts: BTreeMap::new(),
            callbacks: BTreeMap::new(),
            slices_left: 0,
            withheld: vec![],
            inbox_comes_first: false,
            last_id: 0,
            rent_paid_until: time,
            usage: Usage::default(),
        }
    }
}
