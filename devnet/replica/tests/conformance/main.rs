//! The replica against the Internet Computer's interface specification, through the `pocket-ic` crate.

mod calls;
mod cycles;
mod install;
mod limits;
mod management;
mod messages;
mod metering;
mod program;
mod server;
mod signing;
mod support;
mod system_api;
mod time;
mod topology;
