//! The messages that the adapter acts on.

use super::WireError;
use bitcoin::{
    BlockHash, VarInt,
    block::Header,
    consensus::{Decodable, encode::Error},
    io,
    p2p::{
        ServiceFlags,
        address::{AddrV2Message, Address},
        message::NetworkMessage,
        message_blockdata::Inventory,
        message_network::VersionMessage,
    },
};
use bytes::Bytes;
use mooring_chain::{
    HashedHeader, Height, Timestamp,
    block::{self, Block, BlockError, Witnesses},
};
use std::net::{Ipv4Addr, SocketAddr};

/// A `headers` message this long means that more may follow.
pub const MAX_HEADERS: usize = 2000;
const MAX_ADDRESSES: usize = 1000;
const MAX_INVENTORY: usize = 50_000;
/// The first with `wtxidrelay` (BIP339).
const PROTOCOL_VERSION: u32 = 70016;

#[derive(Clone, Debug)]
pub enum Message {
    Version(Version),
    Verack,
    WtxidRelay,
    Ping(u64),
    Pong(u64),
    /// From `addr` or `addrv2`, without Tor, I2P and CJDNS.
    Addresses(Vec<(SocketAddr, ServiceFlags)>),
    Inv(Vec<Inventory>),
    GetData(Vec<Inventory>),
    NotFound(Vec<Inventory>),
    Headers(Vec<HashedHeader>),
    Block(CheckedBlock),
    Other,
}

#[derive(Clone, Debug)]
pub struct Version {
    pub protocol: u32,
    pub services: ServiceFlags,
    pub height: Height,
    pub user_agent: String,
}

/// A block whose transactions, and witnesses if it has any, are those that its header commits to.
#[derive(Clone, Debug)]
pub struct CheckedBlock {
    pub hash: BlockHash,
    pub bytes: Bytes,
    /// It has a commitment and no witnesses, which only a block from before SegWit may.
    pub stripped: bool,
}

pub(super) fn max_length(command: &str) -> usize {
    match command {
        "version" => 1024,
        "verack" | "wtxidrelay" | "ping" | "pong" => 8,
        "addr" => 3 + MAX_ADDRESSES * 30,
        "addrv2" => 3 + MAX_ADDRESSES * 531,
        "headers" => 3 + MAX_HEADERS * 81,
        "inv" | "getdata" | "notfound" => 3 + MAX_INVENTORY * 36,
        _ => block::MAX_WEIGHT,
    }
}

impl Message {
    pub(super) fn decode(command: &str, payload: Bytes, pause: fn()) -> Result<Self, WireError> {
        if command == "block" {
            return Ok(Self::Block(CheckedBlock::new(payload, pause)?));
        }
        Self::decode_small(command, &mut &payload[..]).map_err(|error| {
            let cause = if matches!(error, Error::Io(_)) { "it ends too early".into() } else { error.to_string() };
            WireError::Malformed { command: command.into(), cause }
        })
    }

    /// Bytes left over are ignored, as in Bitcoin Core: that is how messages gain fields.
    fn decode_small(command: &str, bytes: &mut &[u8]) -> Result<Self, Error> {
        Ok(match command {
            "version" => Self::Version(read_version(bytes)?),
            "verack" => Self::Verack,
            "wtxidrelay" => Self::WtxidRelay,
            "ping" => Self::Ping(read(bytes)?),
            "pong" => Self::Pong(read(bytes)?),
            "addr" => Self::Addresses(list(bytes, MAX_ADDRESSES, read_address)?.into_iter().flatten().collect()),
            "addrv2" => Self::Addresses(list(bytes, MAX_ADDRESSES, read_address_v2)?.into_iter().flatten().collect()),
            "inv" => Self::Inv(list(bytes, MAX_INVENTORY, read)?),
            "getdata" => Self::GetData(list(bytes, MAX_INVENTORY, read)?),
            "notfound" => Self::NotFound(list(bytes, MAX_INVENTORY, read)?),
            "headers" => Self::Headers(HashedHeader::decode_all(&list(bytes, MAX_HEADERS, read_header)?)),
            _ => Self::Other,
        })
    }
}

