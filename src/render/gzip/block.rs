//! One deflate block in the fixed Huffman code (RFC 1951, 3.2.6), which needs no table to be built or sent.

pub const WINDOW: usize = 32 * 1024;
/// A back-reference costs about three bytes.
pub const MIN_MATCH: usize = 4;
const MAX_MATCH: usize = 258;
const END_OF_BLOCK: usize = 256;

/// Bits in the order that they are sent, the first lowest.
#[derive(Clone, Copy)]
struct Bits {
    value: u32,
    count: u32,
}

impl Bits {
    const fn then(self, later: Self) -> Self {
        Self { value: self.value | later.value << self.count, count: self.count + later.count }
    }
}

/// A Huffman code is sent from its highest bit.
const fn huffman(code: usize, count: u32) -> Bits {
    Bits { value: (code as u32).reverse_bits() >> (32 - count), count }
}

/// The code of a literal, a length's group or the block's end.
const fn symbol(symbol: usize) -> Bits {
    match symbol {
        0..144 => huffman(0x30 + symbol, 8),
        144..256 => huffman(0x190 + symbol - 144, 9),
        256..280 => huffman(symbol - 256, 7),
        _ => huffman(0xc0 + symbol - 280, 8),
    }
}

/// RFC 1951, 3.2.5: values come in groups, and each `1 << step` groups take one more extra bit.
/// Gives the group's number and the extra bits.
const fn group(value: usize, step: u32) -> (usize, Bits) {
    let count = (value | 1).ilog2().saturating_sub(step);
    (((count as usize) << step) + (value >> count), Bits { value: value as u32 & ((1 << count) - 1), count })
}

static LENGTHS: [Bits; MAX_MATCH + 1] = {
    let mut table = [symbol(285); MAX_MATCH + 1];
    let mut length = 3;
    while length < MAX_MATCH {
        let (number, extra) = group(length - 3, 2);
        table[length] = symbol(257 + number).then(extra);
        length += 1;
    }
    table
};

pub struct Block {
    out: Vec<u8>,
    /// Bits that are not in `out` yet, and how many. There are fewer than 64.
    pending: u64,
    pending_count: u32,
}

impl Block {
    /// Starts the last block of a stream, after what `out` has.
    pub fn new(out: Vec<u8>) -> Self {
        Self { out, pending: 0b011, pending_count: 3 }
    }

    #[inline(always)]
    pub fn literals(&mut self, mut bytes: &[u8]) {
        // The code of an ASCII character has eight bits, so eight of them go at once.
        while let Some((eight, rest)) = bytes.split_first_chunk::<8>()
            && eight.is_ascii()
        {
            let codes = u64::from_be_bytes(*eight) + u64::from_be_bytes([0x30; 8]);
            self.put(codes.reverse_bits(), 64);
            bytes = rest;
        }
        for &byte in bytes {
            self.put_bits(symbol(byte.into()));
        }
    }

    #[inline(always)]
    pub fn back_reference(&mut self, mut length: usize, distance: usize) {
        let (number, extra) = group(distance - 1, 1);
        let distance = huffman(number, 5).then(extra);
        while length > MAX_MATCH {
            // What is left must be long enough for a back-reference.
            let part = MAX_MATCH.min(length - 3);
            self.put_bits(LENGTHS[part].then(distance));
            length -= part;
        }
        self.put_bits(LENGTHS[length].then(distance));
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.put_bits(symbol(END_OF_BLOCK));
        self.out.extend(&self.pending.to_le_bytes()[..self.pending_count.div_ceil(8) as usize]);
        self.out
    }

    #[inline(always)]
    fn put_bits(&mut self, bits: Bits) {
        self.put(bits.value.into(), bits.count);
    }

    #[inline(always)]
    fn put(&mut self, value: u64, count: u32) {
        let room = 64 - self.pending_count;
        self.pending |= value << self.pending_count;
        self.pending_count += count;
        if count >= room {
            self.out.extend_from_slice(&self.pending.to_le_bytes());
            self.pending = value.unbounded_shr(room);
            self.pending_count -= 64;
        }
    }
}
