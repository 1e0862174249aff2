//! The splice: cut the content, fill the breaks, link the seams.
//!
//! A [`Snapshot`] is one origin refresh, and a [`Pod`] is one viewer's answer to one break.
//! [`Snapshot::plan`] lays them out as Periods, which `render` turns into text.

mod alternate;
pub mod breaks;
mod creative;
mod cut;
mod fill;
mod fitted_ad;
mod guided;
pub mod hls;
mod link;
pub mod live;
mod media_facts;
mod plan;
mod pod;
mod snapshot;
mod stand_in;
pub mod viewing;

pub use alternate::{Alternate, AlternatePart, Feed, FeedState};
pub use creative::{Asset, Creative, CreativeSource, HOSTED};
pub use cut::{Cut, Extent};
pub use fill::{Candidate, CreativeId, Offer, Role};
pub use fitted_ad::FittedAd;
pub use guided::GuidedBreak;
pub use link::{LinkKinds, Seam};
pub use media_facts::MediaFacts;
pub use plan::{Body, EMPTY_POD, Fill, Slot};
pub use pod::{FIRST_SEGMENT, MAX_TRIM, Pod, PodAd, holds_moment};
pub use snapshot::{About, Options, Snapshot};
pub use stand_in::{Preference, StandIn};

#[cfg(test)]
mod tests;
