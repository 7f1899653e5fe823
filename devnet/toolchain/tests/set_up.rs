//! The set-up of `bitcoind`, with scripts standing in for the compilers.

use std::os::unix::{fs::PermissionsExt, process::CommandExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::{fs, thread, time::Duration};
use tempfile::TempDir;

/// Leaves half a program behind while the file `hold` exists.
const NINJA: &str = r#"
echo run >> "$HOME/builds"
mkdir -p "$2/bin" && printf '#!/bin/sh\n' > "$2/bin/bitcoind" && chmod +x "$2/bin/bitcoind"
touch "$HOME/started"
while [ -e "$HOME/hold" ]; do sleep 0.02; done
[ -e "$HOME/fail" ] && echo "out of disk space" && exit 1
echo 'echo whole' >> "$2/bin/bitcoind"
"#;
const CARGO: &str = r#"echo '{"target_directory": "", "workspace_root": "",
    "packages": [{"name": "libbitcoinkernel-sys", "manifest_path": "/source/Cargo.toml"}]}'"#;

struct Machine(TempDir);

impl Machine {
    fn new() -> Self {
        let machine = Self(tempfile::tempdir().unwrap());
        fs::create_dir_all(machine.path("include/boost")).unwrap();
        fs::create_dir(machine.path("bin")).unwrap();
        for (name, script) in [("ninja", NINJA), ("cargo", CARGO), ("cmake", ""), ("clang++", "echo 19.1.0")] {
            machine.install(name, script);
        }
        machine
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn install(&self, name: &str, script: &str) -> PathBuf {
        let path = self.path("bin").join(name);
        fs::write(&path, format!("#!/bin/sh\nPATH=/usr/bin:/bin\n{script}\n")).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path
    }

    fn find_bitcoind(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mooring-toolchain"));
        command.arg("bitcoind").env_clear().env("PATH", self.path("bin"));
        command.env("HOME", self.0.path()).env("BOOST_ROOT", self.0.path());
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
        command
    }

    /// Starts a set-up, and returns when it is in mid-build.
    fn start_held_build(&self) -> std::process::Child {
        fs::write(self.path("hold"), "").unwrap();
        let mut child = self.find_bitcoind().spawn().unwrap();
        while !self.path("started").exists() {
            assert_eq!(child.try_wait().unwrap(), None, "the set-up ended early");
            thread::sleep(Duration::from_millis(10));
        }
        child
    }

    fn builds(&self) -> usize {
        fs::read_to_string(self.path("builds")).unwrap_or_default().lines().count()
    }
}

fn found(output: Output) -> PathBuf {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}

fn complaint(output: Output) -> String {
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

fn is_whole(program: &Path) -> bool {
    fs::read_to_string(program).unwrap().contains("whole")
}

/// One test, since writing a script while another thread forks can leave it "busy".
#[test]
fn bitcoind_is_found_or_built_and_the_cache_is_never_broken() {
    the_users_own_comes_first();
    concurrent_set_ups_build_once();
    an_interrupted_set_up_is_begun_again();
    a_failed_build_says_why_and_caches_nothing();
    missing_tools_are_named();
}

fn the_users_own_comes_first() {
    let machine = Machine::new();
    let (on_path, named) = (machine.install("bitcoind", ""), machine.install("other", ""));
    assert_eq!(found(machine.find_bitcoind().output().unwrap()), on_path);
    assert_eq!(found(machine.find_bitcoind().env("BITCOIND_EXE", &named).output().unwrap()), named);
    let error = complaint(machine.find_bitcoind().env("BITCOIND_EXE", "/no/such/file").output().unwrap());
    assert!(error.contains("BITCOIND_EXE") && error.contains("/no/such/file"), "{error}");
    assert_eq!(machine.builds(), 0);
}

fn concurrent_set_ups_build_once() {
    let machine = Machine::new();
    let (first, second) = (machine.start_held_build(), machine.find_bitcoind().spawn().unwrap());
    fs::remove_file(machine.path("hold")).unwrap();
    for set_up in [first, second] {
        assert!(is_whole(&found(set_up.wait_with_output().unwrap())));
    }
    assert_eq!(machine.builds(), 1);
}

fn an_interrupted_set_up_is_begun_again() {
    let machine = Machine::new();
    let mut set_up = machine.start_held_build();
    // SAFETY: kill has no preconditions, and the group is the one made for this child.
    assert_eq!(unsafe { libc::kill(-(set_up.id() as i32), libc::SIGKILL) }, 0);
    set_up.wait().unwrap();
    fs::remove_file(machine.path("hold")).unwrap();
    assert!(is_whole(&found(machine.find_bitcoind().output().unwrap())));
    assert_eq!(machine.builds(), 2);
}

fn a_failed_build_says_why_and_caches_nothing() {
    let machine = Machine::new();
    fs::write(machine.path("fail"), "").unwrap();
    assert!(complaint(machine.find_bitcoind().output().unwrap()).contains("out of disk space"));
    fs::remove_file(machine.path("fail")).unwrap();
    assert!(is_whole(&found(machine.find_bitcoind().output().unwrap())));
}

fn missing_tools_are_named() {
    let machine = Machine::new();
    fs::remove_file(machine.path("bin/ninja")).unwrap();
    let error = complaint(machine.find_bitcoind().output().unwrap());
    assert!(error.contains(if cfg!(target_os = "macos") { "brew install bitcoin" } else { "ninja-build" }), "{error}");
}
