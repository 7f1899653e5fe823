//! `mooring new`: a project whose canister is the `hello` example.

use crate::args::{self, NewOptions};
use crate::report::Report;
use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;
use std::{fs, path::Path};

/// Paths and contents, in which `{{name}}` and the like stand for the project's own.
const FILES: [(&str, &str); 8] = [
    ("Cargo.toml", include_str!("../../../template/Cargo.toml.in")),
    // Starts the project on the versions that Mooring is tested with. Cargo drops what it does not need.
    ("Cargo.lock", include_str!("../../../../Cargo.lock")),
    ("README.md", include_str!("../../../template/README.md")),
    (".gitignore", "/target\n/.icp/cache\n"),
    ("icp.yaml", include_str!("../../../template/icp.yaml")),
    ("{{name}}.did", include_str!("../../../../examples/hello/hello.did")),
    ("src/lib.rs", include_str!("../../../../examples/hello/src/lib.rs")),
    ("tests/bitcoin.rs", include_str!("../../../template/tests/bitcoin.rs")),
];

pub fn write_project(options: &NewOptions) -> Result<Report> {
    let folder = &options.folder;
    let name = std::path::absolute(folder)?.file_name().unwrap_or_default().to_string_lossy().into_owned();
    args::name(&name).map_err(|rule| anyhow!("{name:?} cannot name a canister: {rule}"))?;
    let is_taken =
        FILES[1].1.contains(&format!("name = \"{name}\"\nversion")) && !crate::modules::EXAMPLES.contains(&&*name);
    ensure!(!is_taken, "{name:?} is the name of a crate that the project depends on; choose another");
    let is_free = fs::read_dir(folder).map_or(!folder.exists(), |mut entries| entries.next().is_none());
    ensure!(is_free, "{folder:?} exists and is not an empty folder; choose another name");

    let values = [
        ("{{name}}", name.clone()),
        ("{{crate}}", name.replace('-', "_")),
        ("{{profiles}}", test_profiles()),
        ("{{sdk}}", dependency(options, "sdk")?),
        ("{{devnet}}", dependency(options, "devnet")?),
    ];
    let fill = |text: &str| values.iter().fold(text.to_owned(), |text, (key, value)| text.replace(key, value));
    for (path, contents) in FILES {
        let path = folder.join(fill(path));
        let write =
            || fs::create_dir_all(path.parent().unwrap_or(folder)).and_then(|()| fs::write(&path, fill(contents)));
        write().with_context(|| format!("cannot write {path:?}"))?;
    }
    let text =
        format!("Wrote {name} to {}. Run `cargo test` there; the first build takes some minutes.", folder.display());
    Ok(Report::new(text, json!({ "name": name, "folder": folder.to_string_lossy() })))
}

/// Where the project gets one of Mooring's crates, as TOML. A JSON string is a TOML string too.
fn dependency(options: &NewOptions, crate_folder: &str) -> Result<String> {
    if let (Some(url), None) = (&options.git, &options.path) {
        return Ok(format!("git = {}", json!(url)));
    }
    let source = options.path.clone().unwrap_or_else(|| Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    let path = source.join(crate_folder).canonicalize().ok().filter(|path| path.join("Cargo.toml").is_file());
    let path = path
        .with_context(|| format!("Mooring's source is not in {source:?}; name it with --git URL or --path FOLDER"))?;
    Ok(format!("path = {}", json!(path.to_str().with_context(|| format!("{path:?} is not UTF-8"))?)))
}

/// The settings that make Mooring's own tests quick, which end its manifest. A project does not compile the Bitcoin
/// canister natively, and cargo would warn of a setting for it.
fn test_profiles() -> String {
    let lines = include_str!("../../../../Cargo.toml").lines().skip_while(|line| *line != "[profile.dev]");
    lines.filter(|line| !line.starts_with("mooring-bitcoin-canister")).collect::<Vec<_>>().join("\n")
}
