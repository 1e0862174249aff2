//! gzip (RFC 1952) with no searching: the pieces of a response say where it repeats.
//!
//! A piece seen in the last 32 KiB becomes a back-reference. A long one that is new goes as
//! deflate blocks made once and kept with it. The rest goes as literals in the fixed Huffman code
//! (RFC 1951, 3.2.6).

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::sync::OnceLock;

use flate2::{Compress, Compression, FlushCompress};

const HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];
const WINDOW: usize = 32 * 1024;
const MAX_MATCH: usize = 258;
/// A back-reference costs about three bytes.
const MIN_MATCH: usize = 4;
/// Below this, the bytes that frame a piece's own blocks outweigh what they save.
const MIN_DEFLATED: usize = 128;
const END_OF_BLOCK: usize = 256;
const SLOTS: usize = 256;

/// Each literal and length symbol's bits, first bit lowest, and how many they are.
static FIXED_CODE: [(u16, u8); 288] = {
    let mut table = [(0, 0); 288];
    let mut symbol = 0_u16;
    while symbol < 288 {
        let (code, length) = match symbol {
            0..144 => (0x30 + symbol, 8),
            144..256 => (0x190 + symbol - 144, 9),
            256..280 => (symbol - 256, 7),
            _ => (0xc0 + symbol - 280, 8),
        };
        table[symbol as usize] = (code.reverse_bits() >> (16 - length), length);
        symbol += 1;
    }
    table
};

/// A stretch of a template that gzip treats as a unit.
#[derive(Debug)]
pub(super) struct Piece {
    pub end: usize,
    pub hash: u64,
    pub deflated: OnceLock<Box<[u8]>>,
}

pub(super) fn hash(bytes: &[u8]) -> u64 {
    foldhash::fast::FixedState::default().hash_one(bytes)
}

pub(super) struct Encoder {
    out: Vec<u8>,
    bits: u64,
    bit_count: u32,
    in_block: bool,
    /// How much of the text has been added.
    position: usize,
    /// The length of a back-reference that the next piece may lengthen.
    matched: usize,
    /// That of the last back-reference, or zero before the first.
    distance: usize,
    /// Where a piece of each hash last started.
    seen: [u32; SLOTS],
}

impl Encoder {
    pub fn new(capacity: usize) -> Self {
        let mut out = Vec::with_capacity(capacity + 4096);
        out.extend(HEADER);
        Self {
            out,
            bits: 0,
            bit_count: 0,
            in_block: false,
            position: 0,
            matched: 0,
            distance: 0,
            seen: [0; SLOTS],
        }
    }

    /// Adds the personal text with which `text` has grown since the last call.
    pub fn add_personal(&mut self, text: &[u8]) {
        if !self.go_on(text) {
            self.add_piece(text, hash(&text[self.position..]), None);
        }
    }

    /// Adds the pieces with which `text` has grown. They start at `offset` in their template.
    pub fn add_shared(&mut self, text: &[u8], pieces: &[Piece], offset: usize) {
        let base = self.position;
        let all_repeat = self.go_on(text);
        let mut start = base;
        for piece in pieces {
            let end = base + piece.end - offset;
            if all_repeat || (pieces.len() > 1 && self.go_on(&text[..end])) {
                self.seen[piece.hash as usize % SLOTS] = start as u32;
            } else {
                self.add_piece(&text[..end], piece.hash, Some(&piece.deflated));
            }
            start = end;
        }
    }

    fn repeats(&self, text: &[u8], distance: usize) -> bool {
        (1..=WINDOW).contains(&distance)
            && text[self.position - distance..].starts_with(&text[self.position..])
    }

    /// Lengthens the back-reference under way, if the new text carries it on.
    fn go_on(&mut self, text: &[u8]) -> bool {
        let goes_on = self.repeats(text, self.distance);
        if goes_on {
            self.matched += text.len() - std::mem::replace(&mut self.position, text.len());
        }
        goes_on
    }

    fn add_piece(&mut self, text: &[u8], hash: u64, deflated: Option<&OnceLock<Box<[u8]>>>) {
        let (start, piece) = (self.position, &text[self.position..]);
        let distance =
            start - std::mem::replace(&mut self.seen[hash as usize % SLOTS], start as u32) as usize;
        if piece.len() >= MIN_MATCH && self.repeats(text, distance) {
            self.flush_match(&text[..start]);
            (self.matched, self.distance) = (piece.len(), distance);
        } else if let Some(deflated) = deflated.filter(|_| piece.len() >= MIN_DEFLATED) {
            self.flush_match(&text[..start]);
            self.align(false);
            self.out.extend_from_slice(deflated.get_or_init(|| deflate(piece)));
        } else {
            // Periods are laid out alike, so a short new piece, such as an id, mostly differs from
            // the one at the current distance only in its middle.
            let earlier = &text[start - self.distance..text.len() - self.distance];
            let (head, tail) = if self.distance > 0 { common_ends(piece, earlier) } else { (0, 0) };
            self.matched += head;
            self.flush_match(&text[..start + head]);
            self.literals(&piece[head..piece.len() - tail]);
            self.matched = tail;
        }
        self.position = text.len();
    }

