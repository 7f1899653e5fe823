//! One PocketIC instance: its thread, its routes, and its progress in real time.

use crate::{
    certificate::ROOT_KEY,
    ic::{Ic, Ingress},
    reject::{Answer, unsupported},
    wasm::WASM_STACK,
};
use axum::{body::Bytes, http::StatusCode};
use candid::Principal;
use pocket_ic::common::rest::{
    AutoProgressConfig, RawAddCycles, RawCanisterCall, RawCanisterId, RawCanisterResult, RawCycles,
    RawIngressStatusArgs, RawMessageId, RawPrincipalId, RawStableMemory, RawSubnetId, RawTickConfigs, RawTime,
};
use serde::{Serialize, de::DeserializeOwned};
use std::{
    fmt::Display,
    io::{self, Read},
    sync::mpsc::{self, Receiver, RecvTimeoutError, Sender},
    thread,
    time::{Duration, Instant, SystemTime},
};

/// The pause between automatic rounds, when messages are under way and when none are.
const BUSY_PAUSE: Duration = Duration::from_millis(10);
const IDLE_PAUSE: Duration = Duration::from_millis(100);

pub struct Instance {
    pub ic: Ic,
    progress: Option<Progress>,
}

struct Progress {
    least_pause: Duration,
    next_round: Instant,
}

type Job = Box<dyn FnOnce(&mut Instance) + Send>;

/// The instance lives until its last handle is dropped.
#[derive(Clone)]
pub struct Handle(Sender<Job>);

impl Handle {
    /// Queues a job. If the instance has crashed, the job is dropped.
    pub fn run(&self, job: impl FnOnce(&mut Instance) + Send + 'static) {
        let _ = self.0.send(Box::new(job));
    }
}

pub struct Blob {
    pub bytes: Bytes,
    pub gzipped: bool,
}

pub struct HttpError {
    pub status: StatusCode,
    pub message: String,
}

impl HttpError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub fn unsupported(what: impl Display) -> Self {
        Self::new(StatusCode::NOT_IMPLEMENTED, unsupported(what))
    }
}

