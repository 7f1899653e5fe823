//! A command's result, for people and for programs.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::fmt::Display;
use std::io::{self, Write};

#[derive(Serialize, Deserialize)]
pub struct Report {
    text: String,
    /// Goes to standard error, so that `text` alone can be captured.
    aside: Option<String>,
    pub json: Value,
    pub failed: bool,
}

impl Report {
    pub fn new(text: impl Display, json: Value) -> Self {
        Self { text: text.to_string(), aside: None, json, failed: false }
    }

    pub fn path(path: &std::path::Path) -> Self {
        Self::new(path.display(), json!({ "path": path.to_string_lossy() }))
    }

    pub fn failure(error: &anyhow::Error) -> Self {
        let message = format!("{error:#}");
        Self { failed: true, ..Self::new("", json!({ "error": message })).with_aside(format!("error: {message}")) }
    }

    pub fn with_aside(self, aside: String) -> Self {
        Self { aside: Some(aside), ..self }
    }

    /// A reader that has gone away, as `head` does, is no error.
    pub fn print(&self, as_json: bool) {
        if as_json {
            let _ = writeln!(io::stdout(), "{:#}", self.json);
            return;
        }
        if !self.text.is_empty() {
            let _ = writeln!(io::stdout(), "{}", printable(&self.text));
        }
        if let Some(aside) = &self.aside {
            let _ = writeln!(io::stderr(), "{}", printable(aside));
        }
    }
}

/// What a canister wrote must not steer the terminal.
fn printable(text: &str) -> String {
    let is_safe = |c: char| !c.is_control() || c == '\n' || c == '\t';
    text.trim_end().chars().map(|c| if is_safe(c) { c.to_string() } else { c.escape_debug().to_string() }).collect()
}

#[test]
fn control_characters_are_shown_and_not_obeyed() {
    assert_eq!(printable("a\u{1b}[2Jb\r\nδ\n"), "a\\u{1b}[2Jb\\r\nδ");
}
