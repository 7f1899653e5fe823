//! The service that the replica calls.

use super::{batching::Batching, hub::Hub, splice};
use crate::{
    proto::btc::{
        BtcServiceGetSuccessorsRequest, BtcServiceGetSuccessorsResponse, BtcServiceSendTransactionRequest,
        BtcServiceSendTransactionResponse,
        btc_service_server::{BtcService, BtcServiceServer},
    },
    protocol::Transaction,
};
use axum::middleware::map_response;
use bitcoin::{BlockHash, consensus, hashes::Hash};
use std::{os::unix::net::UnixListener, sync::Arc, time::Duration};
use tokio::sync::watch;
use tokio_stream::{StreamExt, wrappers::UnixListenerStream};
use tonic::{Request, Response, Status, service::Routes, transport::Server};
use tracing::{error, warn};

/// How long replies that are on their way may delay a shutdown.
const DRAIN: Duration = Duration::from_millis(250);
/// Parsing a longer transaction here would hold up other requests.
const MAX_INLINE_BYTES: usize = 64 << 10;

pub async fn serve(hub: Arc<Hub>, listener: UnixListener, stopped: watch::Receiver<bool>) {
    let until_stopped = || {
        let mut stopped = stopped.clone();
        async move { stopped.changed().await.unwrap_or_default() }
    };
    let serving = async {
        let incoming = UnixListenerStream::new(tokio::net::UnixListener::from_std(listener)?);
        let incoming = incoming.map(|stream| stream.map(Batching::new));
        let router = Routes::new(BtcServiceServer::new(Service(hub))).into_axum_router();
        let server = Server::builder().add_routes(router.layer(map_response(splice::add_blocks)).into());
        anyhow::Ok(server.serve_with_incoming_shutdown(incoming, until_stopped()).await?)
    };
    tokio::select! {
        result = serving => result.unwrap_or_else(|error| error!("the gRPC server failed: {error:#}")),
        () = async { until_stopped().await; tokio::time::sleep(DRAIN).await } => {}
    }
}

struct Service(Arc<Hub>);

#[tonic::async_trait]
impl BtcService for Service {
    async fn get_successors(
        &self,
        request: Request<BtcServiceGetSuccessorsRequest>,
    ) -> Result<Response<BtcServiceGetSuccessorsResponse>, Status> {
        let _timer = self.0.metrics.request_duration.with_label_values(&["get_successors"]).start_timer();
        let request = request.into_inner();
        let anchor = hash("anchor", &request.anchor)?;
        let processed = request.processed_block_hashes.iter().map(|bytes| hash("processed_block_hashes", bytes));
        let processed = processed.collect::<Result<Vec<_>, _>>()?;
        let reply = self.0.with(|protocol, now| protocol.get_successors(anchor, &processed, now));
        let next = reply.next.iter().map(|header| consensus::serialize(header).into()).collect();
        let mut response = Response::new(BtcServiceGetSuccessorsResponse { blocks: Vec::new(), next });
        response.extensions_mut().insert(splice::Blocks(reply.blocks));
        Ok(response)
    }

    /// As the replica expects, a malformed transaction is dropped and is no error.
    async fn send_transaction(
        &self,
        request: Request<BtcServiceSendTransactionRequest>,
    ) -> Result<Response<BtcServiceSendTransactionResponse>, Status> {
        let _timer = self.0.metrics.request_duration.with_label_values(&["send_transaction"]).start_timer();
        let (bytes, network) = (request.into_inner().transaction, self.0.network);
        let parsed = if bytes.len() <= MAX_INLINE_BYTES {
            Transaction::parse(&bytes, network)
        } else {
            let parsing = tokio::task::spawn_blocking(move || Transaction::parse(&bytes, network));
            parsing.await.map_err(|error| Status::internal(error.to_string()))?
        };
        if let Err(cause) = &parsed {
            warn!("dropped a malformed transaction: {cause}");
            self.0.metrics.transactions.with_label_values(&["malformed"]).inc();
        }
        self.0.with(|protocol, now| protocol.send_transaction(parsed.ok(), now));
        Ok(Response::new(BtcServiceSendTransactionResponse {}))
    }
}

/// `Unknown` is the status that DFINITY's adapter gives.
fn hash(field: &str, bytes: &[u8]) -> Result<BlockHash, Status> {
    BlockHash::from_slice(bytes)
        .map_err(|_| Status::unknown(format!("{field}: a hash has 32 bytes, not {}", bytes.len())))
}
