//! The splice: cut the content, fill the breaks, link the seams.
//!
//! A [`Snapshot`] is one origin refresh, and a [`Pod`] is one viewer's answer to one break.
//! [`Snapshot::plan`] lays them out as Periods, which `render` turns into text.

pub mod breaks;
mod creative;
mod cut;
mod evidence;
mod fill;
mod guided;
mod link;
pub mod live;
mod plan;
mod pod;
mod rendition;
mod snapshot;
mod stand_in;
pub mod viewing;

pub use creative::{Asset, Creative, CreativeSource, HOSTED};
pub use cut::{Cut, Extent, cut, cut_sidecar};
pub use evidence::Evidence;
pub use fill::{Candidate, Offer, Role};
pub use guided::GuidedBreak;
pub use link::{Kinds, Seam};
pub use plan::{Body, EMPTY_POD, Fill, Resume, Slot};
pub use pod::{MAX_TRIM, Pod, PodAd};
pub use rendition::{Rendition, index_to_list};
pub use snapshot::{Options, Snapshot};
pub use stand_in::dress;

#[cfg(test)]
mod tests;
