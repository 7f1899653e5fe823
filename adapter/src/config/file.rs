//! The JSON file: DFINITY's fields, then ours.

use super::{Config, ConfigError, Endpoint, Logger, MetricsAddress};
use crate::network::NetworkFacts;
use bitcoin::Network;
use mooring_chain::{Height, Work};
use serde::Deserialize;
use serde_json::Value;
use std::{ops::RangeInclusive, path::PathBuf, time::Duration};

const MAX_ENDPOINTS: usize = 256;

#[derive(Deserialize)]
struct File {
    network: Option<String>,
    dns_seeds: Option<Vec<String>>,
    nodes: Option<Vec<String>>,
    socks_proxy: Option<String>,
    idle_seconds: Option<Value>,
    ipv6_only: Option<bool>,
    logger: Option<Logger>,
    incoming_source: Option<Value>,
    address_limits: Option<Value>,
    cache_dir: Option<PathBuf>,
    request_timeout: Option<Value>,

    metrics: Option<String>,
    connections: Option<Value>,
    max_reply_bytes: Option<Value>,
    max_reply_blocks: Option<Value>,
    max_next_headers: Option<Value>,
    single_block_height: Option<Value>,
    block_cache_bytes: Option<Value>,
    min_chain_work: Option<String>,
}

pub fn parse(text: &str) -> Result<Config, ConfigError> {
    let (file, warnings) = read(text)?;
    let network = field("network", file.network, |name| network(&name))?
        .ok_or_else(|| wrong("network", format!("it is required: {NETWORK_NAMES}")))?;
    let port = NetworkFacts::of(network).port;
    let defaults = Config::new(network);
    let count = |name, value, range| field(name, value, |value| number(&value, range));
    let mut config = Config {
        network,
        dns_seeds: file.dns_seeds.map(|seeds| endpoints("dns_seeds", &seeds, port)).transpose()?,
        nodes: endpoints("nodes", &file.nodes.unwrap_or_default(), port)?,
        socks_proxy: field("socks_proxy", file.socks_proxy, |url| socks_proxy(&url))?,
        ipv6_only: file.ipv6_only.unwrap_or_default(),
        idle_after: count("idle_seconds", file.idle_seconds, 1..=usize::MAX)?
            .map_or(defaults.idle_after, |seconds| Duration::from_secs(seconds as u64)),
        request_timeout: field("request_timeout", file.request_timeout, |value| timeout(&value))?
            .unwrap_or(defaults.request_timeout),
        socket: field("incoming_source", file.incoming_source, |value| socket(&value))?.flatten(),
        metrics: field("metrics", file.metrics, |text| metrics_address(&text))?,
        cache_dir: field("cache_dir", file.cache_dir, path)?,
        logger: file.logger.unwrap_or_default(),
        connections: count("connections", file.connections, 1..=64)?.unwrap_or(defaults.connections),
        address_limits: field("address_limits", file.address_limits, |value| address_limits(&value))?
            .flatten()
            .unwrap_or(defaults.address_limits),
        max_reply_bytes: count("max_reply_bytes", file.max_reply_bytes, 1..=2 << 20)?
            .unwrap_or(defaults.max_reply_bytes),
        max_reply_blocks: count("max_reply_blocks", file.max_reply_blocks, 1..=1000)?
            .unwrap_or(defaults.max_reply_blocks),
        max_next_headers: count("max_next_headers", file.max_next_headers, 1..=2000)?
            .unwrap_or(defaults.max_next_headers),
        single_block_height: count("single_block_height", file.single_block_height, 0..=u32::MAX as usize)?
            .map(|height| Height::new(height as u32))
            .or(defaults.single_block_height),
        block_cache_bytes: count("block_cache_bytes", file.block_cache_bytes, 8 << 20..=1 << 31)?
            .unwrap_or(defaults.block_cache_bytes),
        min_chain_work: field("min_chain_work", file.min_chain_work, |hex| work(&hex))?
            .unwrap_or(defaults.min_chain_work),
        warnings,
    };
    check_reach(&mut config)?;
    Ok(config)
}

