//! Finding and running other programs.

use crate::error::{Doing, Error};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{collections::VecDeque, env, fmt};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);
const LINES_KEPT: usize = 200;

/// Tells the user. Unlike `eprintln!`, this is not held back by the test harness.
pub(crate) fn announce(message: fmt::Arguments) {
    let _ = io::stderr().write_all(format!("mooring: {message}\n").as_bytes());
}

/// A path from the environment. An empty variable counts as unset.
pub(crate) fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

pub(crate) fn is_program(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

pub(crate) fn on_path(name: impl AsRef<Path>) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|dir| dir.join(&name)).find(|path| is_program(path))
}

/// Cargo, without the variables that an outer cargo sets for a test: build scripts would rerun on their account.
pub(crate) fn cargo(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    for (name, _) in env::vars_os() {
        let is_inherited = |prefix| name.as_encoded_bytes().starts_with(str::as_bytes(prefix));
        if ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"].into_iter().any(is_inherited) {
            command.env_remove(name);
        }
    }
    command
}

/// Runs a quick command and returns what it printed.
pub(crate) fn output(command: &mut Command) -> Result<String, Error> {
    let output = command.stdin(Stdio::null()).output().doing(|| format!("run {:?}", command.get_program()))?;
    if !output.status.success() {
        return Err(failed(command, String::from_utf8_lossy(&output.stderr).into_owned()));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Runs a command that may take long, showing one of its lines every few seconds.
///
/// Lines that `claim` accepts are the caller's. The last of the others go into the error.
pub(crate) fn with_progress(
    task: &str,
    mut command: Command,
    mut claim: impl FnMut(&str) -> bool,
) -> Result<(), Error> {
    let program = command.get_program().to_owned();
    let action = || format!("run {program:?}");
    let (reader, writer) = io::pipe().doing(action)?;
    command.stdin(Stdio::null()).stdout(writer.try_clone().doing(action)?).stderr(writer);
    let mut child = command.spawn().doing(action)?;
    // Our ends of the pipe must close, or reading never ends.
    command.stdout(Stdio::null()).stderr(Stdio::null());

    let (started, mut shown) = (Instant::now(), Instant::now());
    let mut recent = VecDeque::new();
    for line in BufReader::new(reader).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line).into_owned();
        if claim(&line) {
            continue;
        }
        if shown.elapsed() >= PROGRESS_INTERVAL {
            announce(format_args!("{task}, {} s: {:.90}", started.elapsed().as_secs(), line.trim()));
            shown = Instant::now();
        }
        if recent.len() == LINES_KEPT {
            recent.pop_front();
        }
        recent.push_back(line);
    }
    if child.wait().doing(action)?.success() { Ok(()) } else { Err(failed(&command, Vec::from(recent).join("\n"))) }
}

fn failed(command: &Command, output: String) -> Error {
    let words: Vec<_> = std::iter::once(command.get_program()).chain(command.get_args()).collect();
    Error::Failed { command: format!("`{}`", words.join(" ".as_ref()).display()), output }
}
