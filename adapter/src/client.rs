//! The replica's side of the gRPC protocol.

use crate::proto::btc::{
    BtcServiceGetSuccessorsRequest, BtcServiceSendTransactionRequest, btc_service_client::BtcServiceClient,
};
use bitcoin::{BlockHash, hashes::Hash};
use bytes::Bytes;
use std::{
    error::Error,
    iter,
    path::{Path, PathBuf},
    sync::mpsc,
    time::Duration,
};
use tokio::runtime::{self, Runtime};
use tonic::transport::{Channel, Endpoint};

const TIMEOUT: Duration = Duration::from_secs(30);
/// Room for any reply. With HTTP/2's default of 16 KiB, each end makes a system call or a copy for each frame.
const FRAME_BYTES: u32 = 4 << 20;

/// An adapter's answer to [`Client::get_successors`], in consensus encoding.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Successors {
    /// Blocks whose parent is the anchor, a processed block, or an earlier one of these.
    pub blocks: Vec<Bytes>,
    /// The headers of the blocks that come after, lowest first.
    pub next: Vec<Bytes>,
}

/// Why a call to an adapter failed.
#[derive(Debug, thiserror::Error)]
#[error("the adapter at {socket:?}: {cause}")]
pub struct ClientError {
    socket: PathBuf,
    cause: String,
}

/// A blocking client for any adapter, ours or DFINITY's.
///
/// Any thread may call it, also one that runs async tasks. It reconnects when the adapter has restarted.
#[derive(Debug)]
pub struct Client {
    service: BtcServiceClient<Channel>,
    driver: Driver,
}

impl Client {
    /// Connects to the Unix socket at `socket`.
    ///
    /// # Errors
    ///
    /// If nothing listens there.
    pub fn connect(socket: impl AsRef<Path>) -> Result<Self, ClientError> {
        Self::with_frames(socket.as_ref(), Some(FRAME_BYTES))
    }

    /// As [`Client::connect`], with the small frames that the replica asks for.
    #[doc(hidden)]
    pub fn connect_like_replica(socket: impl AsRef<Path>) -> Result<Self, ClientError> {
        Self::with_frames(socket.as_ref(), None)
    }

    fn with_frames(socket: &Path, bytes: Option<u32>) -> Result<Self, ClientError> {
        let driver = Driver::new(socket)?;
        let uri = format!("unix://{}", driver.socket.display());
        let channel = driver.run(async move { Endpoint::from_shared(uri)?.max_frame_size(bytes).connect().await })?;
        Ok(Self { service: BtcServiceClient::new(channel), driver })
    }

    /// Asks for the blocks that follow `anchor`, except those in `processed`.
    ///
    /// The adapter answers at once with what it has, and fetches the rest for a later call.
    ///
    /// # Errors
    ///
    /// If the adapter is gone, refuses, or takes over 30 s.
    pub fn get_successors(&self, anchor: BlockHash, processed: &[BlockHash]) -> Result<Successors, ClientError> {
        let encode = |hash: &BlockHash| Bytes::copy_from_slice(hash.as_byte_array());
        let request = BtcServiceGetSuccessorsRequest {
            anchor: encode(&anchor),
            processed_block_hashes: processed.iter().map(encode).collect(),
        };
        let mut service = self.service.clone();
        let reply = self.driver.run(async move { service.get_successors(request).await })?.into_inner();
        Ok(Successors { blocks: reply.blocks, next: reply.next })
    }

    /// Hands over a transaction in consensus encoding. Success does not mean that any node took it.
    ///
    /// # Errors
    ///
    /// If the adapter is gone, refuses, or takes over 30 s.
    pub fn send_transaction(&self, transaction: &[u8]) -> Result<(), ClientError> {
        let request = BtcServiceSendTransactionRequest { transaction: Bytes::copy_from_slice(transaction) };
        let mut service = self.service.clone();
        self.driver.run(async move { service.send_transaction(request).await }).map(drop)
    }
}

/// Runs calls on a thread of its own, so that it does not matter what runtime the caller is in.
#[derive(Debug)]
struct Driver {
    socket: PathBuf,
    runtime: Option<Runtime>,
}

impl Driver {
    fn new(socket: &Path) -> Result<Self, ClientError> {
        let socket = socket.to_owned();
        match runtime::Builder::new_multi_thread().worker_threads(1).thread_name("adapter-client").enable_all().build()
        {
            Ok(runtime) => Ok(Self { socket, runtime: Some(runtime) }),
            Err(error) => Err(ClientError { socket, cause: error.to_string() }),
        }
    }

    fn run<T: Send + 'static, E: Error + Send + 'static>(
        &self,
        call: impl Future<Output = Result<T, E>> + Send + 'static,
    ) -> Result<T, ClientError> {
        let (sender, result) = mpsc::sync_channel(1);
        let runtime = self.runtime.as_ref().expect("only `drop` takes the runtime");
        let task = runtime.spawn(async move { sender.send(call.await).is_ok() });
        let cause = match result.recv_timeout(TIMEOUT) {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => root_cause(&error),
            Err(_) => format!("no answer in {TIMEOUT:?}"),
        };
        task.abort();
        Err(ClientError { socket: self.socket.clone(), cause })
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
