//! Sends a large reply in few system calls.
//!
//! HTTP/2 flushes after each frame of 16 KiB, and waking the client for each costs more than its bytes do.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf},
    net::UnixStream,
};
use tonic::transport::server::Connected;

const BATCH_BYTES: usize = 128 << 10;
const FULL_FRAME_BYTES: usize = 16 << 10;

pub struct Batching {
    stream: BufWriter<UnixStream>,
    /// Since the last flush was asked for.
    written: usize,
}

impl Batching {
    pub fn new(stream: UnixStream) -> Self {
        Self { stream: BufWriter::with_capacity(BATCH_BYTES, stream), written: 0 }
    }
}

impl AsyncWrite for Batching {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes).map_ok(|count| {
            self.written += count;
            count
        })
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.written) < FULL_FRAME_BYTES {
            return Pin::new(&mut self.stream).poll_flush(context);
        }
        // More is likely to follow. If not, the connection flushes again when this has it polled.
        context.waker().wake_by_ref();
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl AsyncRead for Batching {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl Connected for Batching {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::future::poll_fn;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    /// As when the client's window closes behind a full frame: nothing but the wake-up has the connection polled.
    #[tokio::test]
    async fn a_full_frame_that_nothing_follows_is_sent() {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        let mut stream = Batching::new(ours);
        tokio::spawn(async move {
            stream.write_all(&[7; FULL_FRAME_BYTES]).await.unwrap();
            poll_fn(|context| {
                _ = Pin::new(&mut stream).poll_flush(context);
                Poll::<()>::Pending
            })
            .await;
        });
        let mut frame = [0; FULL_FRAME_BYTES];
        let patience = std::time::Duration::from_secs(60);
        tokio::time::timeout(patience, theirs.read_exact(&mut frame)).await.unwrap().unwrap();
        assert_eq!(frame, [7; FULL_FRAME_BYTES]);
    }
}
