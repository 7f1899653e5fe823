//! Runs a scripted node on a loopback port.

use super::{
    chain::ENVELOPE_BYTES,
    node::{Node, Session},
};
use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

/// Accepts connections until it is dropped. Each ends when the adapter closes it.
pub struct Server {
    pub address: SocketAddr,
    closed: Arc<AtomicBool>,
}

impl Server {
    pub fn of(node: &Arc<Node>) -> Self {
        let node = node.clone();
        Self::start(move |stream| converse(stream, node.accept(0)))
    }

    pub fn start(handle: impl Fn(TcpStream) -> io::Result<()> + Clone + Send + 'static) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let server = Self { address: listener.local_addr().unwrap(), closed: Arc::default() };
        let closed = server.closed.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !closed.load(Ordering::SeqCst)) {
                let handle = handle.clone();
                thread::spawn(move || handle(stream));
            }
        });
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::SeqCst);
        TcpStream::connect(self.address).ok();
    }
}

pub fn converse(mut stream: TcpStream, mut session: Session) -> io::Result<()> {
    stream.set_nodelay(true)?;
    while let Some(frames) = session.answer(&read_frame(&mut stream)?) {
        for frame in frames {
            if !session.trickles() {
                stream.write_all(&frame)?;
                continue;
            }
            for byte in frame {
                stream.write_all(&[byte])?;
                thread::sleep(Duration::from_millis(100));
            }
        }
    }
    Ok(())
}

pub fn read_frame(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut frame = vec![0; ENVELOPE_BYTES];
    stream.read_exact(&mut frame)?;
    let length = u32::from_le_bytes(frame[16..20].try_into().unwrap());
    frame.reserve_exact(length as usize);
    if stream.take(length.into()).read_to_end(&mut frame)? < length as usize {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(frame)
}