/// Returns the fields, and a warning for each unknown one.
fn read(text: &str) -> Result<(File, Vec<String>), ConfigError> {
    // Serde would take an array for the fields in order.
    let first = text.trim_start().chars().next();
    if first != Some('{') {
        let found = match first {
            None => "the file is empty".into(),
            Some('/' | '#') => "the file starts with a comment, which JSON does not allow".into(),
            Some(other) => format!("the file starts with {other:?}"),
        };
        return Err(ConfigError::Malformed(format!(
            r#"expected a JSON object such as {{"network": "regtest"}}, but {found}"#
        )));
    }
    let mut warnings = Vec::new();
    let mut warn = |path: serde_ignored::Path| {
        warnings.push(format!("unknown field `{}` is ignored", path.to_string().replace(".?", "").escape_debug()));
    };
    let mut json = serde_json::Deserializer::from_str(text);
    let file =
        serde_path_to_error::deserialize(serde_ignored::Deserializer::new(&mut json, &mut warn)).map_err(|error| {
            let problem = error.inner().to_string().replace(char::is_control, "\u{fffd}");
            match error.path().to_string().trim_end_matches(['.', '?']) {
                "" if error.inner().is_data() => ConfigError::Malformed(problem),
                "" => ConfigError::Malformed(format!("not JSON: {problem}")),
                name => wrong(name, problem),
            }
        })?;
    json.end().map_err(|error| ConfigError::Malformed(format!("not JSON: {error}")))?;
    Ok((file, warnings))
}

/// Checks that some peer can be reached.
fn check_reach(config: &mut Config) -> Result<(), ConfigError> {
    let is_excluded = |node: &Endpoint| config.ipv6_only && node.address().is_some_and(|node| node.is_ipv4());
    let (excluded, usable): (Vec<_>, Vec<_>) = config.nodes.iter().cloned().partition(is_excluded);
    if usable.is_empty() && config.seeds().is_empty() {
        if let Some(node) = excluded.first() {
            return Err(wrong("ipv6_only", format!("it rules out every node, such as {node}")));
        }
        config.warnings.push("there are no `nodes` and no `dns_seeds`, so the adapter will have no peers".into());
    }
    config.warnings.extend(excluded.iter().map(|node| format!("`ipv6_only` rules out the node {node}")));
    config.nodes = usable;
    Ok(())
}

fn wrong(field: &str, problem: String) -> ConfigError {
    ConfigError::Field { field: field.into(), problem }
}

fn field<T, U>(
    name: &str,
    value: Option<T>,
    convert: impl FnOnce(T) -> Result<U, String>,
) -> Result<Option<U>, ConfigError> {
    value.map(convert).transpose().map_err(|problem| wrong(name, problem))
}

const NETWORK_NAMES: &str = "bitcoin, testnet, testnet4, signet or regtest";

fn network(name: &str) -> Result<Network, String> {
    match name.strip_prefix("bitcoin:").unwrap_or(name) {
        "bitcoin" | "mainnet" => Ok(Network::Bitcoin),
        "testnet" | "testnet3" => Ok(Network::Testnet),
        "testnet4" => Ok(Network::Testnet4),
        "signet" => Ok(Network::Signet),
        "regtest" => Ok(Network::Regtest),
        _ => Err(format!("{name:?} is not {NETWORK_NAMES}")),
    }
}

fn endpoints(name: &str, texts: &[String], port: u16) -> Result<Vec<Endpoint>, ConfigError> {
    if texts.len() > MAX_ENDPOINTS {
        return Err(wrong(name, format!("it has {} entries, over the limit of {MAX_ENDPOINTS}", texts.len())));
    }
    let mut endpoints = Vec::new();
    for (index, text) in texts.iter().enumerate() {
        let endpoint =
            Endpoint::parse(text, Some(port)).map_err(|problem| wrong(&format!("{name}[{index}]"), problem))?;
        if !endpoints.contains(&endpoint) {
            endpoints.push(endpoint);
        }
    }
    Ok(endpoints)
}

