//! One server for the whole suite, and short ways to steer the canister in `probe.wat`.

use candid::{CandidType, Deserialize, Principal};
use mooring_replica::Server;
use pocket_ic::{
    CanisterSettings, CreateCanisterParams, ErrorCode, PocketIc, PocketIcBuilder, RejectResponse,
    common::rest::{RawEffectivePrincipal, RawMessageId},
};
use std::{
    fmt::Debug,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::LazyLock,
};

pub const ANYONE: Principal = Principal::anonymous();
pub const STRANGER: Principal = Principal::from_slice(&[7; 29]);
pub const MANAGEMENT: Principal = Principal::management_canister();
pub const MIB: usize = 1 << 20;
pub const TRILLION: u128 = 1_000_000_000_000;

pub type Answer = Result<Vec<u8>, RejectResponse>;

pub static SERVER: LazyLock<Server> = LazyLock::new(|| Server::start().unwrap());

pub fn builder() -> PocketIcBuilder {
    PocketIcBuilder::new().with_server_url(SERVER.url())
}

pub fn application() -> PocketIc {
    builder().with_application_subnet().build()
}

/// A subnet that charges nothing, so that balances change only by what is sent.
pub fn system() -> PocketIc {
    builder().with_system_subnet().build()
}

/// The probe with further fields. A test's imports come first, as Wasm wants them before all else.
pub fn module_importing(imports: &str, fields: &str) -> Vec<u8> {
    wat::parse_str(format!("(module {imports} {} {fields})", include_str!("probe.wat"))).unwrap()
}

pub fn module(fields: &str) -> Vec<u8> {
    module_importing("", fields)
}

#[derive(Clone, Copy)]
pub struct Canister<'a> {
    pub ic: &'a PocketIc,
    pub id: Principal,
}

pub fn install(ic: &PocketIc, wasm: Vec<u8>) -> Canister<'_> {
    Canister { ic, id: ic.create_canister() }.install(wasm)
}

pub fn probe(ic: &PocketIc) -> Canister<'_> {
    install(ic, module(""))
}

pub fn probe_on(ic: &PocketIc, subnet: Principal) -> Canister<'_> {
    Canister { ic, id: ic.create_canister_on_subnet(None, None, subnet) }.install(module(""))
}

pub fn empty_with(ic: &PocketIc, cycles: u128) -> Canister<'_> {
    let params = CreateCanisterParams { cycles: Some(cycles), ..Default::default() };
    Canister { ic, id: ic.create_canister_with_params(None, params).unwrap() }
}

impl Canister<'_> {
    pub fn install(self, wasm: Vec<u8>) -> Self {
        self.ic.install_canister(self.id, wasm, vec![], None);
        self
    }

    pub fn reinstall(self, wasm: Vec<u8>) -> Result<(), RejectResponse> {
        self.ic.reinstall_canister(self.id, wasm, vec![], None)
    }

    pub fn upgrade(self, wasm: Vec<u8>) -> Result<(), RejectResponse> {
        self.ic.upgrade_canister(self.id, wasm, vec![], None)
    }

    pub fn configure(self, settings: CanisterSettings) {
        self.ic.update_canister_settings(self.id, None, settings).unwrap();
    }

    pub fn update(self, method: &str, arg: impl Into<Vec<u8>>) -> Answer {
        self.ic.update_call(self.id, ANYONE, method, arg.into())
    }

    pub fn submit(self, method: &str, arg: impl Into<Vec<u8>>) -> RawMessageId {
        self.ic.submit_call(self.id, ANYONE, method, arg.into()).unwrap()
    }

    pub fn query(self, method: &str, arg: impl Into<Vec<u8>>) -> Answer {
        self.ic.query_call(self.id, ANYONE, method, arg.into())
    }

    /// The counters in the heap, the global and the stable memory.
    pub fn counts(self) -> Vec<u64> {
        numbers(self.query("counts", []))
    }

    pub fn balance(self) -> u128 {
        self.ic.cycle_balance(self.id)
    }

    pub fn log(self) -> Vec<String> {
        let records = self.ic.fetch_canister_logs(self.id, ANYONE).unwrap();
        records.into_iter().map(|record| String::from_utf8(record.content).unwrap()).collect()
    }

    fn effective(self) -> RawEffectivePrincipal {
        RawEffectivePrincipal::CanisterId(self.id.as_slice().into())
    }

    /// Calls the management canister about this canister, as a user.
    pub fn as_user(self, method: &str, arg: impl CandidType) -> Answer {
        let arg = candid::encode_one(arg).unwrap();
        self.ic.update_call_with_effective_principal(MANAGEMENT, self.effective(), ANYONE, method, arg)
    }

    pub fn submit_as_user(self, method: &str, arg: impl CandidType) -> RawMessageId {
        let arg = candid::encode_one(arg).unwrap();
        self.ic.submit_call_with_effective_principal(MANAGEMENT, self.effective(), ANYONE, method, arg).unwrap()
    }

    pub fn query_as_user(self, method: &str, arg: impl CandidType) -> Answer {
        let arg = candid::encode_one(arg).unwrap();
        self.ic.query_call_with_effective_principal(MANAGEMENT, self.effective(), ANYONE, method, arg)
    }

    /// Has the canister call the management canister.
    pub fn manage<R>(self, method: &str, arg: impl CandidType, cycles: u64) -> Result<R, RejectResponse>
    where
        R: CandidType + for<'a> Deserialize<'a>,
    {
        let call = Call { cycles, ..Call::new(MANAGEMENT, method, candid::encode_one(arg).unwrap()) };
        self.update("call", call).map(|reply| candid::decode_one(&reply).unwrap())
    }
}

