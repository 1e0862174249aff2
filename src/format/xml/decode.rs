//! Bytes to text, by what the file says of itself.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes by byte-order mark, else by the zero bytes of UTF-16, else by the XML declaration.
///
/// In UTF-8, a byte that does not belong is read as Windows-1252, the superset of Latin-1. A whole
/// file of undeclared Latin-1 is read that way too.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, _)), _) => encoding,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        // Editors re-save as UTF-8 and leave the declaration, so valid UTF-8 outranks it.
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => match declared(bytes) {
            Some(encoding) if encoding != WINDOWS_1252 || !is_mostly_utf_8(bytes) => encoding,
            _ => return mend_utf_8(bytes).into(),
        },
    };
    encoding.decode(bytes).0
}

fn mend_utf_8(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.push_str(&WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0);
    }
    text
}

/// Whether at least half of what is not ASCII is UTF-8.
fn is_mostly_utf_8(bytes: &[u8]) -> bool {
    let valid = bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars()).filter(|c| !c.is_ascii());
    let stray = bytes.utf8_chunks().flat_map(|chunk| chunk.invalid());
    valid.count() >= stray.count()
}

fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let declaration = head.trim_start().strip_prefix("<?xml")?.split("?>").next()?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    Encoding::for_label(label.as_bytes()).filter(|e| e.is_ascii_compatible() && *e != UTF_8)
}
