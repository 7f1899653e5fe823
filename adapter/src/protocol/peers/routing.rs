//! What an IP address says about who is behind it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// From IANA's special-purpose registry, with multicast and the reserved space.
const NOT_PUBLIC_V4: [(Ipv4Addr, u32); 14] = [
    (Ipv4Addr::new(0, 0, 0, 0), 8),
    (Ipv4Addr::new(10, 0, 0, 0), 8),
    (Ipv4Addr::new(100, 64, 0, 0), 10),
    (Ipv4Addr::new(127, 0, 0, 0), 8),
    (Ipv4Addr::new(169, 254, 0, 0), 16),
    (Ipv4Addr::new(172, 16, 0, 0), 12),
    (Ipv4Addr::new(192, 0, 0, 0), 24),
    (Ipv4Addr::new(192, 0, 2, 0), 24),
    (Ipv4Addr::new(192, 88, 99, 0), 24),
    (Ipv4Addr::new(192, 168, 0, 0), 16),
    (Ipv4Addr::new(198, 18, 0, 0), 15),
    (Ipv4Addr::new(198, 51, 100, 0), 24),
    (Ipv4Addr::new(203, 0, 113, 0), 24),
    (Ipv4Addr::new(224, 0, 0, 0), 3),
];
const GLOBAL_UNICAST_V6: (Ipv6Addr, u32) = (Ipv6Addr::new(0x2000, 0, 0, 0, 0, 0, 0, 0), 3);
/// Protocol assignments, documentation, and 6to4. Teredo and 6to4 can wrap a private IPv4 address.
const NOT_PUBLIC_V6: [(Ipv6Addr, u32); 4] = [
    (Ipv6Addr::new(0x2001, 0, 0, 0, 0, 0, 0, 0), 23),
    (Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0), 32),
    (Ipv6Addr::new(0x2002, 0, 0, 0, 0, 0, 0, 0), 16),
    (Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 0), 20),
];
/// Lower ports belong to other services, which gossip could have us pester.
const MIN_PUBLIC_PORT: u16 = 1024;

/// Whether a node on the open internet could have this address.
pub fn is_public(address: SocketAddr) -> bool {
    address.port() >= MIN_PUBLIC_PORT
        && match address.ip().to_canonical() {
            IpAddr::V4(ip) => {
                !NOT_PUBLIC_V4.iter().any(|&(net, bits)| (ip.to_bits() ^ net.to_bits()) >> (32 - bits) == 0)
            }
            IpAddr::V6(ip) => {
                let within = |&(net, bits): &(Ipv6Addr, u32)| (ip.to_bits() ^ net.to_bits()) >> (128 - bits) == 0;
                within(&GLOBAL_UNICAST_V6) && !NOT_PUBLIC_V6.iter().any(within)
            }
        }
}

/// Stands for one machine: an IPv4 address or an IPv6 /64, on any port. Private addresses, which only regtest takes,
/// stand for themselves.
pub fn host(address: SocketAddr) -> SocketAddr {
    prefix(address, 32, 64)
}

/// Stands for what one operator may well control: an IPv4 /16 or an IPv6 /32.
pub fn neighbourhood(address: SocketAddr) -> SocketAddr {
    prefix(address, 16, 32)
}

fn prefix(address: SocketAddr, v4_bits: u32, v6_bits: u32) -> SocketAddr {
    match address.ip() {
        _ if !is_public(address) => address,
        IpAddr::V4(ip) => (Ipv4Addr::from_bits(ip.to_bits() & u32::MAX << (32 - v4_bits)), 0).into(),
        IpAddr::V6(ip) => (Ipv6Addr::from_bits(ip.to_bits() & u128::MAX << (128 - v6_bits)), 0).into(),
    }
}
