//! Descriptor checksums (BIP380), so that the built-in policies need no miniscript.

const INPUT_ALPHABET: &str =
    "0123456789()[],'/*abcdefgh@:$%{}IJKLMNOPQRSTUVWXYZ&+-.;<=>?!^_|~ijklmnopqrstuvwxyzABCDEFGH`#\"\\ ";
const OUTPUT_ALPHABET: &[u8; 32] = b"qpzry9x8gf2tvdw0s3jn54khce6mua7l";
const GENERATOR: [u64; 5] = [0xf5dee51989, 0xa9fdca3312, 0x1bab10e32d, 0x3706b1677a, 0x644d626ffd];

/// `descriptor#checksum`.
pub(super) fn append(descriptor: &str) -> String {
    let positions: Vec<u64> = descriptor.chars().filter_map(|c| INPUT_ALPHABET.find(c)).map(|at| at as u64).collect();
    // Each character gives its low five bits, and each three together give their high bits.
    let symbols = positions.chunks(3).flat_map(|three| {
        let high_bits = three.iter().fold(0, |sum, position| sum * 3 + (position >> 5));
        three.iter().map(|position| position & 31).chain([high_bits])
    });
    let residue = symbols.chain([0; 8]).fold(1, absorb) ^ 1;
    let checksum: String =
        (0..8).rev().map(|i| char::from(OUTPUT_ALPHABET[(residue >> (5 * i)) as usize & 31])).collect();
    format!("{descriptor}#{checksum}")
}

fn absorb(residue: u64, symbol: u64) -> u64 {
    let shifted = (residue & 0x7_ffff_ffff) << 5 ^ symbol;
    (0..5).filter(|bit| residue >> (35 + bit) & 1 == 1).fold(shifted, |sum, bit| sum ^ GENERATOR[bit])
}
