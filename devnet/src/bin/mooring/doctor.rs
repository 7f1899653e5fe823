//! `mooring doctor`: looks, and changes nothing.

use crate::{args::Request, live, report::Report};
use anyhow::{Context, Result, bail, ensure};
use mooring_toolchain::{WasmToolchain, cache_dir, installed_bitcoind};
use serde_json::json;
use std::{path::Path, process::Command};

/// The oldest with all the options and RPC methods that the devnet uses.
const OLDEST_BITCOIND: u32 = 25;

enum Finding {
    Fine(String),
    /// Nothing to do: it is set up when first needed.
    Later(&'static str),
}

pub fn examine(devnet: &str) -> Report {
    let checks = [
        ("cache", cache()),
        (
            "cargo",
            first_line("cargo".as_ref(), "--version").map(Finding::Fine).context("install Rust to build canisters"),
        ),
        ("wasm", Ok(wasm())),
        ("bitcoind", bitcoind()),
        ("replica", replica()),
        ("devnet", running_devnet(devnet)),
    ];
    let rows = checks.map(|(name, finding)| match finding {
        Ok(Finding::Fine(detail)) => (name, "ok", detail),
        Ok(Finding::Later(detail)) => (name, "later", detail.to_owned()),
        Err(problem) => (name, "problem", format!("{problem:#}")),
    });
    let text = rows.each_ref().map(|(name, verdict, detail)| format!("{verdict:<8}{name:<10}{detail}")).join("\n");
    let checks =
        rows.each_ref().map(|(name, verdict, detail)| json!({ "name": name, "verdict": verdict, "detail": detail }));
    let mut report = Report::new(text, json!({ "checks": checks }));
    report.failed = rows.iter().any(|(_, verdict, _)| *verdict == "problem");
    report
}

fn cache() -> Result<Finding> {
    Ok(Finding::Fine(cache_dir().context("set MOORING_CACHE to a folder that you can write")?.display().to_string()))
}

fn wasm() -> Finding {
    let advice = "no Wasm target or no clang; the first build of a canister installs them, or prints the commands";
    WasmToolchain::installed().map_or(Finding::Later(advice), |toolchain| Finding::Fine(toolchain.to_string()))
}

fn bitcoind() -> Result<Finding> {
    let Some(path) = installed_bitcoind()? else {
        return Ok(Finding::Later("none on PATH or in BITCOIND_EXE; `mooring which bitcoind` builds one"));
    };
    let version = first_line(&path, "-version")?;
    let major = version.rsplit_once(" v").and_then(|(_, number)| number.split('.').next()?.parse::<u32>().ok());
    let advice = format!("set BITCOIND_EXE to Bitcoin Core {OLDEST_BITCOIND} or later");
    ensure!(major.is_some_and(|major| major >= OLDEST_BITCOIND), "{path:?} says {version:?}; {advice}");
    Ok(Finding::Fine(format!("{version}, at {}", path.display())))
}

fn replica() -> Result<Finding> {
    let Some(path) = std::env::var_os("POCKET_IC_BIN") else { return Ok(Finding::Fine("embedded".into())) };
    let version = first_line(path.as_ref(), "--version").context("unset POCKET_IC_BIN to use the embedded replica")?;
    ensure!(
        version.starts_with("pocket-ic-server 16."),
        "POCKET_IC_BIN names {version:?}; it must be version 16, or unset"
    );
    Ok(Finding::Fine(format!("{version}, from POCKET_IC_BIN")))
}

fn running_devnet(name: &str) -> Result<Finding> {
    if !live::is_running(name)? {
        return Ok(Finding::Later("not running; `mooring up` starts one"));
    }
    let status = live::ask(name, Request::Status)?.json;
    if let Some(error) = status["error"].as_str() {
        bail!("{error}");
    }
    if let Some(link) = status["behind"].as_str() {
        bail!("the {link} is behind; `mooring status` shows why");
    }
    Ok(Finding::Fine(format!("running, with every link at height {}", status["node"]["tip"][0])))
}

fn first_line(program: &Path, option: &str) -> Result<String> {
    let output = Command::new(program).arg(option).output().with_context(|| format!("cannot run {program:?}"))?;
    Ok(String::from_utf8_lossy(&output.stdout).lines().next().unwrap_or_default().to_owned())
}
