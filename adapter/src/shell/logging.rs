//! The program's log. A program that embeds the adapter installs its own subscriber.

use crate::{
    Config,
    config::{LogDestination, LogFormat},
};
use std::{
    fs,
    io::{self, Write},
};
use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{EnvFilter, fmt};

const MAX_QUEUED_LINES: usize = 8192;

/// Installs the log that `config` describes; `RUST_LOG` overrides its level. Dropping the guard flushes it.
pub fn start_logging(config: &Config) -> io::Result<WorkerGuard> {
    let logger = &config.logger;
    let destination: Box<dyn Write + Send> = match &logger.log_destination {
        LogDestination::Stdout => Box::new(io::stdout()),
        LogDestination::Stderr => Box::new(io::stderr()),
        LogDestination::File(path) => Box::new(fs::File::options().create(true).append(true).open(path)?),
    };
    let queue = NonBlockingBuilder::default().buffered_lines_limit(MAX_QUEUED_LINES).lossy(!logger.block_on_overflow);
    let (writer, guard) = queue.finish(destination);
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| {
        EnvFilter::new(format!("{},mooring_adapter={}", logger.level().min(Level::WARN), logger.level()))
    });
    let subscriber = fmt().with_env_filter(filter).with_writer(writer).with_ansi(false).with_target(false);
    match logger.format {
        LogFormat::TextFull => subscriber.try_init(),
        LogFormat::Json => subscriber.json().try_init(),
    }
    .map_err(io::Error::other)?;
    Ok(guard)
}
