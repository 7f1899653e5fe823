//! The routes of the server as a whole. Those below an instance go to that instance's thread.

use super::instance::{Blob, Handle, HttpError, Instance, json, parse};
use crate::{ic::Ic, reject::unsupported, wasm::Compiler};
use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, State},
    http::{HeaderMap, Method, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use pocket_ic::common::rest::{
    CreateHttpGatewayResponse, CreateInstanceResponse, InitialTime, InstanceConfig, InstanceId, RawSetStableMemory,
};
use serde_cbor::Value;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tokio::sync::oneshot;

/// Enough for a whole stable memory of the size that tests set.
const MAX_BODY: usize = 8 << 30;

pub struct Shared {
    compiler: Compiler,
    echo_logs: bool,
    registry: Mutex<Registry>,
}

struct Registry {
    /// By id; a deleted instance leaves `None`.
    instances: Vec<Option<Handle>>,
    /// Each is kept until it is used.
    blobs: HashMap<Vec<u8>, Blob>,
    blobs_uploaded: u64,
    open_requests: usize,
    last_request: Instant,
}

pub fn router(shared: Arc<Shared>) -> Router {
    Router::new().fallback(serve).layer(DefaultBodyLimit::max(MAX_BODY)).with_state(shared)
}

async fn serve(
    State(shared): State<Arc<Shared>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let _open = OpenRequest::new(&shared);
    let path: Vec<_> = uri.path().split('/').filter(|segment| !segment.is_empty()).collect();
    let result = match (method.as_str(), &path[..]) {
        ("GET", ["status"]) => json(()),
        ("POST", ["blobstore"]) => {
            let gzipped = headers.get(header::CONTENT_ENCODING).is_some_and(|encoding| encoding == "gzip");
            return hex::encode(shared.store_blob(Blob { bytes: body, gzipped })).into_response();
        }
        ("GET", ["instances"]) => json(shared.list_instances()),
        ("POST", ["instances"]) => {
            json(shared.create_instance(&body).unwrap_or_else(|message| CreateInstanceResponse::Error { message }))
        }
        ("POST", ["instances", _, "api", "v2", "subnet", _, "read_state"]) => return refuse_subnet_metrics(),
        (_, ["instances", id, route @ ..]) => shared.serve_instance(id, method, route.join("/"), body).await,
        ("POST", ["http_gateway"]) => {
            json(CreateHttpGatewayResponse::Error { message: unsupported("the HTTP gateway (`make_live`)") })
        }
        // This route's client reads a `Result`, whatever the status.
        ("POST", ["verify_signature"]) => json(Err::<(), _>(unsupported("`verify_canister_signature`"))),
        _ => Err(HttpError::unsupported(format!("the route {method} {}", uri.path()))),
    };
    let (status, body) = match result {
        Ok(body) => (StatusCode::OK, body),
        Err(HttpError { status, message }) => (status, serde_json::json!({ "message": message }).to_string()),
    };
    (status, [(header::CONTENT_TYPE, "application/json")], body).into_response()
}

/// The client turns an error on this route into `None`. A text in place of the certificate makes it panic with the text.
fn refuse_subnet_metrics() -> Response {
    let cbor = |value: Value| serde_cbor::to_vec(&value).expect("a vector takes any write");
    let refusal = cbor(Value::Text(unsupported("`read_state` (`get_subnet_metrics`)")));
    let body = cbor(Value::Map([(Value::Text("certificate".into()), Value::Bytes(refusal))].into()));
    (StatusCode::NOT_IMPLEMENTED, body).into_response()
}

impl Shared {
    pub fn new(compiler: Compiler, echo_logs: bool) -> Self {
        let (instances, blobs) = Default::default();
        let registry = Registry { instances, blobs, blobs_uploaded: 0, open_requests: 0, last_request: Instant::now() };
        Self { compiler, echo_logs, registry: Mutex::new(registry) }
    }

    fn registry(&self) -> MutexGuard<'_, Registry> {
        self.registry.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn idle_time(&self) -> Duration {
        let registry = self.registry();
        if registry.open_requests == 0 { registry.last_request.elapsed() } else { Duration::ZERO }
    }

    pub fn instance(&self, id: InstanceId) -> Option<Handle> {
        self.registry().instances.get(id)?.clone()
    }

    fn list_instances(&self) -> Vec<&'static str> {
        self.registry().instances.iter().map(|slot| if slot.is_some() { "Available" } else { "Deleted" }).collect()
    }

    fn store_blob(&self, blob: Blob) -> Vec<u8> {
        let mut registry = self.registry();
        registry.blobs_uploaded += 1;
        let id = registry.blobs_uploaded.to_be_bytes().to_vec();
        registry.blobs.insert(id.clone(), blob);
        id
    }

    fn create_instance(&self, body: &[u8]) -> Result<CreateInstanceResponse, String> {
        let config: InstanceConfig = parse(body).map_err(|error| error.message)?;
        let mut instance = Instance::new(Ic::new(&config, self.compiler.clone(), self.echo_logs)?);
        if let Some(InitialTime::AutoProgress(progress)) = config.initial_time {
            instance.start_progress(&progress);
        }
        let topology = instance.ic.topology.describe();
        let handle = instance.spawn().map_err(|error| format!("cannot start the instance's thread: {error}"))?;
        let instances = &mut self.registry().instances;
        instances.push(Some(handle));
        Ok(CreateInstanceResponse::Created { instance_id: instances.len() - 1, topology, http_gateway_info: None })
    }

    async fn serve_instance(&self, id: &str, method: Method, route: String, body: Bytes) -> Result<String, HttpError> {
        let found = id.parse().ok().and_then(|id| Some((id, self.instance(id)?)));
        let (id, handle) = found.ok_or_else(|| HttpError::new(StatusCode::NOT_FOUND, "Instance not found"))?;
        let (sender, receiver) = oneshot::channel();
        match (method.as_str(), route.as_str()) {
            ("DELETE", "") => {
                self.registry().instances[id] = None;
                return json(());
            }
            ("POST", "update/set_stable_memory") => {
                let RawSetStableMemory { canister_id, blob_id } = parse(&body)?;
                let blob = self.registry().blobs.remove(&blob_id.0).ok_or(format!("{blob_id} was not uploaded"))?;
                handle.run(move |instance| drop(sender.send(instance.set_stable_memory(&canister_id, &blob))));
            }
            _ => handle.run(move |instance| drop(sender.send(instance.serve(method.as_str(), &route, &body)))),
        }
        let crashed = "the instance has crashed, which is a fault in mooring-replica; its standard error has the cause";
        receiver.await.unwrap_or_else(|_| Err(HttpError::new(StatusCode::INTERNAL_SERVER_ERROR, crashed)))
    }
}

/// Counts as activity until it is dropped, also when the client goes away.
struct OpenRequest<'a>(&'a Shared);

impl<'a> OpenRequest<'a> {
    fn new(shared: &'a Shared) -> Self {
        shared.registry().open_requests += 1;
        Self(shared)
    }
}

impl Drop for OpenRequest<'_> {
    fn drop(&mut self) {
        let mut registry = self.0.registry();
        registry.open_requests -= 1;
        registry.last_request = Instant::now();
    }
}
