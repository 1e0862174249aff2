//! Creatives: each ad's MPD fetched or conditioned once, and shared by all who play it.

pub mod conditioning;
mod creatives;
mod dash;
mod failure;
mod identity;
mod index;
mod ladder;
mod lineup;
pub mod media;
mod options;
mod orders;
mod oversight;
mod pods;
mod record;
mod registry;
mod seen;
mod sighting;
mod signature;

pub use creatives::Creatives;
pub use ladder::FixedLadder;
pub use lineup::BreakLoader;
pub use options::LoadOptions;
pub use orders::{Change, OrderError};
pub use record::SeenCreative;
pub use registry::RecallError;
