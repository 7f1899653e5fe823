//! What a subnet allows and what it charges.

use candid::Principal;
use pocket_ic::common::rest::SubnetKind;

pub const MIB: usize = 1 << 20;
pub const GIB: u64 = 1 << 30;
/// Nanoseconds.
pub const SECOND: u64 = 1_000_000_000;

/// The most bytes in an ingress message, a request between subnets, or a reply.
pub const MAX_MESSAGE: usize = 2 * MIB;
pub const MAX_LOCAL_REQUEST: usize = 10 * MIB;
pub const MAX_QUERY_REPLY: usize = 3 * MIB;
pub const INSPECT_INSTRUCTIONS: u64 = 200_000_000;

const BILLION: u64 = 1_000_000_000;
/// Prices are quoted for a subnet of this size and grow in proportion.
const REFERENCE_NODES: u128 = 13;

#[derive(Clone, Copy)]
pub struct Subnet {
    pub id: Principal,
    pub kind: SubnetKind,
    /// Whether it runs on the free cost schedule.
    pub free: bool,
    /// Whether its instruction limits are lifted.
    pub benchmarking: bool,
}

impl Subnet {
    pub fn nodes(&self) -> u32 {
        match self.kind {
            SubnetKind::NNS => 40,
            SubnetKind::Fiduciary | SubnetKind::II | SubnetKind::SNS => 34,
            _ => 13,
        }
    }

    fn is_system(&self) -> bool {
        matches!(self.kind, SubnetKind::Bitcoin | SubnetKind::II | SubnetKind::NNS | SubnetKind::System)
    }

    fn instructions(&self, application: u64, system: u64) -> u64 {
        match (self.benchmarking, self.is_system()) {
            (true, _) => 1_000_000 * BILLION,
            (false, true) => system * BILLION,
            (false, false) => application * BILLION,
        }
    }

    pub fn update_instructions(&self) -> u64 {
        self.instructions(40, 50)
    }

    pub fn query_instructions(&self) -> u64 {
        self.instructions(5, 50)
    }

    pub fn install_instructions(&self) -> u64 {
        self.instructions(300, 1_000)
    }

    fn scaled(&self, cycles: u128) -> u128 {
        cycles.saturating_mul(self.nodes().into()) / REFERENCE_NODES
    }

    fn price(&self, cycles: u128) -> u128 {
        if self.free || self.is_system() { 0 } else { self.scaled(cycles) }
    }

    pub fn execution_fee(&self, instructions: u64, wasm64: bool) -> u128 {
        self.price(5_000_000 + u128::from(instructions) * if wasm64 { 2 } else { 1 })
    }

    /// What is set aside before a message runs: the fee for `limit` instructions, at most a production install's.
    pub fn execution_deposit(&self, limit: u64, wasm64: bool) -> u128 {
        self.execution_fee(limit.min(300 * BILLION), wasm64)
    }

    pub fn ingress_fee(&self, bytes: usize) -> u128 {
        self.price(1_200_000 + 2_000 * bytes as u128)
    }

    pub fn transmission_fee(&self, bytes: u128) -> u128 {
        self.price(1_000 * bytes)
    }

    /// What a call costs up front: its own bytes, the largest reply and the longest callback.
    pub fn call_deposit(&self, bytes: u128, wasm64: bool) -> u128 {
        self.price(260_000 + 1_000 * bytes)
            + self.transmission_fee(MAX_MESSAGE as u128)
            + self.execution_deposit(self.update_instructions(), wasm64)
    }

    pub fn creation_fee(&self) -> u128 {
        self.price(500_000_000_000)
    }

    /// The cost of holding memory and a percentage of a core.
    pub fn idle_fee(&self, bytes: u64, compute_allocation: u64, seconds: u64) -> u128 {
        let seconds = u128::from(seconds);
        let storage = (127_000 * u128::from(bytes)).saturating_mul(seconds) / u128::from(GIB);
        self.price(storage + 10_000_000 * u128::from(compute_allocation) * seconds)
    }

    pub fn http_request_fee(&self, request_bytes: u64, response_bytes: u64) -> u128 {
        let per_node = 3_000_000
            + 60_000 * u128::from(self.nodes())
            + 400 * u128::from(request_bytes)
            + 800 * u128::from(response_bytes);
        self.price(per_node * REFERENCE_NODES)
    }

    /// The fee for a signature made here. System subnets charge it too.
    pub fn signature_fee(&self) -> u128 {
        self.scaled(10_000_000_000)
    }
}
