//! Serves the metrics: as text at `GET /metrics`, and over gRPC as the replica collects them.

use super::{hub::Hub, listen::Listener};
use crate::proto::{
    prometheus as wire,
    scrape::{
        ScrapeRequest, ScrapeResponse,
        adapter_metrics_service_server::{AdapterMetricsService, AdapterMetricsServiceServer},
    },
};
use axum::{http::header::CONTENT_TYPE, routing::get};
use prometheus::{
    TEXT_FORMAT, TextEncoder,
    proto::{Metric, MetricFamily, MetricType},
};
use prost::Message;
use std::sync::Arc;
use tokio_stream::wrappers::{TcpListenerStream, UnixListenerStream};
use tonic::{Request, Response, Status, service::Routes, transport::Server};
use tracing::error;

pub async fn serve(hub: Arc<Hub>, listener: Listener) {
    let scraper = Scraper(hub);
    let router = Routes::new(AdapterMetricsServiceServer::new(scraper.clone())).into_axum_router();
    let text = async move || {
        let text = TextEncoder::new().encode_to_string(&scraper.gather());
        ([(CONTENT_TYPE, TEXT_FORMAT)], text.unwrap_or_else(|error| format!("# {error}\n")))
    };
    let server = Server::builder().accept_http1(true).add_routes(router.route("/metrics", get(text)).into());
    let serving = async {
        match listener {
            Listener::Tcp(listener) => {
                server.serve_with_incoming(TcpListenerStream::new(listener.try_into()?)).await?;
            }
            Listener::Unix(listener) => {
                server.serve_with_incoming(UnixListenerStream::new(listener.try_into()?)).await?;
            }
        }
        anyhow::Ok(())
    };
    serving.await.unwrap_or_else(|error| error!("the metrics server failed: {error:#}"));
}

#[derive(Clone)]
struct Scraper(Arc<Hub>);

impl Scraper {
    fn gather(&self) -> Vec<MetricFamily> {
        self.0.metrics.gather(&self.0.status())
    }
}

#[tonic::async_trait]
impl AdapterMetricsService for Scraper {
    async fn scrape(&self, _: Request<ScrapeRequest>) -> Result<Response<ScrapeResponse>, Status> {
        let metrics = self.gather().iter().map(|family| encode_family(family).encode_to_vec()).collect();
        Ok(Response::new(ScrapeResponse { metrics }))
    }
}

fn encode_family(family: &MetricFamily) -> wire::MetricFamily {
    let kind = match family.get_field_type() {
        MetricType::COUNTER => wire::MetricType::Counter,
        MetricType::HISTOGRAM => wire::MetricType::Histogram,
        _ => wire::MetricType::Gauge,
    };
    let metric = family.get_metric().iter().map(|metric| encode_metric(metric, kind)).collect();
    wire::MetricFamily { name: family.name().into(), help: family.help().into(), r#type: kind.into(), metric }
}

fn encode_metric(metric: &Metric, kind: wire::MetricType) -> wire::Metric {
    let labels = metric.get_label().iter();
    let label = labels.map(|pair| wire::LabelPair { name: pair.name().into(), value: pair.value().into() }).collect();
    let mut encoded = wire::Metric { label, ..Default::default() };
    match kind {
        wire::MetricType::Counter => encoded.counter = Some(wire::Scalar { value: metric.get_counter().get_value() }),
        wire::MetricType::Gauge => encoded.gauge = Some(wire::Scalar { value: metric.get_gauge().get_value() }),
        wire::MetricType::Histogram => {
            let histogram = metric.get_histogram();
            let buckets = histogram.get_bucket().iter().map(|bucket| wire::Bucket {
                cumulative_count: bucket.cumulative_count(),
                upper_bound: bucket.upper_bound(),
            });
            encoded.histogram = Some(wire::Histogram {
                sample_count: histogram.get_sample_count(),
                sample_sum: histogram.get_sample_sum(),
                bucket: buckets.collect(),
            });
        }
    }
    encoded
}
