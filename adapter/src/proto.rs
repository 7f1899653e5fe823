//! Code generated from `proto/`.
#![allow(missing_docs, reason = "the .proto files document it")]

pub mod btc {
    tonic::include_proto!("btc_service.v1");
}

pub mod scrape {
    tonic::include_proto!("adapter_metrics.v1");
}

pub mod prometheus {
    tonic::include_proto!("io.prometheus.client");
}
