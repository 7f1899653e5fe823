//! The SDK's native tests. Those that use a [`world::World`] have a regtest `bitcoind` as their judge.

mod spending;
mod world;
