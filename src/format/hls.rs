//! HTTP Live Streaming (RFC 8216 and its second edition).

pub mod keys;
pub mod read;