/// The probe's callbacks.
#[derive(Clone, Copy)]
pub enum Then {
    Relay,
    Ignore,
    BumpAndTrap,
    Bump,
    ReplyCounts,
    ReplyRefund,
    /// No such entry, as in a one-way call.
    Nothing = -1,
}

/// A call for the probe to make.
#[derive(Clone)]
pub struct Call {
    pub callee: Principal,
    pub method: String,
    pub arg: Vec<u8>,
    /// Further bytes of argument, for sizes that no ingress message can carry.
    pub padding: usize,
    pub cycles: u64,
    /// 0 waits without bound.
    pub timeout: u32,
    pub then: Then,
    pub cleanup: Then,
}

impl Call {
    pub fn new(callee: Principal, method: &str, arg: impl Into<Vec<u8>>) -> Self {
        let (method, arg) = (method.into(), arg.into());
        Self { callee, method, arg, padding: 0, cycles: 0, timeout: 0, then: Then::Relay, cleanup: Then::Ignore }
    }
}

impl From<Call> for Vec<u8> {
    fn from(call: Call) -> Self {
        let mut bytes = call.cycles.to_le_bytes().to_vec();
        let sizes = [call.padding, call.callee.as_slice().len(), call.method.len()].map(|size| size as u32);
        for word in [call.timeout, call.then as u32, call.cleanup as u32].into_iter().chain(sizes) {
            bytes.extend(word.to_le_bytes());
        }
        bytes.extend(call.callee.as_slice());
        bytes.resize(64, 0);
        bytes.extend(call.method.as_bytes());
        bytes.resize(128, 0);
        [bytes, call.arg].concat()
    }
}

#[track_caller]
pub fn numbers(answer: Answer) -> Vec<u64> {
    answer.unwrap().chunks(8).map(|chunk| u64::from_le_bytes(chunk.try_into().unwrap())).collect()
}

#[track_caller]
pub fn number(answer: Answer) -> u64 {
    u64::from_le_bytes(answer.unwrap().try_into().unwrap())
}

#[track_caller]
pub fn assert_rejected<T: Debug>(result: Result<T, RejectResponse>, code: ErrorCode, text: &str) {
    let reject = result.unwrap_err();
    assert!(
        reject.error_code == code && reject.reject_message.contains(text),
        "expected {code:?} {text:?}: {reject:?}"
    );
}

/// For a reject that the probe received and passed on.
#[track_caller]
pub fn assert_relayed<T: Debug>(result: Result<T, RejectResponse>, code: pocket_ic::RejectCode, text: &str) {
    let message = result.unwrap_err().reject_message;
    assert!(message.starts_with(&format!("{} ", code as u8)) && message.contains(text), "{code:?} {text:?}: {message}");
}

/// The client reports an error of the server by panicking.
#[track_caller]
pub fn assert_panics<T>(action: impl FnOnce() -> T, text: &str) {
    let panic = catch_unwind(AssertUnwindSafe(action)).err().expect("the action succeeded");
    let message = panic.downcast_ref::<String>().unwrap();
    assert!(message.contains(text), "expected {text:?}: {message}");
}