impl CheckedBlock {
    fn new(bytes: Bytes, pause: fn()) -> Result<Self, BlockError> {
        let block = Block::parse(&bytes)?;
        let stripped = match block.check_with_pauses(Witnesses::Required, pause) {
            Ok(_) => false,
            Err(BlockError::MissingWitnesses) => block.check_with_pauses(Witnesses::Optional, pause).map(|_| true)?,
            Err(error) => return Err(error),
        };
        let hash = block.header().block_hash();
        Ok(Self { hash, bytes, stripped })
    }
}

/// Our greeting. It offers no services, asks for no transactions, and reveals no address.
pub fn version(height: Height, now: Timestamp) -> NetworkMessage {
    let nobody = Address::new(&(Ipv4Addr::UNSPECIFIED, 0).into(), ServiceFlags::NONE);
    NetworkMessage::Version(VersionMessage {
        version: PROTOCOL_VERSION,
        services: ServiceFlags::NONE,
        timestamp: now.to_secs() as i64,
        receiver: nobody.clone(),
        sender: nobody,
        // The nonce only tells a listening node that it has dialled itself, and we never listen. Line ends in its
        // place make an HTTP server answer at once, which is how an RPC port is recognised.
        nonce: u64::from_le_bytes(*b"\r\n\r\n\r\n\r\n"),
        user_agent: concat!("/mooring-adapter:", env!("CARGO_PKG_VERSION"), "/").into(),
        start_height: height.to_u32() as i32,
        relay: false,
    })
}

fn read<T: Decodable>(bytes: &mut &[u8]) -> Result<T, Error> {
    T::consensus_decode_from_finite_reader(bytes)
}

fn list<'a, T>(
    bytes: &mut &'a [u8],
    limit: usize,
    item: impl Fn(&mut &'a [u8]) -> Result<T, Error>,
) -> Result<Vec<T>, Error> {
    let VarInt(count) = read(bytes)?;
    if count > limit.min(bytes.len()) as u64 {
        return Err(Error::ParseFailed("too many entries"));
    }
    let mut items = Vec::with_capacity(count as usize);
    for _ in 0..count {
        items.push(item(bytes)?);
    }
    Ok(items)
}

/// Unlike `VersionMessage`, this takes a greeting without the optional relay flag, and any bytes as its user agent.
fn read_version(bytes: &mut &[u8]) -> Result<Version, Error> {
    let (protocol, services) = (read(bytes)?, read(bytes)?);
    let _time_addresses_and_nonce: (u64, Address, Address, u64) = read(bytes)?;
    let user_agent = String::from_utf8_lossy(&list(bytes, 256, read)?).into_owned();
    let height = Height::new(read::<i32>(bytes)?.max(0) as u32);
    Ok(Version { protocol, services, height, user_agent })
}

fn read_address(bytes: &mut &[u8]) -> Result<Option<(SocketAddr, ServiceFlags)>, Error> {
    let (_last_seen, address): (u32, Address) = read(bytes)?;
    Ok(address.socket_addr().ok().map(|socket| (socket, address.services)))
}

fn read_address_v2(bytes: &mut &[u8]) -> Result<Option<(SocketAddr, ServiceFlags)>, Error> {
    let address: AddrV2Message = read(bytes)?;
    Ok(address.socket_addr().ok().map(|socket| (socket, address.services)))
}

fn read_header<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8; Header::SIZE], Error> {
    let header = bytes.split_off(..Header::SIZE).and_then(<[u8]>::first_chunk);
    let header = header.ok_or_else(|| io::Error::from(io::ErrorKind::UnexpectedEof))?;
    let VarInt(_transactions) = read(bytes)?;
    Ok(header)
}
