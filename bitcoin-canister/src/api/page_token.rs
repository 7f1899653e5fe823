use bitcoin::{BlockHash, hashes::Hash};
use mooring_chain::Height;
use serde_bytes::ByteBuf;

use super::Error;
use crate::utxos::Position;

/// Where a listing goes on. It holds all that is needed, so the canister keeps nothing between pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageToken {
    pub tip: BlockHash,
    /// The index of the address in the request.
    pub address: usize,
    pub next: Position,
}

impl PageToken {
    /// 72 bytes as in DFINITY's canister, and two more if the address is not the first.
    pub fn encode(&self) -> ByteBuf {
        let Position { height, txid, vout } = self.next;
        let address = (self.address as u16).to_be_bytes();
        let address = if self.address == 0 { &[][..] } else { &address };
        [&self.tip[..], &height.to_u32().to_be_bytes(), &txid, &vout.to_be_bytes(), address].concat().into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let decode = || {
            let (tip, rest) = bytes.split_first_chunk()?;
            let (height, rest) = rest.split_first_chunk()?;
            let (txid, rest) = rest.split_first_chunk()?;
            let (vout, rest) = rest.split_first_chunk()?;
            let address = if rest.is_empty() { 0 } else { u16::from_be_bytes(rest.try_into().ok()?).into() };
            let height = Height::new(u32::from_be_bytes(*height));
            let next = Position { height, txid: *txid, vout: u32::from_be_bytes(*vout) };
            Some(Self { tip: BlockHash::from_byte_array(*tip), address, next })
        };
        decode().ok_or(Error::MalformedPage("it does not have the length of a page token"))
    }
}
