//! The Rust and C compilers for wasm32.

use crate::command::{announce, cargo, is_program, on_path, output, variable};
use crate::packages::{self, CLANG_VERSIONS, Installer};
use crate::{Error, cache};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{fmt, thread};

const TARGET: &str = "wasm32-unknown-unknown";
const PURPOSE: &str = "building canisters";
/// Where rustup cannot download, it hangs.
const RUSTUP_LIMIT: Duration = Duration::from_secs(45);

/// The compilers that turn a canister's Rust, and the C of `secp256k1`, into Wasm.
#[derive(Clone, Debug)]
pub struct WasmToolchain {
    rust: Rust,
    clang: PathBuf,
}

#[derive(Clone, Debug)]
enum Rust {
    /// The user's own, which has the Wasm target.
    Own,
    /// The distribution's, which builds the standard library from its source package.
    FromSource { bin: PathBuf, linker: PathBuf },
}

impl WasmToolchain {
    /// The compilers, if they are all there.
    pub fn installed() -> Option<Self> {
        Some(Self { rust: find_rust()?, clang: find_clang()? })
    }

    /// The compilers, after installing what is missing.
    pub fn ensure() -> Result<Self, Error> {
        if let Some(toolchain) = Self::installed() {
            return Ok(toolchain);
        }
        let _lock = cache::lock(&cache::cache_dir()?, "wasm")?;
        if find_rust().is_none() {
            add_target_with_rustup();
        }
        if Self::installed().is_none() {
            install_packages()?;
        }
        Self::installed().ok_or_else(|| Error::Missing { purpose: PURPOSE, commands: vec![rustup_command()] })
    }

    /// `cargo build` for wasm32, with its output below `target_dir`.
    pub(crate) fn cargo_build(&self, target_dir: &Path) -> Command {
        let (mut command, folder) = match &self.rust {
            Rust::Own => (cargo("cargo"), "wasm"),
            Rust::FromSource { bin, .. } => (cargo(bin.join("cargo")), "wasm-from-source"),
        };
        command.args(["build", "--target", TARGET, "--target-dir"]).arg(target_dir.join(folder));
        command.env("CC_wasm32_unknown_unknown", &self.clang);
        if let Some(archiver) = variable("AR_wasm32_unknown_unknown").or_else(|| llvm_tools("llvm-ar").next()) {
            command.env("AR_wasm32_unknown_unknown", archiver);
        }
        if let Rust::FromSource { bin, linker } = &self.rust {
            command.args(["-Zbuild-std=std,panic_abort", "--ignore-rust-version"]).env("RUSTC_BOOTSTRAP", "1");
            command.env("RUSTC", bin.join("rustc")).env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker);
        }
        command
    }
}

impl fmt::Display for WasmToolchain {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.rust {
            Rust::Own => write!(f, "rustc's {TARGET} target")?,
            Rust::FromSource { bin, .. } => write!(f, "{} with std from source", bin.join("rustc").display())?,
        }
        write!(f, ", and {}", self.clang.display())
    }
}

fn find_rust() -> Option<Rust> {
    let printed =
        |rustc: &Path, args: &[&str]| Some(PathBuf::from(output(Command::new(rustc).args(args)).ok()?.trim()));
    if printed("rustc".as_ref(), &["--print", "target-libdir", "--target", TARGET]).is_some_and(|dir| dir.is_dir()) {
        return Some(Rust::Own);
    }
    // Debian installs into /usr/bin; Ubuntu keeps each version in a folder of its own.
    let versioned = (88..130).rev().map(|minor| PathBuf::from(format!("/usr/lib/rust-1.{minor}/bin")));
    let bin = versioned.chain([PathBuf::from("/usr/bin")]).find(|bin| {
        let has_source = |sysroot: PathBuf| sysroot.join("lib/rustlib/src/rust/library/Cargo.lock").exists();
        is_program(&bin.join("cargo")) && printed(&bin.join("rustc"), &["--print", "sysroot"]).is_some_and(has_source)
    })?;
    Some(Rust::FromSource { bin, linker: llvm_tools("wasm-ld").next()? })
}

