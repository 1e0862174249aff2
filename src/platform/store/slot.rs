//! Hash slots, as "Key distribution model" in the Redis Cluster specification defines them.

/// Starts every key in Redis. It has no braces, so a hash tag is always the caller's.
pub const PREFIX: &str = "dashsplice:";

pub const SLOTS: usize = 1 << 14;

/// A key's place in a Cluster. Keys of one slot are up, away and lost together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(u16);

impl Slot {
    pub fn of(key: &str) -> Self {
        let crc = match hash_tag(key) {
            Some(tag) => crc16(0, tag),
            None => crc16(crc16(0, PREFIX), key),
        };
        Self(crc % SLOTS as u16)
    }

    pub(super) fn index(self) -> usize {
        self.0.into()
    }
}

fn hash_tag(key: &str) -> Option<&str> {
    let (_, rest) = key.split_once('{')?;
    let (tag, _) = rest.split_once('}')?;
    if tag.is_empty() { None } else { Some(tag) }
}

/// Continues a CRC-16/XMODEM, a byte at a time. The shifts are the polynomial's: x^12 + x^5 + 1.
fn crc16(mut crc: u16, text: &str) -> u16 {
    for byte in text.bytes() {
        let mut high = (crc >> 8) ^ u16::from(byte);
        high ^= high >> 4;
        crc = (crc << 8) ^ (high << 12) ^ (high << 5) ^ high;
    }
    crc
}
