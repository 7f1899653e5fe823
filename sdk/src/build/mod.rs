//! Transaction building: coin selection, fees and relay policy. Nothing here makes a call.

mod builder;
mod draft;
pub(crate) mod fee;
mod outputs;
mod select;
mod spend;

pub(crate) use builder::Builder;
pub use draft::{Draft, Utxo};
pub use spend::Spend;
#[cfg(feature = "psbt")]
pub(crate) use spend::checked_total;
pub(crate) use spend::{Options, Order, Rest};
