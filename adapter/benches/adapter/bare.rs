//! The yardstick: a loop that fetches data and hashes each byte once. It checks and keeps nothing.

use crate::support::{
    chain::{ENVELOPE_BYTES, frame},
    server::read_frame,
};
use bitcoin::{
    BlockHash, Network,
    constants::genesis_block,
    hashes::Hash,
    p2p::{
        Address, ServiceFlags,
        message::NetworkMessage,
        message_blockdata::{GetHeadersMessage, Inventory},
        message_network::VersionMessage,
    },
};
use std::{
    hint::black_box,
    io::{BufReader, Write},
    net::{SocketAddr, TcpStream},
};

pub struct Bare(BufReader<TcpStream>);

impl Bare {
    pub fn connect(peer: SocketAddr) -> Self {
        let stream = TcpStream::connect(peer).unwrap();
        stream.set_nodelay(true).unwrap();
        let mut bare = Self(BufReader::with_capacity(64 << 10, stream));
        let address = Address::new(&peer, ServiceFlags::NONE);
        let version = VersionMessage::new(ServiceFlags::NONE, 0, address.clone(), address, 1, "/bare/".into(), 0);
        bare.send(NetworkMessage::Version(version));
        bare.receive(b"verack\0");
        bare.send(NetworkMessage::Verack);
        bare
    }

    pub fn headers_up_to(&mut self, tip: BlockHash) {
        let mut last = genesis_block(Network::Regtest).block_hash();
        while last != tip {
            self.send(NetworkMessage::GetHeaders(GetHeadersMessage::new(vec![last], BlockHash::all_zeros())));
            for record in self.receive(b"headers\0")[ENVELOPE_BYTES..].rchunks_exact(81).rev() {
                last = black_box(BlockHash::hash(&record[..80]));
            }
        }
    }

    /// Asks for all at once, so that the peer never waits.
    pub fn blocks(&mut self, hashes: &[BlockHash]) {
        self.send(NetworkMessage::GetData(hashes.iter().copied().map(Inventory::WitnessBlock).collect()));
        for _ in hashes {
            black_box(BlockHash::hash(&self.receive(b"block\0")[ENVELOPE_BYTES..]));
        }
    }

    fn send(&mut self, message: NetworkMessage) {
        self.0.get_mut().write_all(&frame(Network::Regtest, message)).unwrap();
    }

    fn receive(&mut self, command: &[u8]) -> Vec<u8> {
        loop {
            let frame = read_frame(&mut self.0).unwrap();
            if frame[4..].starts_with(command) {
                return frame;
            }
        }
    }
}
