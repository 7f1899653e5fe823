use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

/// Something to dial or look up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    /// Needs no look-up.
    Address(SocketAddr),
    /// A name and a port.
    Host(String, u16),
}

impl Endpoint {
    /// Reads `host`, `host:port`, or either with an IP address. Looks nothing up.
    pub(super) fn parse(text: &str, default_port: Option<u16>) -> Result<Self, String> {
        let text = text.trim();
        if text.contains("://") {
            return Err(format!("{text:?} is a URL; write host:port"));
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if parse_ip(text).is_none() => {
                let port = port.parse().ok().filter(|&port| port != 0);
                (host, port.ok_or_else(|| format!("the port of {text:?} is not a number from 1 to 65535"))?)
            }
            _ => (text, default_port.ok_or_else(|| format!("{text:?} has no port"))?),
        };
        match parse_ip(host) {
            Some(ip) => Ok(Self::Address(SocketAddr::new(ip.to_canonical(), port))),
            None if is_host_name(host) => Ok(Self::Host(host.to_ascii_lowercase(), port)),
            None => Err(format!("{host:?} is neither an IP address nor a host name")),
        }
    }

    pub(crate) fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Address(address) => Some(*address),
            Self::Host(..) => None,
        }
    }
}

fn parse_ip(text: &str) -> Option<IpAddr> {
    text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text).parse().ok()
}

fn is_host_name(text: &str) -> bool {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len()) && label.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-' || c == b'_')
    };
    // A name that ends in a number is a mistyped address, such as 127.0.1.
    let ends_in_number = name.rsplit('.').next().is_some_and(|label| label.bytes().all(|c| c.is_ascii_digit()));
    name.len() <= 253 && name.split('.').all(is_label) && !ends_in_number
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self::Address(address)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Host(host, port) => write!(f, "{host}:{port}"),
        }
    }
}
