//! The canister, driven natively through its public interface.

mod api;
mod calls;
mod dry_run;
mod forks;
mod interface;
mod limits;
mod model;
mod pages;
mod real_data;
mod source;
mod stored_format;
mod support;
