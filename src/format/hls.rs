//! HTTP Live Streaming (RFC 8216 and its second edition).

#[allow(dead_code)]
pub mod keys;
pub mod read;
