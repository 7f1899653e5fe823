//! The replica against the Internet Computer's interface specification, through the `pocket-ic` crate.

mod calls;
mod signing;
mod support;
