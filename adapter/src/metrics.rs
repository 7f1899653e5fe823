//! Prometheus metrics.

use crate::Status;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry, core::Collector,
    proto::MetricFamily,
};

const DURATION_BUCKETS: [f64; 8] = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05];
const VALID: &str = "metric names and labels are constants, valid and distinct";

/// The counters of one adapter. Clones count together.
#[derive(Clone)]
pub struct Metrics {
    registry: Registry,
    pub(crate) request_duration: HistogramVec,
    pub(crate) transactions: IntCounterVec,
    pub(crate) hangups: IntCounterVec,
    pub(crate) blocks_received: IntCounter,
    pub(crate) blocks_served: IntCounter,
    pub(crate) cache_errors: IntCounter,
}

impl Default for Metrics {
    fn default() -> Self {
        fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: prometheus::Result<C>) -> C {
            let collector = collector.expect(VALID);
            registry.register(Box::new(collector.clone())).expect(VALID);
            collector
        }
        let registry = Registry::new();
        let counter = |name, help| register(&registry, IntCounter::new(name, help));
        let counters = |name, help, label| register(&registry, IntCounterVec::new(Opts::new(name, help), &[label]));
        let durations = HistogramOpts::new("request_duration", "Seconds to compute a reply, by gRPC method.")
            .buckets(DURATION_BUCKETS.into());
        Self {
            request_duration: register(&registry, HistogramVec::new(durations, &["type"])),
            transactions: counters("txn_ops_total", "Transactions, by what happened to them.", "op"),
            hangups: counters("disconnects_total", "Connections that failed or ended, by kind of reason.", "reason"),
            blocks_received: counter("blocks_received_total", "Blocks downloaded and checked."),
            blocks_served: counter("blocks_served_total", "Blocks put in replies."),
            cache_errors: counter("header_cache_errors_total", "Failed writes to the header cache."),
            registry,
        }
    }
}

impl Metrics {
    /// The counters, and `status` as gauges.
    pub(crate) fn gather(&self, status: &Status) -> Vec<MetricFamily> {
        let gauges = [
            ("tip_height", "Height of the header with most work.", status.tip_height.to_u32() as usize),
            ("headers", "Headers held, on all forks.", status.headers),
            ("available_connections", "Peers past the handshake.", status.peers),
            ("known_peer_addresses", "Entries in the address book.", status.addresses),
            ("block_cache_bytes", "Bytes of blocks held.", status.cached_block_bytes),
            ("transactions_held", "Transactions held for peers to fetch.", status.transactions),
            ("idle", "1 while the adapter sleeps for lack of requests.", status.idle.into()),
            ("not_syncing", "1 while something stops the sync; the log says what.", status.problem.is_some().into()),
        ];
        let mut families = self.registry.gather();
        for (name, help, value) in gauges {
            let gauge = IntGauge::new(name, help).expect(VALID);
            gauge.set(value as i64);
            families.extend(gauge.collect());
        }
        families
    }
}
