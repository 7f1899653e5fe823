//! `/metrics`, in Prometheus's text format.

use std::io;

use ic_metrics_encoder::MetricsEncoder;
use mooring_chain::Timestamp;

use super::types::{HttpRequest, HttpResponse};
use crate::Canister;
use crate::chain::Body;

impl Canister {
    /// `http_request`. It answers even while the API is closed.
    pub fn http_request(&self, request: &HttpRequest, now: Timestamp) -> HttpResponse {
        let (status_code, content_type, body) = if request.url.split('?').next() == Some("/metrics") {
            let mut encoder = MetricsEncoder::new(Vec::new(), now.to_secs() as i64 * 1_000);
            self.encode_metrics(&mut encoder).expect("writing to a vector cannot fail");
            (200, "text/plain; version=0.0.4", encoder.into_inner())
        } else {
            (404, "text/plain", b"Not found. The only page is /metrics.".to_vec())
        };
        let headers = [("Content-Type", content_type), ("Cache-Control", "no-store")];
        HttpResponse { status_code, headers: headers.map(|(k, v)| (k.into(), v.into())).into(), body: body.into() }
    }

    fn encode_metrics(&self, encoder: &mut MetricsEncoder<Vec<u8>>) -> io::Result<()> {
        let (window, pages, counts) = (self.chain.window(), &self.chain.pages, self.intake.counts);
        let (best, (known, _)) = (window.best(), window.known_and_held_heights());
        let blocks =
            |wanted: fn(Body) -> bool| window.tree().ids().skip(1).filter(|&id| wanted(window[id].body)).count();
        let gauges: [(&str, u64, &str); 11] = [
            ("main_chain_height", window[best].tip.height().to_u32().into(), "Height of the best chain."),
            ("stable_height", window.anchor().tip.height().to_u32().into(), "Height of the anchor."),
            ("header_height", known.to_u32().into(), "Height of the highest known header."),
            ("utxos_length", window.applied(best).utxo_count, "Coins at the tip of the best chain."),
            ("stability_threshold", self.settings.stability_threshold.into(), "The configured delta."),
            ("unstable_blocks_total", blocks(|b| matches!(b, Body::Applied(_))) as u64, "Blocks above the anchor."),
            ("shelved_blocks", blocks(|body| body == Body::Shelved) as u64, "Blocks of losing forks that were let go."),
            ("is_synced", self.check_synced().is_ok().into(), "Whether the blocks keep up with the headers."),
            ("fork_below_anchor", self.chain.heavier_deep_fork().is_some().into(), "Whether a deep fork leads."),
            ("stable_memory_size_in_bytes", pages.memory_bytes(), "Size of stable memory."),
            ("stable_memory_free_bytes", pages.free_bytes(), "Stable memory that is free for reuse."),
        ];
        for (name, value, help) in gauges {
            encoder.encode_gauge(name, value as f64, help)?;
        }
        let enabled = f64::from(self.settings.api_access);
        let api_access = encoder.gauge_vec("api_access", "Whether the API is enabled.")?;
        api_access.value(&[("flag", "enabled")], enabled)?.value(&[("flag", "disabled")], 1.0 - enabled)?;
        encoder.encode_counter(
            "source_replies",
            counts.replies as f64,
            "Replies from the source since the upgrade.",
        )?;
        encoder.encode_counter("source_blocks", counts.blocks as f64, "Blocks taken in since the upgrade.")?;
        encoder.encode_counter(
            "source_faults",
            counts.faults as f64,
            "Failed calls and refused data since the upgrade.",
        )
    }
}