fn socks_proxy(url: &str) -> Result<Endpoint, String> {
    if url.contains('@') {
        return Err("a user name or password is not supported".into());
    }
    let rest = url.trim().strip_prefix("socks5://").ok_or_else(|| format!("{url:?} is not socks5://host:port"))?;
    Endpoint::parse(rest.trim_end_matches('/'), None)
}

fn number(value: &Value, range: RangeInclusive<usize>) -> Result<usize, String> {
    // Some tools write 600 as 600.0.
    let whole = value.as_f64().filter(|number| number.fract() == 0.0 && *number >= 0.0).map(|number| number as u64);
    let number = value.as_u64().or(whole).and_then(|number| usize::try_from(number).ok());
    number.filter(|number| range.contains(number)).ok_or_else(|| match range.into_inner() {
        (least, usize::MAX) => format!("expected a whole number of at least {least}, found {value}"),
        (least, most) => format!("expected a whole number from {least} to {most}, found {value}"),
    })
}

/// Seconds, or serde's form of a `Duration`.
fn timeout(value: &Value) -> Result<Duration, String> {
    let seconds = value.as_f64().or_else(|| {
        let nanos = value.get("nanos").map_or(Some(0), Value::as_u64)?;
        Some(value.get("secs")?.as_u64()? as f64 + nanos as f64 / 1e9)
    });
    seconds.filter(|seconds| (0.1..=3600.0).contains(seconds)).map(Duration::from_secs_f64).ok_or_else(|| {
        format!(r#"expected 0.1 to 3600 seconds, as a number or as {{"secs": 30, "nanos": 0}}, found {value}"#)
    })
}

fn path(path: PathBuf) -> Result<PathBuf, String> {
    match path.as_os_str().as_encoded_bytes() {
        [] => Err("the path is empty".into()),
        bytes if bytes.contains(&0) => Err("the path has a zero byte".into()),
        _ => Ok(path),
    }
}

fn socket_path(text: &str) -> Result<PathBuf, String> {
    let path = path(text.into())?;
    std::os::unix::net::SocketAddr::from_pathname(&path)
        .map_err(|_| format!("a path of {} bytes is too long for a Unix socket, which takes about 100", text.len()))?;
    Ok(path)
}

fn socket(value: &Value) -> Result<Option<PathBuf>, String> {
    match value.as_object().filter(|object| object.len() == 1).and_then(|object| object.get("Path")?.as_str()) {
        Some(path) => socket_path(path).map(Some),
        None if value == "Systemd" => Ok(None),
        None => Err(format!(r#"expected "Systemd" or {{"Path": "/path/to/socket"}}, found {value}"#)),
    }
}

fn metrics_address(text: &str) -> Result<MetricsAddress, String> {
    match text.parse() {
        Ok(address) => Ok(MetricsAddress::Tcp(address)),
        Err(_) if text.contains('/') && !text.contains("://") => socket_path(text).map(MetricsAddress::Unix),
        Err(_) => Err(format!("{text:?} is neither an address such as 127.0.0.1:9090 nor a path with a slash")),
    }
}

/// `[0, 0]` is what DFINITY's tools write for "not set".
fn address_limits(value: &Value) -> Result<Option<(usize, usize)>, String> {
    match <(usize, usize)>::deserialize(value) {
        Ok((0, 0)) => Ok(None),
        Ok((low, high)) if 1 <= low && low <= high && high <= 100_000 => Ok(Some((low, high))),
        _ => Err(format!("expected [low, high] with 1 <= low <= high <= 100000, found {value}")),
    }
}

fn work(hex: &str) -> Result<Work, String> {
    u128::from_str_radix(hex.strip_prefix("0x").unwrap_or(hex), 16)
        .map(Work::new)
        .map_err(|_| format!("{hex:?} is not a hexadecimal number below 2^128"))
}
