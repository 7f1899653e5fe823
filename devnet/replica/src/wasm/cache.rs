//! Compiles each module once: per process in memory, and across processes in a directory.

use super::Module;
use crate::reject::Reject;
use sha2::{Digest, Sha256};
use std::{
    cmp::Reverse,
    collections::BTreeMap,
    fs::{self, File},
    hash::{DefaultHasher, Hash, Hasher},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, OnceLock, PoisonError},
    time::SystemTime,
};
use wasmtime::Engine;

/// With more modules than this in memory, those that no canister runs are dropped.
const MODULES_IN_MEMORY: usize = 128;
/// The directory keeps this many modules, the most recently used.
const MODULES_ON_DISK: usize = 128;
const EXTENSION: &str = "cwasm";

type Slot = Arc<OnceLock<Result<Arc<Module>, Reject>>>;
static MODULES: Mutex<BTreeMap<[u8; 32], Slot>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Default)]
pub struct Compiler {
    pub directory: Option<PathBuf>,
}

impl Compiler {
    pub fn compile(&self, installed: &[u8]) -> Result<Arc<Module>, Reject> {
        let hash = Sha256::digest(installed).into();
        let compile = |engine: &Engine, wasm: &[u8]| match &self.directory {
            Some(directory) => load_or_compile(directory, engine, wasm),
            None => wasmtime::Module::from_binary(engine, wasm),
        };
        slot(hash).get_or_init(|| Module::new(installed, hash, compile).map(Arc::new)).clone()
    }
}

fn slot(hash: [u8; 32]) -> Slot {
    let mut modules = MODULES.lock().unwrap_or_else(PoisonError::into_inner);
    if modules.len() >= MODULES_IN_MEMORY && !modules.contains_key(&hash) {
        modules.retain(|_, slot| match slot.get() {
            Some(module) => module.as_ref().is_ok_and(|module| Arc::strong_count(module) > 1),
            None => true,
        });
    }
    modules.entry(hash).or_default().clone()
}

/// The directory only saves time, so a module that cannot be read from it or written to it is just compiled.
fn load_or_compile(directory: &Path, engine: &Engine, wasm: &[u8]) -> wasmtime::Result<wasmtime::Module> {
    let mut engine_version = DefaultHasher::new();
    engine.precompile_compatibility_hash().hash(&mut engine_version);
    let name = format!("{}-{:016x}.{EXTENSION}", hex::encode(Sha256::digest(wasm)), engine_version.finish());
    let path = directory.join(name);
    if let Some(module) = load(&path, engine) {
        return Ok(module);
    }
    // Another process may be compiling the same module: wait for its result.
    let lock_path = path.with_extension("lock");
    let _lock = File::create(&lock_path).and_then(|file| file.lock().map(|()| file));
    let module = load(&path, engine).map(Ok).unwrap_or_else(|| {
        let module = wasmtime::Module::from_binary(engine, wasm)?;
        if let Err(error) = store(directory, &path, &module.serialize()?) {
            eprintln!("mooring-replica: cannot cache a compiled module in {}: {error}", directory.display());
        }
        Ok(module)
    });
    let _ = fs::remove_file(lock_path);
    module
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}

fn load(path: &Path, engine: &Engine) -> Option<wasmtime::Module> {
    let file = fs::read(path).ok()?;
    let (code, _) = file.split_last_chunk().filter(|(code, sum)| checksum(code) == **sum)?;
    let _ = File::open(path).and_then(|file| file.set_modified(SystemTime::now()));
    // SAFETY: the checksum shows that these are the bytes that `store` wrote, and the directory is the user's own.
    unsafe { wasmtime::Module::deserialize(engine, code) }.ok()
}

fn store(directory: &Path, path: &Path, code: &[u8]) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(code)?;
    file.write_all(&checksum(code))?;
    file.persist(path)?;

    let mut modules: Vec<_> = fs::read_dir(directory)?
        .filter_map(|entry| Some(entry.ok()?.path()))
        .filter(|path| path.extension().is_some_and(|extension| extension == EXTENSION))
        .collect();
    modules.sort_by_cached_key(|path| Reverse(path.metadata().and_then(|file| file.modified()).ok()));
    for stale in modules.iter().skip(MODULES_ON_DISK) {
        let _ = fs::remove_file(stale);
    }
    Ok(())
}