    pub fn finish(mut self: Box<Self>, text: &[u8]) -> Vec<u8> {
        self.flush_match(text);
        self.align(true);
        self.out.extend(crc32fast::hash(text).to_le_bytes());
        self.out.extend((text.len() as u32).to_le_bytes());
        self.out
    }

    /// RFC 1951, 3.2.5: past the first few, codes come in groups that each take one more extra bit.
    /// `text` ends with what was matched.
    fn flush_match(&mut self, text: &[u8]) {
        let (mut left, distance) = (std::mem::take(&mut self.matched), self.distance);
        if left < MIN_MATCH {
            return self.literals(&text[text.len() - left..]);
        }
        self.open_block();
        let group = |value: usize, bits: u32| {
            let extra = (value | 1).ilog2().saturating_sub(bits);
            (((extra as usize) << bits) + (value >> extra), value as u64 & ((1 << extra) - 1), extra)
        };
        let (code, rest, extra) = group(distance - 1, 1);
        let distance_bits = u64::from((code as u8).reverse_bits() >> 3) | rest << 5;
        while left > 0 {
            let length = if left > MAX_MATCH { MAX_MATCH.min(left - 3) } else { left };
            let (code, rest, length_extra) =
                if length == MAX_MATCH { (28, 0, 0) } else { group(length - 3, 2) };
            self.symbol(257 + code);
            self.put(rest | distance_bits << length_extra, length_extra + 5 + extra);
            left -= length;
        }
    }

    fn literals(&mut self, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        self.open_block();
        // ASCII takes eight bits a character, so four go at once.
        let (fours, rest) = if bytes.is_ascii() { bytes.as_chunks::<4>() } else { (&[][..], bytes) };
        for four in fours {
            self.put(u32::from_le_bytes(four.map(|byte| FIXED_CODE[usize::from(byte)].0 as u8)).into(), 32);
        }
        rest.iter().for_each(|&byte| self.symbol(byte.into()));
    }

    fn open_block(&mut self) {
        if !std::mem::replace(&mut self.in_block, true) {
            self.put(0b010, 3);
        }
    }

    /// Ends any open block, and reaches a byte's edge through an empty stored one.
    fn align(&mut self, last: bool) {
        if std::mem::take(&mut self.in_block) {
            self.symbol(END_OF_BLOCK);
        } else if !last {
            return;
        }
        self.put(last.into(), 3);
        self.out.extend(&self.bits.to_le_bytes()[..self.bit_count.div_ceil(8) as usize]);
        (self.bits, self.bit_count) = (0, 0);
        self.out.extend([0, 0, 0xff, 0xff]);
    }

    fn symbol(&mut self, symbol: usize) {
        let (bits, count) = FIXED_CODE[symbol];
        self.put(bits.into(), count.into());
    }

    fn put(&mut self, bits: u64, count: u32) {
        self.bits |= bits << self.bit_count;
        self.bit_count += count;
        if self.bit_count >= 32 {
            self.out.extend((self.bits as u32).to_le_bytes());
            (self.bits, self.bit_count) = (self.bits >> 32, self.bit_count - 32);
        }
    }
}

/// How many bytes two slices of one length share at their starts and at their ends, to within a word.
fn common_ends(ours: &[u8], theirs: &[u8]) -> (usize, usize) {
    let differing = |(a, b): (&[u8; 8], &[u8; 8])| u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b);
    let (mut head, mut tail) = (0, 0);
    for word in ours.as_chunks().0.iter().zip(theirs.as_chunks().0).map(differing) {
        head += word.trailing_zeros() as usize / 8;
        if word != 0 {
            break;
        }
    }
    for word in ours.as_rchunks().1.iter().zip(theirs.as_rchunks().1).rev().map(differing) {
        tail += word.leading_zeros() as usize / 8;
        if word != 0 {
            break;
        }
    }
    (head, tail.min(ours.len() - head))
}

/// Blocks that refer to nothing before them, and end on a byte's edge.
fn deflate(piece: &[u8]) -> Box<[u8]> {
    thread_local! {
        static DEFLATE: RefCell<Compress> = RefCell::new(Compress::new(Compression::default(), false));
    }
    // Room for the worst case, so that one call does it all.
    let mut blocks = Vec::with_capacity(piece.len() + piece.len() / 8 + 64);
    let done = DEFLATE.with_borrow_mut(|deflate| {
        deflate.reset();
        deflate.compress_vec(piece, &mut blocks, FlushCompress::Sync).is_ok()
            && blocks.len() < blocks.capacity()
    });
    if !done {
        blocks.clear();
        for stored in piece.chunks(u16::MAX.into()) {
            let length = stored.len() as u16;
            blocks.extend([[0].as_slice(), &length.to_le_bytes(), &(!length).to_le_bytes(), stored].concat());
        }
    }
    blocks.into()
}
