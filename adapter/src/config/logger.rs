//! The `logger` field, in the form of the IC's logger configuration.

use serde::Deserialize;
use std::{fmt, path::PathBuf};

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, expecting = "an object such as {\"level\": \"info\"}")]
pub struct Logger {
    level: LogLevel,
    pub format: LogFormat,
    pub log_destination: LogDestination,
    /// Whether a slow destination holds the adapter up, rather than losing lines.
    pub block_on_overflow: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum LogLevel {
    Critical,
    Error,
    #[serde(alias = "warn")]
    Warning,
    #[default]
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    TextFull,
    Json,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum LogDestination {
    #[default]
    Stdout,
    Stderr,
    File(PathBuf),
}

impl Logger {
    pub fn level(&self) -> tracing::Level {
        match self.level {
            LogLevel::Critical | LogLevel::Error => tracing::Level::ERROR,
            LogLevel::Warning => tracing::Level::WARN,
            LogLevel::Info => tracing::Level::INFO,
            LogLevel::Debug => tracing::Level::DEBUG,
            LogLevel::Trace => tracing::Level::TRACE,
        }
    }
}

impl fmt::Display for Logger {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?}, {:?}, {:?}", self.level, self.format, self.log_destination)
    }
}
