//! A tree of blocks to mine on, and a canister to feed them to.

mod node;
mod world;

use bitcoin::{Address, Network, ScriptBuf};

pub use node::{NOW, Node, complete};
pub use world::{BlockId, Coin, GENESIS, REWARD, World, outpoints, payment};

/// A script of each kind that has an address, in turn.
pub fn script(n: u32) -> ScriptBuf {
    let (prefix, len, suffix): (&[u8], _, &[u8]) = match n % 8 {
        0 => (&[0, 20], 20, &[]),
        1 => (&[0x76, 0xa9, 20], 20, &[0x88, 0xac]),
        2 => (&[0xa9, 20], 20, &[0x87]),
        3 => (&[0, 32], 32, &[]),
        4 => (&[0x51, 32], 32, &[]),
        5 => (&[0x51, 2], 2, &[]),
        6 => (&[0x52, 32], 32, &[]),
        _ => (&[0x60, 40], 40, &[]),
    };
    // The payloads differ only at the end, as if someone had ground them.
    let payload = [&[0; 40][..], &(n / 8).to_be_bytes()].concat();
    [prefix, &payload[payload.len() - len..], suffix].concat().into()
}

pub fn address(n: u32) -> String {
    Address::from_script(&script(n), Network::Regtest).unwrap().to_string()
}
