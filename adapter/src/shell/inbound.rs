//! From a peer's bytes to the protocol. Large messages are checked on several threads, and delivered in order.

use super::{StartError, Worker, hub::Hub};
use crate::{
    protocol::{Hangup, PeerId},
    wire::{Envelope, MAX_HEADERS, Message, WireError},
};
use bitcoin::Network;
use bytes::Bytes;
use mooring_chain::block::MAX_WEIGHT;
use std::{convert::Infallible, io, sync::Arc, thread};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::{self, JoinHandle},
};

const READ_BUFFER_BYTES: usize = 64 << 10;
const MAX_CHECKERS: usize = 4;

/// The threads that check large messages for all peers, and a bound on the memory that those hold.
pub struct Checkers {
    pool: Worker,
    /// In bytes. Most blocks are far below the maximum, so the next is at hand when a thread has finished.
    room: Arc<Semaphore>,
}

impl Checkers {
    pub fn new() -> Result<Self, StartError> {
        let threads = thread::available_parallelism().map_or(1, usize::from).min(MAX_CHECKERS);
        Ok(Self { pool: Worker::pool(threads)?, room: Arc::new(Semaphore::new(threads * MAX_WEIGHT)) })
    }

    async fn start(&self, envelope: Envelope, payload: Bytes) -> Arrival {
        let bytes = payload.len().min(MAX_WEIGHT) as u32;
        let room = self.room.clone().acquire_many_owned(bytes).await.expect("the semaphore is never closed");
        // With a checker on every core, a reply would otherwise wait for the scheduler's next tick.
        let check = || (envelope.open_with_pauses(payload, thread::yield_now), room);
        Arrival::Checking(self.pool.runtime().spawn_blocking(check))
    }
}

enum Arrival {
    Light(Envelope, Bytes),
    Checking(JoinHandle<(Result<Message, WireError>, OwnedSemaphorePermit)>),
    End(Hangup),
}

/// Runs until the connection ends or the peer sends something malformed.
pub async fn receive(hub: &Arc<Hub>, peer: PeerId, reader: impl AsyncRead + Unpin) -> Hangup {
    let (queue, arrivals) = mpsc::channel(MAX_CHECKERS);
    let reading = async {
        let Err(reason) = read(hub, reader, &queue).await;
        queue.send(Arrival::End(reason)).await.ok();
        std::future::pending().await
    };
    tokio::select! {
        never = reading => never,
        Err(reason) = deliver(hub, peer, arrivals) => reason,
    }
}

async fn read(hub: &Hub, reader: impl AsyncRead + Unpin, queue: &mpsc::Sender<Arrival>) -> Result<Infallible, Hangup> {
    let mut reader = BufReader::with_capacity(READ_BUFFER_BYTES, reader);
    if !reader.fill_buf().await.is_ok_and(|first| !first.is_empty()) {
        return Err(Hangup::Rebuffed);
    }
    loop {
        let (envelope, payload) = read_frame(&mut reader, hub.network).await?;
        let arrival = if envelope.is_heavy() {
            hub.checkers.start(envelope, payload).await
        } else {
            Arrival::Light(envelope, payload)
        };
        queue.send(arrival).await.map_err(|_| Hangup::Closed)?;
    }
}

async fn deliver(hub: &Arc<Hub>, peer: PeerId, mut arrivals: mpsc::Receiver<Arrival>) -> Result<Infallible, Hangup> {
    loop {
        let message = match arrivals.recv().await.ok_or(Hangup::Closed)? {
            Arrival::Light(envelope, payload) => envelope.open(payload)?,
            Arrival::Checking(check) => check.await.map_err(|error| Hangup::Broken(error.to_string()))?.0?,
            Arrival::End(reason) => return Err(reason),
        };
        if let Message::Headers(headers) = &message
            && headers.len() == MAX_HEADERS
        {
            hub.with(|protocol, now| protocol.anticipate(peer, headers, now));
            // Lets the request go out before the batch is checked.
            task::yield_now().await;
        }
        hub.with(|protocol, now| protocol.received(peer, message, now));
    }
}

pub async fn read_frame(reader: &mut (impl AsyncRead + Unpin), network: Network) -> Result<(Envelope, Bytes), Hangup> {
    let mut envelope = [0; Envelope::BYTES];
    reader.read_exact(&mut envelope).await.map_err(broken)?;
    let envelope = Envelope::parse(&envelope, network)?;
    let length = envelope.payload_length();
    let (mut payload, mut rest) = (Vec::with_capacity(length), reader.take(length as u64));
    while payload.len() < length {
        if rest.read_buf(&mut payload).await.map_err(broken)? == 0 {
            return Err(Hangup::Closed);
        }
    }
    Ok((envelope, payload.into()))
}

fn broken(error: io::Error) -> Hangup {
    if error.kind() == io::ErrorKind::UnexpectedEof { Hangup::Closed } else { Hangup::Broken(error.to_string()) }
}
