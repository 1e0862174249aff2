//! Sessions: who is watching, and what was decided for them. A session holds no document.
//!
//! What a session does next is [`crate::splice::viewing`]'s to say. This folder is its driver:
//! `serve` answers a request, `join`, `ask` and `due` carry out its actions, and `stored` is the store.

mod accounts;
mod ad_call;
mod ask;
mod beacons;
mod context;
mod decide;
mod decision;
mod directory;
mod due;
mod explanation;
mod gates;
pub mod guided;
mod held;
mod history;
pub mod hls;
mod join;
mod offer;
mod policies;
mod profile;
mod pushes;
mod renewals;
mod report;
mod reporter;
mod restore;
mod round;
mod serve;
mod shares;
mod state;
mod stored;
mod suppression;
mod visit;
mod vmap;
mod watching;
mod write_back;

pub use beacons::{SegmentRequest, creative_at, follow_break};
pub use directory::{Limits, Refusal, Sessions};
pub use explanation::{Explanation, Skipped};
pub use profile::{Choices, Form, Profile, is_valid_id, new_id};
pub use report::explain;
pub use restore::{last_target, watched_streams};
pub use serve::{manifest, patch, tracking};
pub use state::Session;
pub use state::session_uuid;
pub use suppression::Suppression;
pub use visit::{SessionError, Visit};
