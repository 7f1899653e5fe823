//! The system's package manager.

use crate::command::{announce, on_path, output, with_progress};
use crate::{Error, cache};
use std::process::Command;

/// Clang versions that build Bitcoin Core, the tried one first.
pub(crate) const CLANG_VERSIONS: [u32; 6] = [19, 20, 21, 22, 18, 17];

/// How software gets onto this machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Installer {
    /// Debian or Ubuntu, as root.
    Apt,
    /// Debian or Ubuntu, where the user must run the commands.
    SudoApt,
    Homebrew,
    Unknown,
}

impl Installer {
    pub(crate) fn detect() -> Self {
        // SAFETY: geteuid has no preconditions.
        let is_root = unsafe { libc::geteuid() } == 0;
        match on_path("apt-get") {
            _ if cfg!(target_os = "macos") => Self::Homebrew,
            Some(_) if is_root => Self::Apt,
            Some(_) => Self::SudoApt,
            None => Self::Unknown,
        }
    }

    /// Installs the packages that `choose` names once the package lists are fresh, or says how to.
    pub(crate) fn install(
        self,
        purpose: &'static str,
        formula: &str,
        choose: impl FnOnce() -> Vec<String>,
    ) -> Result<(), Error> {
        if self != Self::Apt {
            return Err(Error::Missing { purpose, commands: self.advice(formula, &choose()) });
        }
        let _lock = cache::lock(&cache::cache_dir()?, "packages")?;
        announce(format_args!("{purpose} needs system packages; updating the package lists"));
        // One unreachable source fails the update, but need not fail the installation.
        let _ = apt_get("updating the package lists", &["update"], &[]);
        let packages = choose();
        announce(format_args!("installing {}", packages.join(" ")));
        // An interrupted installation must be finished before apt-get starts another.
        let _ = output(Command::new("dpkg").args(["--configure", "-a"]).env("DEBIAN_FRONTEND", "noninteractive"));
        apt_get("installing", &["install", "--yes", "--no-install-recommends", "--no-remove"], &packages)
    }

    fn advice(self, formula: &str, packages: &[String]) -> Vec<String> {
        let packages = packages.join(" ");
        match self {
            Self::Apt | Self::SudoApt => vec![
                "sudo apt-get update".to_owned(),
                format!("sudo apt-get install --no-install-recommends --no-remove {packages}"),
            ],
            Self::Homebrew => vec![format!("brew install {formula}")],
            Self::Unknown => vec![format!("# install your system's equivalent of Debian's {packages}")],
        }
    }
}

fn apt_get(task: &str, args: &[&str], packages: &[String]) -> Result<(), Error> {
    let mut command = Command::new("apt-get");
    command.env("DEBIAN_FRONTEND", "noninteractive").args(["-o", "DPkg::Lock::Timeout=600"]).args(args).args(packages);
    with_progress(task, command, |_| false)
}

/// The names of the packages that start with `prefix` and that apt knows of.
pub(crate) fn available(prefix: &str) -> Vec<String> {
    let names = output(Command::new("apt-cache").args(["pkgnames", prefix])).unwrap_or_default();
    names.lines().map(str::to_owned).collect()
}

/// The suffix of the LLVM packages to install, such as `-19`.
pub(crate) fn llvm_suffix() -> String {
    let known = available("clang-");
    let version = CLANG_VERSIONS.into_iter().find(|version| known.contains(&format!("clang-{version}")));
    format!("-{}", version.unwrap_or(CLANG_VERSIONS[0]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advice(installer: Installer) -> String {
        installer.install("building", "llvm", || vec!["clang-19".into(), "cmake".into()]).unwrap_err().to_string()
    }

    #[test]
    fn without_root_the_error_holds_the_commands_to_run() {
        let expected =
            "    sudo apt-get update\n    sudo apt-get install --no-install-recommends --no-remove clang-19 cmake\n";
        assert!(advice(Installer::SudoApt).ends_with(expected));
        assert!(advice(Installer::Homebrew).ends_with("    brew install llvm\n"));
        assert!(advice(Installer::Unknown).contains("clang-19 cmake"));
    }
}
