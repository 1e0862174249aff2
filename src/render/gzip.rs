//! gzip (RFC 1952) for MPDs and playlists, fast enough to run on each response.
//!
//! An MPD repeats itself attribute by attribute and Period by Period. So a repeat is looked for only
//! at a quotation mark, and is then followed both ways for as long as it lasts. A playlist repeats
//! itself line by line, so there the mark is the line feed.

mod block;

use block::{Block, MIN_MATCH, WINDOW};

const HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];
/// How much text is hashed at a mark.
const KEY_BYTES: usize = 24;
const SLOTS: usize = 1024;

/// `length` bytes from `start` are those that are `distance` before them.
#[derive(Clone, Copy, Default)]
struct Repeat {
    start: usize,
    length: usize,
    distance: usize,
}

/// Where each hash was last seen. The short hash finds an attribute's name, and the long one the
/// same place in an earlier Period.
struct Seen {
    short: [u32; SLOTS],
    long: [u32; SLOTS],
}

pub fn compress(text: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(2048 + text.len() / 16);
    out.extend(HEADER);
    let mut block = Block::new(out);
    let mut seen = Seen { short: [0; SLOTS], long: [0; SLOTS] };
    let (mut written, mut searched) = (0, 0);
    let mark = if text.starts_with(b"#EXTM3U") { b'\n' } else { b'"' };
    while let Some((quote, key)) = next_key(text, searched, mark) {
        let mut best = Repeat::default();
        for earlier in seen.replace(key, quote) {
            let distance = quote.wrapping_sub(earlier as usize);
            if distance != best.distance
                && let Some(repeat) = repeat_at(text, quote, distance, written)
                && repeat.length > best.length
            {
                best = repeat;
            }
        }
        searched = quote + 1;
        if best.length > 0 {
            block.literals(&text[written..best.start]);
            block.back_reference(best.length, best.distance);
            written = best.start + best.length;
            searched = written;
        }
    }
    block.literals(&text[written..]);
    let mut out = block.finish();
    out.extend(crc32fast::hash(text).to_le_bytes());
    out.extend((text.len() as u32).to_le_bytes());
    out
}

impl Seen {
    /// Notes where `key` is, and gives the earlier places that may have the same text.
    fn replace(&mut self, key: &[u8; KEY_BYTES], place: usize) -> [u32; 2] {
        let slot = |value: u64| (value.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOTS.ilog2())) as usize;
        let [first, second, third] = [0, 1, 2].map(|index| word(&key.as_chunks().0[index]));
        let short = slot(first << 16);
        let long = slot(first ^ second.rotate_left(21) ^ third.rotate_left(42));
        [&mut self.long[long], &mut self.short[short]].map(|seen| std::mem::replace(seen, place as u32))
    }
}

fn word(bytes: &[u8; 8]) -> u64 {
    u64::from_le_bytes(*bytes)
}

/// The next mark, and the text that starts with it.
fn next_key(text: &[u8], mut from: usize, mark: u8) -> Option<(usize, &[u8; KEY_BYTES])> {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    loop {
        // Each mark becomes a zero byte, and the first of those borrows in the subtraction.
        let eight = word(text.get(from..)?.first_chunk()?) ^ (ONES * u64::from(mark));
        let zeros = eight.wrapping_sub(ONES) & !eight & (ONES << 7);
        if zeros != 0 {
            let quote = from + zeros.trailing_zeros() as usize / 8;
            return Some((quote, text[quote..].first_chunk()?));
        }
        from += 8;
    }
}

/// The repeat at that distance that takes in `place`, and starts no earlier than `floor`.
#[inline(always)]
fn repeat_at(text: &[u8], place: usize, distance: usize, floor: usize) -> Option<Repeat> {
    if !(1..=WINDOW.min(place)).contains(&distance) {
        return None;
    }
    let ahead = common_length(&text[place..], &text[place - distance..]);
    if ahead < MIN_MATCH {
        return None;
    }
    let mut start = place;
    while start > floor.max(distance) && text[start - 1] == text[start - 1 - distance] {
        start -= 1;
    }
    Some(Repeat { start, length: place + ahead - start, distance })
}

/// How many bytes the two share at their starts, leaving out the last few of `ours`.
#[inline(always)]
fn common_length(ours: &[u8], theirs: &[u8]) -> usize {
    const STRIDE: usize = 64;
    let mut length = 0;
    while let (Some(a), Some(b)) = (ours[length..].first_chunk(), theirs[length..].first_chunk()) {
        let difference = word(a) ^ word(b);
        if difference != 0 {
            return length + difference.trailing_zeros() as usize / 8;
        }
        length += 8;
        // Most repeats that come this far run on for a whole Period.
        if length == STRIDE {
            let strides = ours[length..].as_chunks::<STRIDE>().0.iter().zip(theirs[length..].as_chunks().0);
            length += STRIDE * strides.take_while(|(a, b)| are_equal(a, b)).count();
        }
    }
    length
}

/// A fold does not stop early, so it is vectorised.
fn are_equal<const N: usize>(a: &[u8; N], b: &[u8; N]) -> bool {
    a.iter().zip(b).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;

    fn inflate(packed: &[u8]) -> Vec<u8> {
        let mut text = Vec::new();
        flate2::read::GzDecoder::new(packed).read_to_end(&mut text).unwrap();
        text
    }

    #[test]
    fn zlib_inflates_it_to_the_text() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut word = |longest: usize| -> String {
                let length = random.usize(..longest);
                (0..length).map(|_| ['a', '"', '\u{e9}', '9', '\u{7f}'][random.usize(..5)]).collect()
            };
            let mut words: Vec<String> = [1, 2, 5, 8, 30, 200, 262, 600, 5000, 40_000].map(&mut word).into();
            words.extend(["\"".repeat(random.usize(250..530)), "x".repeat(random.usize(32_700..32_800))]);
            let count = random.usize(..12);
            let text: String = (0..count).map(|_| words[random.usize(..words.len())].as_str()).collect();
            assert!(inflate(&compress(text.as_bytes())) == text.as_bytes());
        }
    }

    #[test]
    fn a_repeat_at_the_edge_of_the_window_inflates() {
        let repeated = "\"abcdefghijklmnopqrstuvwxyz0123456789";
        for distance in WINDOW - 1..=WINDOW + 1 {
            let text = [repeated, &" ".repeat(distance - repeated.len()), repeated].concat();
            assert!(inflate(&compress(text.as_bytes())) == text.as_bytes());
        }
    }

    #[test]
    fn periods_take_at_most_twice_what_zlib_needs() {
        let mut text = String::new();
        for period in 0..60 {
            text += &format!(
                "<Period id=\"p-{0}000\" start=\"PT{0}S\"><AdaptationSet>",
                1_800_000_000 + 16 * period
            );
            for height in [234, 360, 432, 540, 720, 1080] {
                text +=
                    &format!("<Representation id=\"v{height}\" height=\"{height}\" codecs=\"avc1.640028\"/>");
            }
            text += "</AdaptationSet></Period>\n";
        }
        let mut zlib = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(6));
        zlib.write_all(text.as_bytes()).unwrap();
        assert!(compress(text.as_bytes()).len() <= 2 * zlib.finish().unwrap().len());
    }
}
