//! A scripted Bitcoin node, good or bad. It does no I/O, so the simulation and the loopback server both run it.

use super::chain::{Chain, ENVELOPE_BYTES, frame, mine, salted_root, solve};
use bitcoin::{
    BlockHash, Network, Transaction,
    block::Header,
    consensus::deserialize,
    hashes::Hash,
    p2p::{
        ServiceFlags,
        address::{AddrV2, AddrV2Message, Address},
        message::{NetworkMessage, RawNetworkMessage},
        message_blockdata::Inventory,
        message_network::VersionMessage,
    },
};
use bytes::Bytes;
use std::{
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex, MutexGuard, RwLock},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduct {
    Honest,
    /// Honest, but of protocol version 70015: no `addrv2`, no `wtxidrelay`.
    Old,
    /// Honest, but fetches a transaction only when it is announced a second time.
    IgnoresFirstInv,
    /// Honest, but ignores the first request for headers, as Bitcoin Core does while it starts.
    Starting,
    Pruned,
    Silent,
    SilentAfterHandshake,
    /// Sends everything after the handshake a byte at a time.
    Trickles,
    WrongMagic,
    WrongChecksum,
    AnnouncesHugeMessage,
    BadHeaders,
    UnconnectedHeaders,
    /// Answers each request with 2,000 more valid headers.
    EndlessHeaders,
    /// Announces 200 forks from its tip, and serves no block.
    Forks,
    /// Has the headers and answers pings, but serves no block.
    RefusesBlocks,
    /// Has the headers, and falls silent when asked for a block.
    StallsOnBlocks,
    /// Repeats the last transaction, which keeps the merkle root.
    MutatesBlocks,
    SwapsTransactions,
    AltersWitnesses,
    StripsWitnesses,
    /// Hangs up when asked for a block.
    Flaps,
}

/// What a node has seen, over all its connections.
#[derive(Default)]
pub struct Record {
    pub connections: usize,
    pub address_requests: usize,
    pub header_requests: usize,
    pub blocks_served: usize,
    pub announcements: Vec<Inventory>,
    pub transactions: Vec<Transaction>,
}

pub type Gossip = Arc<dyn Fn(&mut fastrand::Rng) -> Vec<SocketAddr> + Send + Sync>;

pub struct Node {
    pub conduct: Conduct,
    pub chain: RwLock<Arc<Chain>>,
    gossip: Option<Gossip>,
    record: Mutex<Record>,
}

impl Node {
    pub fn new(conduct: Conduct, chain: impl Into<Arc<Chain>>) -> Arc<Self> {
        Self::gossiping(conduct, chain, None)
    }

    pub fn gossiping(conduct: Conduct, chain: impl Into<Arc<Chain>>, gossip: Option<Gossip>) -> Arc<Self> {
        Arc::new(Self { conduct, chain: RwLock::new(chain.into()), gossip, record: Mutex::default() })
    }

    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }

    pub fn accept(self: &Arc<Self>, seed: u64) -> Session {
        self.record().connections += 1;
        let rng = fastrand::Rng::with_seed(seed);
        Session { node: self.clone(), rng, wants_addrv2: false, stalled: false, endless_tip: None, greeted: false }
    }
}

pub struct Session {
    node: Arc<Node>,
    rng: fastrand::Rng,
    wants_addrv2: bool,
    stalled: bool,
    endless_tip: Option<Header>,
    greeted: bool,
}

impl Session {
    /// Whether what it has just answered is to be sent a byte at a time.
    pub fn trickles(&self) -> bool {
        self.greeted && self.node.conduct == Conduct::Trickles
    }

    /// The frames that answer one frame from the adapter, or `None` to hang up.
    pub fn answer(&mut self, bytes: &[u8]) -> Option<Vec<Bytes>> {
        let (conduct, chain) = (self.node.conduct, self.node.chain.read().unwrap().clone());
        let message: RawNetworkMessage = deserialize(bytes).expect("the adapter sends well-formed messages");
        if *message.magic() != chain.network.magic() {
            return None;
        }
        if conduct == Conduct::Silent || self.stalled {
            return Some(Vec::new());
        }
        let replies = match message.into_payload() {
            NetworkMessage::Version(_) => self.greeting(&chain),
            NetworkMessage::SendAddrV2 => {
                self.wants_addrv2 = true;
                Vec::new()
            }
            NetworkMessage::Verack => {
                (self.greeted, self.stalled) = (true, conduct == Conduct::SilentAfterHandshake);
                Vec::new()
            }
            NetworkMessage::Ping(nonce) => vec![NetworkMessage::Pong(nonce)],
            NetworkMessage::GetAddr => vec![self.addresses()],
            NetworkMessage::GetHeaders(request) => self.headers(&request.locator_hashes, &chain),
            NetworkMessage::GetData(_) if conduct == Conduct::Flaps => return None,
            NetworkMessage::GetData(items) => {
                self.stalled = conduct == Conduct::StallsOnBlocks;
                return Some(items.iter().filter_map(|item| self.block(item, &chain)).collect());
            }
            NetworkMessage::Inv(items) => self.fetch(items),
            NetworkMessage::Tx(transaction) => {
                self.node.record().transactions.push(transaction);
                Vec::new()
            }
            _ => Vec::new(),
        };
        Some(replies.into_iter().map(|reply| self.garble(frame(chain.network, reply))).collect())
    }

