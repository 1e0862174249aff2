//! Writes boxes.

/// The caller keeps the parts under 4 GiB.
pub fn boxed(kind: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let size = 8 + parts.iter().map(|part| part.len()).sum::<usize>();
    [&[&(size as u32).to_be_bytes()[..], kind], parts].concat().concat()
}

pub fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

/// A box of 32-bit fields.
pub fn table(kind: &[u8; 4], values: &[u32]) -> Vec<u8> {
    boxed(kind, &[&words(values)])
}

pub fn tfdt(decode_time: u64) -> Vec<u8> {
    boxed(b"tfdt", &[&[1, 0, 0, 0], &decode_time.to_be_bytes()])
}