/// Apple's clang has no Wasm back end, so each candidate is asked.
fn find_clang() -> Option<PathBuf> {
    let targets_wasm =
        |clang: &PathBuf| output(Command::new(clang).arg("--print-targets")).is_ok_and(|list| list.contains("wasm32"));
    variable("CC_wasm32_unknown_unknown").or_else(|| llvm_tools("clang").find(targets_wasm))
}

fn llvm_tools(name: &str) -> impl Iterator<Item = PathBuf> {
    let homebrew = ["/opt/homebrew", "/usr/local"].map(|prefix| format!("{prefix}/opt/llvm/bin/{name}"));
    let versioned = CLANG_VERSIONS.map(|version| format!("{name}-{version}"));
    [name.to_owned()].into_iter().chain(versioned).chain(homebrew).filter_map(on_path)
}

fn rustup_command() -> String {
    format!("rustup target add {TARGET}")
}

/// Failure is no error: the distribution's packages are the next thing to try.
fn add_target_with_rustup() {
    let Some(rustup) = on_path("rustup") else { return };
    announce(format_args!("running `{}` (at most {} s)", rustup_command(), RUSTUP_LIMIT.as_secs()));
    let mut command = Command::new(rustup);
    command.args(["target", "add", TARGET]).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    let Ok(mut child) = command.spawn() else { return };
    let deadline = Instant::now() + RUSTUP_LIMIT;
    while matches!(child.try_wait(), Ok(None)) && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(100));
    }
    let _ = child.kill();
    if !child.wait().is_ok_and(|status| status.success()) {
        announce(format_args!("rustup could not add the target; turning to the system's packages"));
    }
}

fn install_packages() -> Result<(), Error> {
    let (installer, needs_rust, needs_clang) = (Installer::detect(), find_rust().is_none(), find_clang().is_none());
    if needs_rust && matches!(installer, Installer::Homebrew | Installer::Unknown) {
        let clang =
            needs_clang.then_some(if cfg!(target_os = "macos") { "brew install llvm" } else { "# install clang" });
        let commands = [rustup_command()].into_iter().chain(clang.map(str::to_owned)).collect();
        return Err(Error::Missing { purpose: PURPOSE, commands });
    }
    installer.install(PURPOSE, "llvm", || {
        let llvm = packages::llvm_suffix();
        let mut names = vec![];
        if needs_clang {
            names.extend([format!("clang{llvm}"), format!("llvm{llvm}")]);
        }
        if needs_rust {
            names.extend(rust_packages(&packages::available("rustc-")));
            names.push(format!("lld{llvm}"));
        }
        names
    })
}

/// Debian's recent Rust is `rustc-web`; Ubuntu's is the highest `rustc-1.N`.
fn rust_packages(available: &[String]) -> [String; 3] {
    let newest = available.iter().filter_map(|name| name.strip_prefix("rustc-1.")?.parse::<u32>().ok()).max();
    let flavour = match newest {
        Some(minor) if !available.iter().any(|name| name == "rustc-web") => format!("1.{minor}"),
        _ => "web".to_owned(),
    };
    [format!("rustc-{flavour}"), format!("cargo-{flavour}"), format!("rust-{flavour}-src")]
}

#[cfg(test)]
mod tests {
    use super::rust_packages;

    #[test]
    fn each_distribution_gets_its_own_recent_rust() {
        let chosen = |names: &[&str]| rust_packages(&names.iter().map(|name| name.to_string()).collect::<Vec<_>>());
        assert_eq!(chosen(&["rustc-web"]), ["rustc-web", "cargo-web", "rust-web-src"]);
        assert_eq!(chosen(&["rustc-1.100", "rustc-1.91"]), ["rustc-1.100", "cargo-1.100", "rust-1.100-src"]);
    }
}
