//! Short names for long things, the same on every replica and in every release.

use std::fmt::Write;

/// The first `digits` of the SHA-256 of `bytes`, in hex.
pub fn hex(bytes: &[u8], digits: usize) -> String {
    let mut text = String::with_capacity(digits);
    for byte in ring::digest::digest(&ring::digest::SHA256, bytes).as_ref().iter().take(digits / 2) {
        let _ = write!(text, "{byte:02x}");
    }
    text
}

/// A UUID of version 8 that is the same wherever it is worked out.
pub fn uuid(name: &str) -> String {
    let hex = hex(name.as_bytes(), 32);
    format!("{}-{}-8{}-a{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}
