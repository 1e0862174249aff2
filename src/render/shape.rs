//! The ways in which a plan can be written.

use super::guide::Guide;
use super::whole::on_whole_segments;
use crate::splice::{Slot, Snapshot};

/// How a session's breaks reach its player.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Shape {
    /// Each ad is a Period of the MPD, with its own ladder.
    #[default]
    Stitched,
    /// Stitched, and a live MPD is refreshed by MPD Patch between breaks.
    Patched,
    /// Stitched, and every Period has the content's Adaptation Sets and Representation ids.
    Uniform,
    /// Breaks are Alternative MPD events, and the player asks for each pod.
    Guided,
}

/// Which of a session's MPDs is written.
#[derive(Clone, Copy)]
pub enum Document<'a> {
    /// The session's own, with its ads in it.
    Stitched,
    /// One that leaves the guide's breaks to the player, and names no session.
    Guided(&'a Guide<'a>),
    /// One of a guided MPD's pods, as a static MPD.
    Pod,
}

impl Shape {
    /// The plan's Periods as this shape times them. Whatever describes a session's MPD starts from these.
    pub fn timed<'a>(self, snapshot: &Snapshot, plan: Vec<Slot<'a>>) -> Vec<Slot<'a>> {
        if self == Self::Uniform { on_whole_segments(snapshot, plan) } else { plan }
    }
}
