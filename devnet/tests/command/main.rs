//! The `mooring` command, run as a user runs it.

mod demo;
mod live;
mod terminal;
