//! Whom a response is for.

use jiff::Timestamp;

use super::shape::Shape;
use super::tokens::Tokens;

/// What a response says of whom it is for.
#[derive(Clone, Copy)]
pub struct Viewer<'a> {
    /// The scheme and host by which the viewer reaches the proxy.
    pub proxy: &'a str,
    /// The path and query of the session's MPD.
    pub path: &'a str,
    /// The path below which the session's tracked segments are.
    pub segments: &'a str,
    pub tokens: Tokens<'a>,
    pub shape: Shape,
    pub now: Timestamp,
}
