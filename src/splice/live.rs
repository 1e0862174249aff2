//! A live stream's memory: what has been published, so that no later refresh contradicts it.

mod following;
mod frames;
mod ledger;
mod window;

pub use ledger::{Ledger, Refresh};
pub use window::{Window, follow_clock};

use crate::format::time::Time;

/// Why a refresh cannot follow what was published.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Regression {
    #[error("the origin went back: its segments end at {now} s, and had reached {before} s")]
    Edge { before: Time, now: Time },
    #[error("the origin changed its availabilityStartTime")]
    Anchor,
}
