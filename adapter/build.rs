//! Generates the gRPC code, without needing `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["btc_service.proto", "adapter_metrics.proto", "prometheus.proto"], ["proto"])?;
    tonic_prost_build::configure().bytes(".btc_service").compile_fds(files)?;
    Ok(())
}
