//! Sessions: who is watching, and what was decided for them. A session holds no document.
//!
//! What a session does next is [`crate::splice::viewing`]'s to say. This folder is its driver:
//! `serve` answers a request, `ask` and `settle` carry out its actions, and `stored` is the store.

mod accounts;
mod ad_call;
mod ask;
mod beacons;
mod context;
mod decide;
mod decision;
mod directory;
mod explanation;
pub mod guided;
mod held;
mod profile;
mod recall;
mod report;
mod reporter;
mod serve;
mod settle;
mod shares;
mod state;
mod stored;
mod visit;
mod watching;
mod write_back;

pub use beacons::{creative_at, fire, offered_url};
pub use directory::{Limits, Refusal, Sessions};
pub use explanation::{Explanation, Skipped};
pub use profile::{Choices, Form, Profile, is_valid_id, new_id};
pub use recall::{last_target, recall, watched_streams};
pub use report::explain;
pub use serve::{manifest, patch, tracking};
pub use state::Session;
pub use visit::{SessionError, Visit};
