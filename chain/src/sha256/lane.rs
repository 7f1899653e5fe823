//! Cuts one message after another into padded chunks.

use super::Message;

pub type Chunk = [u8; 64];

#[derive(Clone, Copy)]
enum Padding {
    NotBegun,
    LacksLength,
    Done,
}

pub struct Lane<'a> {
    /// The index of the message, or `None` if the lane is idle.
    message: Option<usize>,
    pieces: Message<'a>,
    bits: u64,
    padding: Padding,
    buffer: Chunk,
}

impl<'a> Lane<'a> {
    pub fn new(message: Option<(usize, &Message<'a>)>) -> Self {
        let mut lane = Self { message: None, pieces: [&[]; 3], bits: 0, padding: Padding::Done, buffer: [0; 64] };
        lane.start(message);
        lane
    }

    #[inline(always)]
    pub fn start(&mut self, message: Option<(usize, &Message<'a>)>) {
        self.message = message.map(|(index, _)| index);
        if let Some((_, &[a, b, c])) = message {
            (self.pieces, self.padding) = ([a, b, c], Padding::NotBegun);
            self.bits = 8 * (a.len() + b.len() + c.len()) as u64;
        }
    }

    #[inline(always)]
    pub fn next_chunk(&mut self) -> &Chunk {
        if let Some((chunk, rest)) = self.pieces[0].split_first_chunk() {
            self.pieces[0] = rest;
            return chunk;
        }
        self.gather();
        &self.buffer
    }

    /// The index of the message, once its last chunk has been taken.
    #[inline(always)]
    pub fn finished(&self) -> Option<usize> {
        self.message.filter(|_| matches!(self.padding, Padding::Done))
    }

    /// Makes a chunk from the ends of pieces and the padding.
    #[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
    #[inline(never)]
    fn gather(&mut self) {
        self.buffer = [0; 64];
        let mut len = 0;
        for _ in 0..self.pieces.len() {
            let [piece, second, third] = self.pieces;
            let (taken, rest) = piece.split_at(piece.len().min(64 - len));
            // Most pieces are empty, and a copy is a call.
            if !taken.is_empty() {
                self.buffer[len..][..taken.len()].copy_from_slice(taken);
            }
            len += taken.len();
            self.pieces = if rest.is_empty() { [second, third, &[]] } else { [rest, second, third] };
            if len == 64 {
                return;
            }
        }
        if let Padding::NotBegun = self.padding {
            self.buffer[len] = 0x80;
            len += 1;
        }
        self.padding = Padding::LacksLength;
        if len <= 56 {
            self.buffer[56..].copy_from_slice(&self.bits.to_be_bytes());
            self.padding = Padding::Done;
        }
    }
}
