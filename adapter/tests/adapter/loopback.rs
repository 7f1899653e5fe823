//! The whole adapter, with its sockets, against scripted peers.

use crate::support::{
    chain::{Chain, frame, transaction},
    follower::Follower,
    node::{Conduct::*, Node},
    running::Running,
    server::{Server, converse, read_frame},
};
use bitcoin::{Network, consensus::serialize, p2p::message::NetworkMessage};
use mooring_adapter::{
    Adapter, Client, Config,
    internals::proto::{
        btc::{BtcServiceGetSuccessorsRequest, btc_service_client::BtcServiceClient},
        prometheus::MetricFamily,
        scrape::{ScrapeRequest, adapter_metrics_service_client::AdapterMetricsServiceClient},
    },
};
use prost::Message;
use serde_json::json;
use std::{
    fs,
    io::{self, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    os::unix::net::{UnixListener, UnixStream},
    path::Path,
    sync::Arc,
    thread,
};
use tempfile::TempDir;

pub fn scrape(socket: &Path) -> String {
    let (mut stream, mut text) = (UnixStream::connect(socket).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: adapter\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn one_honest_peer_among_every_kind_of_bad_one_is_enough() {
    let chain = Arc::new(Chain::regtest().grow(120));
    let conducts = [
        Silent,
        SilentAfterHandshake,
        Trickles,
        WrongMagic,
        WrongChecksum,
        AnnouncesHugeMessage,
        BadHeaders,
        UnconnectedHeaders,
        RefusesBlocks,
        StallsOnBlocks,
        MutatesBlocks,
        SwapsTransactions,
        AltersWitnesses,
        StripsWitnesses,
        Flaps,
    ];
    let honest = Node::new(Honest, Chain::regtest());
    let mut nodes = conducts.map(|conduct| Node::new(conduct, chain.clone())).to_vec();
    nodes.extend([Node::new(Forks, Chain::regtest()), honest.clone()]);
    let servers: Vec<_> = nodes.iter().map(Server::of).collect();
    let running =
        Running::with_nodes(Network::Regtest, &servers.iter().map(|server| server.address).collect::<Vec<_>>());

    let mut follower = Follower::new(Network::Regtest);
    running.wait_until("a spoilt block has come", || {
        assert!(running.ask(&follower).blocks.is_empty());
        nodes[10..14].iter().any(|node| node.record().blocks_served > 0)
    });
    *honest.chain.write().unwrap() = chain.clone();
    let served = running.follow(&mut follower, chain.tip());
    assert_eq!(served.len(), 120);
    assert!(served.iter().all(|(hash, bytes)| *bytes == chain.bytes(hash)));
}

#[test]
fn a_block_near_four_megabytes_reaches_a_client_with_grpcs_default_limits() {
    let chain = Chain::regtest().grow_with(1, &[transaction(0, 3_998_900)]).grow_headers(100);
    let server = Server::of(&Node::new(Honest, chain.clone()));
    let running = Running::with_nodes(Network::Regtest, &[server.address]);
    let follower = Follower::new(Network::Regtest);
    running.wait_until("it is served", || !running.ask(&follower).blocks.is_empty());
    let reply = running.ask(&follower);
    assert!(reply.blocks == [chain.bytes(&chain.hash(1))]);
    assert_eq!(reply.next, chain.headers[2..].iter().map(serialize).collect::<Vec<_>>());
}

#[test]
fn a_peer_that_pings_and_never_reads_is_dropped() {
    let node = Node::new(Honest, Chain::regtest());
    let server = Server::start(move |mut stream| {
        stream.write_all(&node.accept(0).answer(&read_frame(&mut &stream)?).unwrap().concat())?;
        let pings = frame(Network::Regtest, NetworkMessage::Ping(1)).repeat(1000);
        loop {
            stream.write_all(&pings)?;
        }
    });
    let config = json!({"network": "regtest", "nodes": [server.address], "request_timeout": 3600});
    Running::start(config).wait_for_problem("does not read what we send");
}

#[test]
fn peers_are_discovered_through_the_resolver_and_gossip() {
    let chain = Arc::new(Chain::regtest().grow(3));
    let far = Server::of(&Node::new(Honest, chain.clone()));
    let told = far.address;
    let near = Server::of(&Node::gossiping(Honest, Chain::regtest(), Some(Arc::new(move |_| vec![told]))));
    let seeded = near.address;
    let resolver = Arc::new(move |host: &str, port| {
        assert_eq!((host, port), ("seed.invalid", 18444));
        Ok(vec![seeded])
    });
    let config = json!({"network": "regtest", "dns_seeds": ["seed.invalid"], "address_limits": [1, 2]});
    Running::with_resolver(config, resolver).follow(&mut Follower::new(Network::Regtest), chain.tip());
}

/// A SOCKS5 proxy that expects `target`, and then plays the node itself.
fn proxy(target: Vec<u8>, node: Arc<Node>) -> Server {
    let expect = |stream: &mut TcpStream, expected: &[u8]| {
        let mut found = vec![0; expected.len()];
        stream.read_exact(&mut found).map(|()| assert_eq!(found, expected))
    };
    Server::start(move |mut stream| {
        expect(&mut stream, &[5, 1, 0])?;
        stream.write_all(&[5, 0])?;
        expect(&mut stream, &[&[5, 1, 0], &target[..]].concat())?;
        stream.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0])?;
        converse(stream, node.accept(0))
    })
}

#[test]
fn the_proxy_is_used_only_when_a_direct_connection_fails() {
    let chain = Arc::new(Chain::regtest().grow(3));
    // Bound and not listening: it refuses connections, and no one else can take the port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
    let closed = closed.local_addr().unwrap();
    let by_address = [&[1, 127, 0, 0, 1][..], &closed.port().to_be_bytes()].concat();
    let by_name = [&[3, 12][..], b"node.invalid", &18444u16.to_be_bytes()].concat();
    for (unreachable, target) in [(closed.to_string(), by_address), ("node.invalid".into(), by_name)] {
        let (direct, hidden) = (Server::of(&Node::new(Honest, Chain::regtest())), Node::new(Honest, chain.clone()));
        let proxy = proxy(target, hidden.clone());
        let running = Running::start(json!({
            "network": "regtest",
            "nodes": [direct.address, unreachable],
            "socks_proxy": format!("socks5://{}", proxy.address),
        }));
        running.follow(&mut Follower::new(Network::Regtest), chain.tip());
        running.wait_until("both are connected", || running.adapter.status().peers == 2);
        assert_eq!(hidden.record().connections, 1);
    }
}

#[tokio::test]
async fn bad_requests_are_answered_as_the_replica_expects_and_counted() {
    let folder = TempDir::new().unwrap();
    let metrics = folder.path().join("metrics.sock");
    let running = Running::start(json!({"network": "regtest", "metrics": metrics}));
    let mut service = BtcServiceClient::connect(format!("unix://{}", running.socket.display())).await.unwrap();
    let (hash, short) = (vec![0; 32], vec![0; 31]);
    for (anchor, processed, field) in [(&short, &hash, "anchor"), (&hash, &short, "processed_block_hashes")] {
        let (anchor, processed_block_hashes) = (anchor.clone().into(), vec![processed.clone().into()]);
        let status = service.get_successors(BtcServiceGetSuccessorsRequest { anchor, processed_block_hashes }).await;
        let status = status.unwrap_err();
        assert_eq!(status.code(), tonic::Code::Unknown);
        assert!(status.message().starts_with(field));
    }
    let sound = serialize(&transaction(1, 70));
    for bytes in [&[][..], &sound[..50], &[&sound[..], &[0]].concat(), &vec![1; 100_000], &sound] {
        running.client.send_transaction(bytes).unwrap();
    }

    let text = scrape(&metrics);
    for line in ["txn_ops_total{op=\"malformed\"} 4", "transactions_held 1", "tip_height 0", "not_syncing 1"] {
        assert!(text.lines().any(|found| found == line), "{line} is not in {text}");
    }
    let mut scraper = AdapterMetricsServiceClient::connect(format!("unix://{}", metrics.display())).await.unwrap();
    let encoded = scraper.scrape(ScrapeRequest {}).await.unwrap().into_inner().metrics;
    let families: Vec<_> = encoded.iter().map(|family| MetricFamily::decode(&family[..]).unwrap()).collect();
    let metric = |name| &families.iter().find(|family| family.name == name).unwrap().metric;
    assert_eq!(metric("transactions_held")[0].gauge.unwrap().value, 1.0);
    let calls = metric("request_duration").iter().map(|method| method.histogram.as_ref().unwrap().sample_count);
    assert_eq!(calls.collect::<Vec<_>>(), [2, 5]);
}

/// Pins the names and field numbers that the replica uses, which a test with our own client could not.
#[test]
fn the_grpc_encoding_is_the_replicas() {
    use mooring_adapter::internals::proto::btc::*;
    let (a, b) = (|| vec![0xaa].into(), || vec![0xbb].into());
    let expected = [0x0a, 1, 0xaa, 0x12, 1, 0xbb];
    assert_eq!(
        BtcServiceGetSuccessorsRequest { processed_block_hashes: vec![a()], anchor: b() }.encode_to_vec(),
        expected
    );
    assert_eq!(BtcServiceGetSuccessorsResponse { blocks: vec![a()], next: vec![b()] }.encode_to_vec(), expected);
    assert_eq!(BtcServiceSendTransactionRequest { transaction: a() }.encode_to_vec(), expected[..3]);
    assert_eq!(btc_service_server::SERVICE_NAME, "btc_service.v1.BtcService");
}

#[test]
fn dropping_it_closes_its_connections_and_a_client_outlives_a_restart() {
    let folder = TempDir::new().unwrap();
    let (socket, node) = (folder.path().join("adapter.sock"), TcpListener::bind("127.0.0.1:0").unwrap());
    let config = Config::new(Network::Regtest).with_node(node.local_addr().unwrap()).with_socket(&socket);
    let genesis = Chain::regtest().tip();

    let adapter = Adapter::start(config.clone()).unwrap();
    let client = Client::connect(&socket).unwrap();
    let (mut connection, _) = node.accept().unwrap();
    drop(adapter);
    io::copy(&mut connection, &mut io::sink()).unwrap();
    assert!(!socket.exists());
    assert!(client.get_successors(genesis, &[]).unwrap_err().to_string().contains("adapter.sock"));

    let _adapter = Adapter::start(config).unwrap();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_eq!(client.get_successors(genesis, &[]).unwrap(), Default::default()));
        }
    });
}

#[test]
fn it_replaces_a_dead_socket_but_not_a_live_one_or_a_file() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("adapter.sock");
    let start = || Adapter::start(Config::new(Network::Regtest).with_socket(&path));
    fs::write(&path, "precious").unwrap();
    assert!(start().unwrap_err().to_string().contains("is not a socket"));
    assert_eq!(fs::read(&path).unwrap(), b"precious");

    fs::remove_file(&path).unwrap();
    let listener = UnixListener::bind(&path).unwrap();
    assert!(start().unwrap_err().to_string().contains("another program is serving"));
    drop(listener);
    // A child that another test is spawning may hold the listener for a moment.
    assert!(crate::support::running::eventually(|| start().is_ok()));
}
