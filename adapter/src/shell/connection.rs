//! The task that moves one peer's bytes.

use super::{hub::Hub, inbound};
use crate::{
    config::Endpoint,
    network::NETWORKS,
    protocol::{Hangup, PeerId},
    wire::{self, WireError},
};
use bitcoin::Network;
use bytes::Bytes;
use mooring_chain::{Height, Timestamp};
use std::{io, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncWriteExt, BufWriter},
    net::tcp::WriteHalf,
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::{AbortHandle, JoinSet},
};

/// Above all the transactions that we may hold, since a peer may ask for them at once.
const MAX_BACKLOG_BYTES: usize = 24 << 20;
/// Charged on top of each frame, so that a peer that pings and never reads is dropped after a few thousand.
const FRAME_OVERHEAD: usize = 1024;
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

type Queued = (Bytes, OwnedSemaphorePermit);

/// Dropping it closes the connection.
pub struct Connection {
    queue: mpsc::UnboundedSender<Queued>,
    backlog: Arc<Semaphore>,
    task: AbortHandle,
}

impl Connection {
    pub fn open(hub: Arc<Hub>, runtime: &Handle, peer: PeerId, endpoint: Endpoint, diagnose: bool) -> Self {
        let (queue, frames) = mpsc::unbounded_channel();
        let task = runtime.spawn(async move {
            let mut reason = converse(&hub, peer, &endpoint, frames).await;
            if diagnose
                && reason == Hangup::Rebuffed
                && let Some(network) = find_network(&hub, &endpoint).await
            {
                reason = WireError::OtherNetwork(network).into();
            }
            hub.with(|protocol, now| protocol.closed(peer, reason, now));
        });
        Self { queue, backlog: Arc::new(Semaphore::new(MAX_BACKLOG_BYTES)), task: task.abort_handle() }
    }

    /// Returns whether there was room.
    pub fn enqueue(&self, frame: Bytes) -> bool {
        let room = self.backlog.clone().try_acquire_many_owned((frame.len() + FRAME_OVERHEAD) as u32);
        // If the task has ended, it is about to say why.
        room.map(|room| self.queue.send((frame, room))).is_ok()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn converse(
    hub: &Arc<Hub>,
    peer: PeerId,
    endpoint: &Endpoint,
    frames: mpsc::UnboundedReceiver<Queued>,
) -> Hangup {
    let mut stream = match hub.dialler.connect(endpoint).await {
        Ok(stream) => stream,
        Err(error) => return Hangup::Unreachable(error.to_string()),
    };
    hub.with(|protocol, now| protocol.connected(peer, now));
    let (reader, writer) = stream.split();
    // When a write fails the read will too, and what the peer said last tells more.
    let writing = async {
        write(writer, frames).await.ok();
        std::future::pending().await
    };
    tokio::select! {
        biased;
        never = writing => never,
        reason = inbound::receive(hub, peer, reader) => reason,
    }
}

async fn write(writer: WriteHalf<'_>, mut frames: mpsc::UnboundedReceiver<Queued>) -> io::Result<()> {
    let mut writer = BufWriter::new(writer);
    while let Some((frame, _room)) = frames.recv().await {
        writer.write_all(&frame).await?;
        if frames.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}

/// Bitcoin Core hangs up on another network's greeting without a word, so this tries the greeting of each.
async fn find_network(hub: &Arc<Hub>, endpoint: &Endpoint) -> Option<Network> {
    let mut probes = JoinSet::new();
    for network in NETWORKS.into_iter().filter(|&network| network != hub.network) {
        let (hub, endpoint) = (hub.clone(), endpoint.clone());
        probes.spawn(tokio::time::timeout(PROBE_TIMEOUT, async move {
            let mut stream = hub.dialler.connect(&endpoint).await.ok()?;
            stream.write_all(&wire::frame(network, wire::version(Height::GENESIS, Timestamp::default()))).await.ok()?;
            inbound::read_frame(&mut stream, network).await.ok().map(|_| network)
        }));
    }
    probes.join_all().await.into_iter().flatten().flatten().next()
}
