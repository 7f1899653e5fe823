//! The sockets that we serve on: our own, or systemd's.

use super::StartError;
use crate::{Config, config::MetricsAddress};
use listenfd::ListenFd;
use std::{
    fs, io,
    net::TcpListener,
    os::unix::{
        fs::FileTypeExt,
        net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
};

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// All are non-blocking.
pub struct Listeners {
    pub replica: UnixListener,
    pub metrics: Vec<Listener>,
    pub files: Vec<SocketFile>,
}

/// A socket's name in the file system, removed when dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        // The next start removes one that is left behind.
        fs::remove_file(&self.0).ok();
    }
}

impl Listeners {
    pub fn open(config: &Config) -> Result<Self, StartError> {
        let mut listeners = match &config.socket {
            Some(path) => {
                let (replica, file) = bind(path).map_err(failed("incoming_source", format!("{path:?}")))?;
                Self { replica, metrics: Vec::new(), files: vec![file] }
            }
            None => Self::from_systemd()
                .map_err(failed("incoming_source", "the sockets from systemd".into()))?
                .ok_or(StartError::NoSystemdSocket)?,
        };
        match &config.metrics {
            Some(MetricsAddress::Tcp(address)) => {
                let bound = TcpListener::bind(address).and_then(|tcp| tcp.set_nonblocking(true).map(|()| tcp));
                listeners.metrics.push(Listener::Tcp(bound.map_err(failed("metrics", address.to_string()))?));
            }
            Some(MetricsAddress::Unix(path)) => {
                let (listener, file) = bind(path).map_err(failed("metrics", format!("{path:?}")))?;
                listeners.metrics.push(Listener::Unix(listener));
                listeners.files.push(file);
            }
            None => {}
        }
        Ok(listeners)
    }

    /// The first socket is the replica's. A second is for metrics.
    fn from_systemd() -> io::Result<Option<Self>> {
        let mut passed = ListenFd::from_env();
        let Some(replica) = passed.take_unix_listener(0)? else { return Ok(None) };
        replica.set_nonblocking(true)?;
        let metrics = match passed.take_tcp_listener(1) {
            Ok(tcp) => tcp.map(|tcp| tcp.set_nonblocking(true).map(|()| Listener::Tcp(tcp))),
            Err(_) => {
                passed.take_unix_listener(1)?.map(|unix| unix.set_nonblocking(true).map(|()| Listener::Unix(unix)))
            }
        };
        Ok(Some(Self { replica, metrics: metrics.transpose()?.into_iter().collect(), files: Vec::new() }))
    }
}

fn failed(field: &'static str, address: String) -> impl FnOnce(io::Error) -> StartError {
    move |cause| StartError::Listen { field, address, cause }
}

/// Replaces a socket that a killed adapter left behind, and nothing else.
fn bind(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    if let Ok(existing) = fs::symlink_metadata(path) {
        if !existing.file_type().is_socket() {
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, "it exists and is not a socket"));
        }
        match UnixStream::connect(path) {
            Ok(_) => return Err(io::Error::new(io::ErrorKind::AddrInUse, "another program is serving there")),
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) => return Err(error),
        }
    }
    let listener = UnixListener::bind(path)?;
    let file = SocketFile(std::path::absolute(path)?);
    listener.set_nonblocking(true)?;
    Ok((listener, file))
}
