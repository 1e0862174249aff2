//! A live stream's memory: what has been published, so that no later refresh contradicts it.
//!
//! A refresh is first laid on the published timeline (`alignment`). Its Periods are then held to
//! what was published of them (`periods`, `tracks`). Where the origin no longer bears that out, the
//! published Periods are closed and kept in the ledger (`retained`), and a new Period follows them.
//! Last, its cues become breaks (`following`, `fixing`).

mod alignment;
mod arrival;
mod blackouts;
mod clock;
mod fixing;
mod following;
mod ledger;
mod periods;
mod regression;
mod retained;
mod tracks;
mod window;

pub use clock::{follow_clock, list_open_templates};
pub use ledger::{Ledger, Refresh};
pub use regression::{Regression, Suspicion};
pub(super) use retained::extend_timeline;
pub use window::Window;
