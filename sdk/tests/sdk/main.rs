//! The SDK's native tests. Those that use a [`world::World`] have a regtest `bitcoind` as their judge.

mod allowance;
mod bumping;
mod cosigning;
mod deposits;
mod failures;
mod fees;
mod model;
mod pace;
mod reading;
mod reorgs;
mod spending;
mod stored_format;
mod suspensions;
mod typed_input;
mod vectors;
mod world;
