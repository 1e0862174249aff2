//! The other end of a connection.

use std::net::IpAddr;
use std::sync::Arc;

use super::proxy::Proxy;

/// Who is calling, and which proxy they have reached.
pub struct Peer {
    pub proxy: Arc<Proxy>,
    pub ip: IpAddr,
    /// The connection is past the cap, and is kept only to say so.
    pub over_cap: bool,
}
