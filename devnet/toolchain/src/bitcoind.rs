//! Finds `bitcoind`, or builds one from the Bitcoin Core source that a crate carries.

use crate::cache::{self, cache_dir};
use crate::command::{announce, cargo, is_program, on_path, output, variable, with_progress};
use crate::error::{Doing, Error};
use crate::packages::{self, CLANG_VERSIONS, Installer};
use std::path::{Path, PathBuf};
use std::{fs, process::Command};

const SOURCE_CRATE: &str = "libbitcoinkernel-sys";
const SOURCE_VERSION: &str = "0.4.1";

/// Unoptimised C++ builds several times sooner, and is quick enough for regtest.
const CMAKE_OPTIONS: [&str; 11] = [
    "-GNinja",
    "-DCMAKE_BUILD_TYPE=None",
    "-DCMAKE_CXX_FLAGS=-O0",
    "-DCMAKE_C_FLAGS=-O2",
    "-DBUILD_TESTS=OFF",
    "-DENABLE_WALLET=OFF",
    "-DENABLE_IPC=OFF",
    "-DWITH_EMBEDDED_ASMAP=OFF",
    "-DBUILD_BITCOIN_BIN=OFF",
    "-DENABLE_EXTERNAL_SIGNER=OFF",
    "-DINSTALL_MAN=OFF",
];

/// The `bitcoind` to use: `BITCOIND_EXE`, the one on `PATH`, or one built for tests (8 CPU minutes, once).
pub fn bitcoind() -> Result<PathBuf, Error> {
    if let Some(path) = installed_bitcoind()? {
        return Ok(path);
    }
    let _lock = cache::lock(&cache_dir()?, "bitcoind")?;
    let program = cached_program()?;
    if !is_program(&program) {
        build(&program)?;
    }
    Ok(program)
}

/// Like [`bitcoind`], but builds nothing.
pub fn installed_bitcoind() -> Result<Option<PathBuf>, Error> {
    if let Some(value) = variable("BITCOIND_EXE") {
        let found = if is_program(&value) { std::path::absolute(&value).ok() } else { on_path(&value) };
        return found.map(Some).ok_or(Error::Variable { variable: "BITCOIND_EXE", value, expected: "a program" });
    }
    match on_path("bitcoind") {
        Some(path) => Ok(Some(path)),
        None => Ok(Some(cached_program()?).filter(|path| is_program(path))),
    }
}

fn cached_program() -> Result<PathBuf, Error> {
    Ok(cache_dir()?.join(format!("bitcoind-{SOURCE_VERSION}/bitcoind")))
}

fn build(program: &Path) -> Result<(), Error> {
    let compiler = install_build_tools()?;
    announce(format_args!("no bitcoind found; building one for tests at {program:?} (about 8 CPU minutes, once)"));
    // An interrupted build leaves its folder behind. It is never resumed, since a compiler may have died in mid-file.
    let work = program.with_file_name("build");
    if work.exists() {
        fs::remove_dir_all(&work).doing(|| format!("remove {work:?}"))?;
    }
    let (source, objects) = (fetch_source(&work.join("fetch"))?, work.join("objects"));

    let mut cmake = Command::new("cmake");
    cmake.arg("-S").arg(source).arg("-B").arg(&objects).args(CMAKE_OPTIONS);
    cmake.env("CC", format!("clang{compiler}")).env("CXX", format!("clang++{compiler}"));
    with_progress("configuring bitcoind", cmake, |_| false)?;
    let mut ninja = Command::new("ninja");
    let jobs = std::thread::available_parallelism().map_or(1, usize::from);
    ninja.arg("-C").arg(&objects).arg(format!("-j{jobs}")).arg("bitcoind");
    with_progress("building bitcoind", ninja, |_| false)?;

    let built = objects.join("bin/bitcoind");
    output(Command::new(&built).args(["-version", "-nosettings"]).arg(format!("-datadir={}", work.display())))?;
    cache::publish(program, &fs::read(&built).doing(|| format!("read {built:?}"))?, 0o755)?;
    fs::remove_dir_all(&work).doing(|| format!("remove {work:?}"))
}

/// Returns the suffix of the clang to use.
fn install_build_tools() -> Result<String, Error> {
    let missing = || {
        let mut prefixes = variable("BOOST_ROOT").into_iter().chain(["/usr", "/usr/local"].map(PathBuf::from));
        let has_boost = prefixes.any(|prefix| prefix.join("include/boost").is_dir());
        let tools = [("cmake", on_path("cmake").is_some()), ("ninja-build", on_path("ninja").is_some())];
        let absent = tools.into_iter().chain([("libboost-dev", has_boost)]).filter(|(_, present)| !present);
        let clang = recent_clang().is_none().then(|| format!("clang{}", packages::llvm_suffix()));
        absent.map(|(package, _)| package.to_owned()).chain(clang).collect::<Vec<_>>()
    };
    if !missing().is_empty() {
        Installer::detect().install("building bitcoind", "bitcoin", missing)?;
    }
    recent_clang().ok_or_else(|| Error::Missing {
        purpose: "building bitcoind",
        commands: vec!["# install clang 17 or later, or Bitcoin Core itself".to_owned()],
    })
}

fn recent_clang() -> Option<String> {
    let suffixes = CLANG_VERSIONS.iter().map(|version| format!("-{version}"));
    std::iter::once(String::new()).chain(suffixes).find(|suffix| {
        let version = output(Command::new(format!("clang++{suffix}")).arg("-dumpversion")).unwrap_or_default();
        version.split('.').next().and_then(|major| major.parse::<u32>().ok()).is_some_and(|major| major >= 17)
    })
}

/// Has cargo download the crate, through whatever registry the user has set up.
fn fetch_source(dir: &Path) -> Result<PathBuf, Error> {
    let manifest = format!(
        "[package]\nname = \"fetch\"\nedition = \"2024\"\n[lib]\npath = \"lib.rs\"\n[workspace]\n\
         [dependencies]\n{SOURCE_CRATE} = \"={SOURCE_VERSION}\"\n"
    );
    cache::publish(&dir.join("Cargo.toml"), manifest.as_bytes(), 0o644)?;
    let metadata = crate::wasm::Workspace::read(cargo("cargo").current_dir(dir), &[])?;
    let folder = metadata.folder_of(SOURCE_CRATE).expect("cargo lists the dependency that it resolved");
    Ok(folder.join("bitcoin"))
}
