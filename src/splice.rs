//! The splice: cut the content, fill the breaks, link the seams, write the MPD.
//!
//! A [`Snapshot`] is one origin refresh, and a [`Pod`] is one viewer's answer to one break.
//! [`Snapshot::plan`] lays them out as Periods, and [`Snapshot::write`] turns the plan into text.

pub mod breaks;
mod creative;
mod cut;
mod events;
mod evidence;
mod fill;
mod link;
pub mod live;
mod period;
mod plan;
mod pod;
mod rendition;
mod root;
mod snapshot;
mod stand_in;
mod write;

pub use creative::{Asset, Creative, CreativeSource, HOSTED};
pub use evidence::Evidence;
pub use fill::{Candidate, Offer, Role};
pub use link::Seam;
pub use plan::{Body, Fill, Resume, Slot};
pub use pod::{MAX_TRIM, Pod, PodAd};
pub use rendition::Rendition;
pub use snapshot::{Options, Snapshot};
pub use write::Viewer;

/// What a template leaves to each response.
#[derive(Clone, Copy, Debug)]
enum Hole {
    /// The MPD's attributes that depend on its ads.
    Totals,
    Location,
    /// The value of a `direct` UTCTiming.
    Now,
    /// From a Period's id to the end of its duration.
    Timing,
    /// The start of an ad's BaseURL, when that is on the proxy.
    Base,
    /// An ad Period's EventStreams.
    Events,
    /// The Period that the set of this index links to.
    Link(usize),
}

type Template = crate::render::output::Template<Hole>;

#[cfg(test)]
mod tests;
