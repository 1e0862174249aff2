//! Streams: each origin MPD, fetched one request at a time and kept for all its viewers.
//!
//! What a refresh does next is `refresh`'s to say, and `driver` does it. `current` holds the result.
//! `admission` says whether a request may reach a stream.

mod admission;
mod alternates;
mod budget;
mod build;
mod built;
mod catalogue;
mod copies;
mod current;
mod directory;
mod driver;
mod error;
mod failover;
mod heritage;
mod inband;
mod limits;
mod origin;
mod record;
mod records;
mod refresh;
mod remote;
mod sidecars;
mod state;
mod stored;
mod target;
mod token_check;
mod verdicts;
mod view;

pub use admission::{Admission, Claim};
pub use budget::Caller;
pub use copies::Copies;
pub use current::Health;
pub use directory::Streams;
pub use error::{NotAdmitted, OriginError};
pub use remote::RemotePeriods;
pub use sidecars::Sidecars;
pub use state::Stream;
pub use view::View;
