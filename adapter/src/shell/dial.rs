//! Looking names up and opening connections.

use crate::{Config, config::Endpoint};
use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::Arc,
    time::Duration,
};
use tokio::{net::TcpStream, task};
use tokio_socks::{TargetAddr, tcp::Socks5Stream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const PROXY_TIMEOUT: Duration = Duration::from_secs(10);

/// Finds the addresses of a host and port. It may block.
pub type Resolver = Arc<dyn Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync>;

pub fn system_resolver(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok((host, port).to_socket_addrs()?.collect())
}

pub struct Dialler {
    resolver: Resolver,
    proxy: Option<Endpoint>,
    ipv6_only: bool,
}

impl Dialler {
    pub fn new(config: &Config, resolver: Resolver) -> Self {
        Self { resolver, proxy: config.socks_proxy.clone(), ipv6_only: config.ipv6_only }
    }

    pub async fn resolve(&self, endpoint: &Endpoint) -> io::Result<Vec<SocketAddr>> {
        match endpoint.clone() {
            Endpoint::Address(address) => Ok(vec![address]),
            Endpoint::Host(host, port) => {
                let resolver = self.resolver.clone();
                task::spawn_blocking(move || resolver(&host, port)).await?
            }
        }
    }

    /// Connects directly, and through the proxy if that fails: on an IC node the proxy is the way to IPv4.
    pub async fn connect(&self, endpoint: &Endpoint) -> io::Result<TcpStream> {
        let stream = match (within(CONNECT_TIMEOUT, self.direct(endpoint)).await, &self.proxy) {
            (Err(direct), Some(proxy)) => within(PROXY_TIMEOUT, self.through(proxy, endpoint))
                .await
                .map_err(|error| io::Error::other(format!("{direct}; through the proxy {proxy}: {error}")))?,
            (result, _) => result?,
        };
        stream.set_nodelay(true)?;
        Ok(stream)
    }

    async fn direct(&self, endpoint: &Endpoint) -> io::Result<TcpStream> {
        let mut addresses = self.resolve(endpoint).await?;
        addresses.retain(|address| address.is_ipv6() || !self.ipv6_only);
        if addresses.is_empty() {
            return Err(io::Error::other(if self.ipv6_only { "it has no IPv6 address" } else { "it has no address" }));
        }
        TcpStream::connect(&addresses[..]).await
    }

    async fn through(&self, proxy: &Endpoint, endpoint: &Endpoint) -> io::Result<TcpStream> {
        let target = match endpoint {
            Endpoint::Address(address) => TargetAddr::Ip(*address),
            Endpoint::Host(host, port) => TargetAddr::Domain(host.into(), *port),
        };
        let stream = TcpStream::connect(&self.resolve(proxy).await?[..]).await?;
        Socks5Stream::connect_with_socket(stream, target).await.map(Socks5Stream::into_inner).map_err(io::Error::other)
    }
}

async fn within<T>(limit: Duration, attempt: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(limit, attempt).await.map_err(|_| io::Error::other(format!("no answer in {limit:?}")))?
}