    fn greeting(&self, chain: &Chain) -> Vec<NetworkMessage> {
        let services = match self.node.conduct {
            Conduct::Pruned => ServiceFlags::NETWORK_LIMITED | ServiceFlags::WITNESS,
            _ => full_node(),
        };
        let nobody = Address::new(&SocketAddr::from(([0; 4], 0)), ServiceFlags::NONE);
        let agent = "/scripted\nERROR forged line/".into();
        let version = VersionMessage::new(services, 0, nobody.clone(), nobody, 1, agent, chain.height() as i32);
        if self.node.conduct == Conduct::Old {
            return vec![NetworkMessage::Version(VersionMessage { version: 70015, ..version }), NetworkMessage::Verack];
        }
        let version = NetworkMessage::Version(VersionMessage { version: 70016, ..version });
        vec![version, NetworkMessage::WtxidRelay, NetworkMessage::Verack]
    }

    fn addresses(&mut self) -> NetworkMessage {
        self.node.record().address_requests += 1;
        let addresses = self.node.gossip.iter().flat_map(|gossip| gossip(&mut self.rng));
        if !self.wants_addrv2 {
            return NetworkMessage::Addr(addresses.map(|address| (0, Address::new(&address, full_node()))).collect());
        }
        let entry = |address: SocketAddr| {
            let addr = match address.ip() {
                IpAddr::V4(ip) => AddrV2::Ipv4(ip),
                IpAddr::V6(ip) => AddrV2::Ipv6(ip),
            };
            AddrV2Message { time: 0, services: full_node(), addr, port: address.port() }
        };
        NetworkMessage::AddrV2(addresses.map(entry).collect())
    }

    fn headers(&mut self, locator: &[BlockHash], chain: &Chain) -> Vec<NetworkMessage> {
        assert!(locator.len() <= 101, "Bitcoin Core hangs up on a locator of {}", locator.len());
        self.node.record().header_requests += 1;
        let start = 1 + locator.iter().find_map(|hash| chain.height_of(hash)).unwrap_or(0);
        let headers = chain.headers[start..].iter().take(2000).copied().collect();
        let tip = chain.headers[chain.height()];
        let batches = match self.node.conduct {
            Conduct::Starting if self.node.record().header_requests == 1 => Vec::new(),
            Conduct::BadHeaders => vec![vec![solve(Header { time: 1, ..mine(&chain.headers[0], salted_root(9)) })]],
            Conduct::UnconnectedHeaders => {
                let orphan = || solve(Header { prev_blockhash: BlockHash::from_byte_array([7; 32]), ..tip });
                vec![vec![orphan()]; 40]
            }
            Conduct::EndlessHeaders => {
                let last = self.endless_tip.get_or_insert(chain.headers[0]);
                let next = |_| {
                    *last = mine(last, salted_root(u32::MAX));
                    *last
                };
                vec![(0..2000).map(next).collect()]
            }
            Conduct::Forks => {
                let forks = (1..=200).map(|salt| mine(&tip, salted_root(salt)));
                [headers].into_iter().chain(forks.map(|fork| vec![fork, mine(&fork, salted_root(0))])).collect()
            }
            _ => vec![headers],
        };
        batches.into_iter().map(NetworkMessage::Headers).collect()
    }

    fn block(&self, item: &Inventory, chain: &Chain) -> Option<Bytes> {
        let Inventory::WitnessBlock(hash) = item else { panic!("the adapter asked for {item:?}") };
        let sound = chain.frame(hash)?;
        let spoil = |change: fn(&mut Vec<Transaction>)| {
            let mut block = chain.block(hash);
            change(&mut block.txdata);
            frame(chain.network, NetworkMessage::Block(block))
        };
        let served = match self.node.conduct {
            Conduct::Forks | Conduct::RefusesBlocks | Conduct::StallsOnBlocks => return None,
            Conduct::MutatesBlocks => spoil(|all| all.push(all[2].clone())),
            Conduct::SwapsTransactions => spoil(|all| all.swap(1, 2)),
            Conduct::AltersWitnesses => spoil(|all| all[1].input[0].witness.push([1])),
            Conduct::StripsWitnesses => spoil(|all| all.iter_mut().for_each(|tx| tx.input[0].witness.clear())),
            _ => sound,
        };
        self.node.record().blocks_served += 1;
        Some(served)
    }

    fn fetch(&self, items: Vec<Inventory>) -> Vec<NetworkMessage> {
        let mut record = self.node.record();
        let ignores = self.node.conduct == Conduct::IgnoresFirstInv;
        let wanted = items.iter().filter(|item| !ignores || record.announcements.contains(item)).copied().collect();
        record.announcements.extend(items);
        vec![NetworkMessage::GetData(wanted)]
    }

    fn garble(&self, frame: Bytes) -> Bytes {
        let (range, bytes) = match self.node.conduct {
            Conduct::WrongMagic => (0..4, Network::Signet.magic().to_bytes()),
            Conduct::AnnouncesHugeMessage if self.greeted => (16..20, u32::MAX.to_le_bytes()),
            Conduct::WrongChecksum if self.greeted => (20..ENVELOPE_BYTES, [0; 4]),
            _ => return frame,
        };
        let mut frame = Vec::from(frame);
        frame[range].copy_from_slice(&bytes);
        frame.into()
    }
}

fn full_node() -> ServiceFlags {
    ServiceFlags::NETWORK | ServiceFlags::NETWORK_LIMITED | ServiceFlags::WITNESS
}
