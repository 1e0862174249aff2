//! Streams: each origin MPD, fetched one request at a time and kept for all its viewers.
//!
//! What a refresh does next is `refresh`'s to say, and `driver` does it. `current` holds the result.

mod build;
mod built;
mod current;
mod directory;
mod driver;
mod error;
mod failover;
mod inband;
mod origin;
mod record;
mod refresh;
mod remote;
mod state;
mod stored;
mod target;
mod view;

pub use current::Health;
pub use directory::Streams;
pub use error::OriginError;
pub use remote::RemotePeriods;
pub use state::Stream;
pub use target::check_path;
pub use view::View;
