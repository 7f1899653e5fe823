//! Finding and building canister modules.

use super::{WasmToolchain, Workspace};
use crate::cache::{self, cache_dir};
use crate::command::{cargo, variable, with_progress};
use crate::error::{Doing, Error};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::{collections::BTreeMap, env, fs};

const CANDID_SECTION: &[u8] = b"icp:public candid:service";

/// The module of one of Mooring's own packages, such as `mooring-bitcoin-canister` or `wallet`.
///
/// It is taken from the folder `MOORING_CANISTERS`, or from `../canisters` as seen from an unpacked program, or built
/// from the source that this library was built from.
pub fn canister(package: &str) -> Result<PathBuf, Error> {
    let file = format!("{}.wasm", module_name(package));
    if let Some(value) = variable("MOORING_CANISTERS") {
        let error = || Error::Variable { variable: "MOORING_CANISTERS", value: value.join(&file), expected: "a file" };
        return Some(value.join(&file)).filter(|path| path.is_file()).ok_or_else(error);
    }
    let program = env::current_exe().and_then(fs::canonicalize).unwrap_or_default();
    let shipped = program.parent().filter(|dir| dir.ends_with("bin")).map(|bin| bin.with_file_name("canisters"));
    if let Some(path) = shipped.map(|dir| dir.join(&file)).filter(|path| path.is_file()) {
        return Ok(path);
    }
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("this crate lies two folders deep");
    build_canister(source, package)
}

/// Builds a package of the cargo project at `folder` as a canister and returns the module.
///
/// The profile is `canister` if the project defines one, or else `release`. If a file `<package>.did` lies beside the
/// package's manifest, the module carries it as its Candid metadata. Each package is built once in a process.
///
/// ```no_run
/// let module = std::fs::read(mooring_toolchain::build_canister(".".as_ref(), "my-dapp")?)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn build_canister(folder: &Path, package: &str) -> Result<PathBuf, Error> {
    static BUILT: Mutex<BTreeMap<(PathBuf, String), PathBuf>> = Mutex::new(BTreeMap::new());
    let mut built = BUILT.lock().unwrap_or_else(PoisonError::into_inner);
    let key = (folder.to_owned(), package.to_owned());
    if !built.contains_key(&key) {
        built.insert(key.clone(), build(folder, package)?);
    }
    Ok(built[&key].clone())
}

fn module_name(package: &str) -> String {
    package.strip_prefix("mooring-").unwrap_or(package).replace('-', "_")
}

fn build(folder: &Path, package: &str) -> Result<PathBuf, Error> {
    let refusal = |reason: String| Error::NotACanister { package: package.into(), folder: folder.into(), reason };
    if !folder.is_dir() {
        return Err(refusal("the folder does not exist".into()));
    }
    let workspace = Workspace::read(cargo("cargo").current_dir(folder), &["--no-deps"])?;
    let unknown =
        || Error::NoSuchPackage { package: package.into(), folder: folder.into(), known: workspace.package_names() };
    let package_folder = workspace.folder_of(package).ok_or_else(unknown)?;
    let toolchain = WasmToolchain::ensure()?;
    let target_dir = target_dir(folder, &workspace)?;

    // Cargo replaces its output even when nothing changed, so nobody else may build until ours is copied.
    let _lock = cache::lock(&target_dir, "canisters")?;
    let mut command = toolchain.cargo_build(&target_dir);
    command.current_dir(folder).args(["--profile", workspace.canister_profile(), "--package", package]);
    command.arg("--message-format=json-render-diagnostics");
    let mut built = None;
    with_progress(&format!("building {package}"), command, |line| {
        let Ok(message @ serde_json::Value::Object(_)) = serde_json::from_str(line) else { return false };
        if message["manifest_path"].as_str().map(Path::new).and_then(Path::parent) == Some(package_folder) {
            let files = message["filenames"].as_array().into_iter().flatten().filter_map(|name| name.as_str());
            built = files.filter(|name| name.ends_with(".wasm")).map(PathBuf::from).next_back().or(built.take());
        }
        true
    })?;
    let built = built.ok_or_else(|| refusal("its [lib] section needs crate-type = [\"cdylib\"]".into()))?;
    let mut module = fs::read(&built).doing(|| format!("read {built:?}"))?;

    let name = module_name(package);
    let path = target_dir.join(format!("canisters/{name}.wasm"));
    if let Some(did) =
        [package, &name].iter().find_map(|name| fs::read(package_folder.join(format!("{name}.did"))).ok())
    {
        add_candid(&mut module, &did);
        publish_if_changed(&path.with_extension("did"), &did)?;
    }
    publish_if_changed(&path, &module)?;
    Ok(path)
}

/// Source that cargo downloaded is not ours to write into.
fn target_dir(folder: &Path, workspace: &Workspace) -> Result<PathBuf, Error> {
    if !folder.join(".cargo-ok").exists() || !workspace.target_directory.starts_with(folder) {
        return Ok(workspace.target_directory.clone());
    }
    let mut hasher = DefaultHasher::new();
    folder.hash(&mut hasher);
    Ok(cache_dir()?.join(format!("build-{:016x}", hasher.finish())))
}

fn publish_if_changed(path: &Path, contents: &[u8]) -> Result<(), Error> {
    if fs::read(path).is_ok_and(|old| old == contents) { Ok(()) } else { cache::publish(path, contents, 0o644) }
}

/// Appends the interface as a custom section, unless the canister embeds one itself.
fn add_candid(module: &mut Vec<u8>, did: &[u8]) {
    let name = [&[CANDID_SECTION.len() as u8], CANDID_SECTION].concat();
    if module.windows(name.len()).any(|window| window == name) {
        return;
    }
    let size = name.len() + did.len();
    let padded_leb128 = (0..5).map(|i| (size >> (7 * i)) as u8 & 0x7f | if i < 4 { 0x80 } else { 0 });
    module.extend([0].into_iter().chain(padded_leb128).chain(name).chain(did.iter().copied()));
}