impl From<String> for HttpError {
    fn from(message: String) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, HttpError> {
    Ok(serde_json::from_slice(body).map_err(|error| format!("cannot read the request: {error}"))?)
}

pub fn json(value: impl Serialize) -> Result<String, HttpError> {
    serde_json::to_string(&value).map_err(|error| HttpError::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

fn principal(bytes: &[u8]) -> Result<Principal, String> {
    Principal::try_from_slice(bytes).map_err(|error| format!("invalid principal: {error}"))
}

fn canister_id(body: &[u8]) -> Result<Principal, HttpError> {
    Ok(principal(&parse::<RawCanisterId>(body)?.canister_id)?)
}

fn ingress(body: &[u8]) -> Result<Ingress, HttpError> {
    let RawCanisterCall { sender, canister_id, effective_principal, method, payload, sender_info } = parse(body)?;
    let (sender, callee) = (principal(&sender)?, principal(&canister_id)?);
    Ok(Ingress { sender, sender_info, callee, effective_principal, method, arg: payload })
}

fn raw(answer: Answer, certified: bool) -> RawCanisterResult {
    answer.map_err(|reject| reject.into_response(certified)).into()
}

impl Instance {
    pub fn new(ic: Ic) -> Self {
        Self { ic, progress: None }
    }

    pub fn spawn(self) -> io::Result<Handle> {
        let (sender, jobs) = mpsc::channel();
        thread::Builder::new()
            .name("replica instance".into())
            .stack_size(2 * WASM_STACK)
            .spawn(move || self.work(&jobs))?;
        Ok(Handle(sender))
    }

    fn work(mut self, jobs: &Receiver<Job>) {
        loop {
            let job = match &self.progress {
                Some(progress) => jobs.recv_timeout(progress.next_round.saturating_duration_since(Instant::now())),
                None => jobs.recv().map_err(RecvTimeoutError::from),
            };
            match job {
                Ok(job) => job(&mut self),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if self.progress.as_ref().is_some_and(|progress| progress.next_round <= Instant::now()) {
                self.progress_once();
            }
        }
    }

    pub fn start_progress(&mut self, config: &AutoProgressConfig) {
        let least_pause = Duration::from_millis(config.artificial_delay_ms.unwrap_or(0).min(u32::MAX.into()));
        self.progress = Some(Progress { least_pause, next_round: Instant::now() });
        self.progress_once();
    }

    fn progress_once(&mut self) {
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64);
        // A clock that was set ahead waits for the real one.
        let _ = self.ic.set_time(now);
        self.ic.round();
        if let Some(progress) = &mut self.progress {
            let pause = if self.ic.is_busy() { BUSY_PAUSE } else { IDLE_PAUSE };
            progress.next_round = Instant::now() + pause.max(progress.least_pause);
        }
    }

    pub fn serve(&mut self, method: &str, route: &str, body: &[u8]) -> Result<String, HttpError> {
        let ic = &mut self.ic;
        match (method, route) {
            ("POST", "update/submit_ingress_message") => {
                let message = ingress(body)?;
                let effective_principal = message.effective_principal.clone();
                json(match ic.submit(message)? {
                    Ok(id) => Ok(RawMessageId { effective_principal, message_id: id.to_vec() }),
                    Err(reject) => Err(reject.into_response(false)),
                })
            }
            ("POST", "update/await_ingress_message") => {
                json(raw(ic.await_answer(&parse::<RawMessageId>(body)?.message_id)?, true))
            }
            ("POST", "read/ingress_status") => self.ingress_status(&parse(body)?),
            ("POST", "read/query") => json(raw(ic.query(ingress(body)?)?, false)),

            ("POST", "update/tick") => {
                if parse::<RawTickConfigs>(body)?.blockmakers.is_some() {
                    return Err(HttpError::unsupported("choosing block makers (`tick_with_configs`)"));
                }
                ic.round();
                json(())
            }
            ("GET", "read/get_time") => json(RawTime { nanos_since_epoch: ic.time() }),
            ("POST", "update/set_time" | "update/set_certified_time") => {
                ic.set_time(parse::<RawTime>(body)?.nanos_since_epoch)?;
                if route == "update/set_certified_time" {
                    ic.round();
                }
                json(())
            }
            ("GET", "auto_progress") => json(self.progress.is_some()),
            ("POST", "auto_progress") => {
                self.start_progress(&parse(body)?);
                json(())
            }
            ("POST", "stop_progress") => {
                self.progress = None;
                json(())
            }

            ("GET", "read/topology" | "_/topology") => json(ic.topology.describe()),
            ("POST", "read/pub_key") => self.public_key(principal(&parse::<RawSubnetId>(body)?.subnet_id)?),
            ("POST", "read/get_subnet") => {
                json(ic.canister(canister_id(body)?).ok().map(|canister| RawSubnetId::from(canister.subnet.id)))
            }
            ("POST", "read/get_controllers") => {
                let controllers = &ic.canister(canister_id(body)?)?.settings.controllers;
                json(controllers.iter().copied().map(RawPrincipalId::from).collect::<Vec<_>>())
            }
            ("POST", "read/get_cycles") => json(RawCycles { cycles: ic.canister(canister_id(body)?)?.balance }),
            ("POST", "update/add_cycles") => {
                let RawAddCycles { canister_id, amount } = parse(body)?;
                let canister = ic.canister(principal(&canister_id)?)?;
                canister.deposit(amount);
                json(RawCycles { cycles: canister.balance })
            }
            ("POST", "read/get_stable_memory") => {
                json(RawStableMemory { blob: ic.sandbox(canister_id(body)?)?.stable_memory() })
            }
            _ => Err(HttpError::unsupported(missing_feature(method, route))),
        }
    }

    fn ingress_status(&self, args: &RawIngressStatusArgs) -> Result<String, HttpError> {
        let Some((sender, answer)) = self.ic.history.status(&args.raw_message_id.message_id) else {
            return json(None::<()>);
        };
        if args.raw_caller.as_ref().is_some_and(|caller| caller.principal_id != sender.as_slice()) {
            let message = "The user tries to access Request ID not signed by the caller.";
            return Err(HttpError::new(StatusCode::FORBIDDEN, message));
        }
        json(answer.map(|answer| raw(answer.clone(), true)))
    }

    fn public_key(&self, subnet: Principal) -> Result<String, HttpError> {
        if self.ic.topology.describe().get_nns() != Some(subnet) {
            return Err(HttpError::unsupported("public keys of subnets other than the NNS"));
        }
        json(&*ROOT_KEY)
    }

    pub fn set_stable_memory(&mut self, canister: &[u8], blob: &Blob) -> Result<String, HttpError> {
        let sandbox = self.ic.sandbox(principal(canister)?)?;
        if blob.gzipped {
            let mut bytes = vec![];
            let unzipped = flate2::read::GzDecoder::new(&blob.bytes[..]).read_to_end(&mut bytes);
            unzipped.map_err(|error| format!("cannot decompress the stable memory: {error}"))?;
            sandbox.set_stable_memory(&bytes);
        } else {
            sandbox.set_stable_memory(&blob.bytes);
        }
        json(())
    }
}

fn missing_feature(method: &str, route: &str) -> String {
    let feature = match route {
        _ if route.contains("canister_http") => "HTTPS outcalls",
        _ if route.contains("canister_snapshot") => "canister snapshots",
        _ if route.starts_with("api/") => "the IC's public HTTP interface",
        "update/delete_subnet" => "`delete_subnet`",
        _ => "this route",
    };
    format!("{feature} ({method} {route})")
}
