//! A TCP connection that can be cut.

use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

/// Forwards from a loopback port to the node, for one adapter.
pub(super) struct Cable {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    is_cut: bool,
    is_dropped: bool,
    /// The adapter's end of the current connection. It makes only one at a time.
    open: Option<TcpStream>,
}

impl Cable {
    pub(super) fn to(node: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let cable = Self { address: listener.local_addr()?, state: Arc::default() };
        let state = cable.state.clone();
        thread::Builder::new().name("cable".into()).spawn(move || {
            for near in listener.incoming().flatten() {
                let mut state = lock(&state);
                if state.is_dropped {
                    break;
                }
                // With the node down, the adapter sees its connection close, and tries again.
                if !state.is_cut && join(&near, node).is_ok() {
                    state.open = Some(near);
                }
            }
        })?;
        Ok(cable)
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn is_cut(&self) -> bool {
        lock(&self.state).is_cut
    }

    pub(super) fn set_cut(&self, is_cut: bool) {
        let mut state = lock(&self.state);
        state.is_cut = is_cut;
        if let Some(open) = state.open.take_if(|_| is_cut) {
            let _ = open.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.set_cut(true);
        lock(&self.state).is_dropped = true;
        // Wakes the listening thread, so that it ends.
        let _ = TcpStream::connect(self.address);
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

fn join(near: &TcpStream, node: SocketAddr) -> io::Result<()> {
    let far = TcpStream::connect(node)?;
    for (from, to) in [(near, &far), (&far, near)] {
        to.set_nodelay(true)?;
        let (mut from, mut to) = (from.try_clone()?, to.try_clone()?);
        thread::Builder::new().name("cable".into()).spawn(move || {
            let _ = io::copy(&mut from, &mut to);
            let _ = to.shutdown(Shutdown::Both);
        })?;
    }
    Ok(())
}
