//! What viewers are served from.

use std::sync::Arc;

use jiff::Timestamp;

use crate::render::Renderer;
use crate::splice::Snapshot;
use crate::splice::breaks::BreakId;
use crate::splice::viewing::Joined;

/// One refresh of a stream.
#[derive(Clone, Default)]
pub struct View {
    pub live: Option<Arc<Renderer>>,
    /// Beside `live` once a live stream has turned static, for viewers who come afterwards.
    pub on_demand: Option<Arc<Renderer>>,
    /// Rises when the origin starts a timeline that current viewers cannot play into.
    pub epoch: u32,
    /// When it last did.
    pub restarted: Option<Timestamp>,
    /// Breaks that began while the store was away. No replica plays an ad server's answer in them.
    pub unshared: Vec<BreakId>,
    /// The origin that it came from: 0 for `origin.url`, and from 1 for the backups.
    pub origin: usize,
    /// The length of the origin's MPD.
    pub(super) bytes: usize,
}

impl View {
    /// What a new viewer gets.
    pub fn current(&self) -> Option<&Arc<Snapshot>> {
        Some(&self.on_demand.as_ref().or(self.live.as_ref())?.snapshot)
    }

    /// `None` if the view no longer has the timeline that the viewer joined.
    pub fn renderer_for(&self, joined: &Joined) -> Option<&Renderer> {
        match joined.live {
            Some(join) if join.epoch == self.epoch => self.live.as_deref(),
            Some(_) => None,
            None => self.on_demand.as_deref(),
        }
    }
}
