//! MediaTailor's `availSuppression`: which of a live stream's breaks a session that starts now gets.

use serde::{Deserialize, Serialize};

use crate::format::time::Time;
use crate::format::vast::Offset;
use crate::splice::live::Window;
use crate::splice::viewing::{LiveJoin, Suppressed};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Suppression {
    /// Every break in the window is filled.
    Off,
    /// No break is filled that starts this long before the live edge, or earlier.
    Behind(Time),
    /// Nor one that starts up to this long after it. With `is_partial`, one that runs past that is.
    After { time: Time, is_partial: bool },
}

impl Suppression {
    /// `None` if no mode is given. `value` is `HH:MM:SS`.
    pub fn parse(
        mode: Option<&str>,
        value: Option<&str>,
        fill_policy: Option<&str>,
    ) -> Result<Option<Self>, &'static str> {
        let time = match value.map(Offset::parse) {
            None => Time::ZERO,
            Some(Some(Offset::Time(time))) => time,
            Some(_) => return Err("availSuppression: expected a value such as 00:00:30"),
        };
        let is_partial = fill_policy.is_some_and(|policy| policy.eq_ignore_ascii_case("PARTIAL_AVAIL"));
        Ok(Some(match mode.map(str::to_ascii_uppercase).as_deref() {
            None => return Ok(None),
            Some("OFF") => Self::Off,
            Some("BEHIND_LIVE_EDGE") => Self::Behind(time),
            Some("AFTER_LIVE_EDGE") => Self::After { time, is_partial },
            Some(_) => {
                return Err("availSuppression: expected the mode OFF, BEHIND_LIVE_EDGE or AFTER_LIVE_EDGE");
            }
        }))
    }

    pub(super) fn apply(self, join: &mut LiveJoin, window: &Window) {
        join.ads_from = window.start;
        join.suppressed = match self {
            Self::Off => None,
            Self::Behind(time) => Some(Suppressed::StartingBy(window.edge - time)),
            Self::After { time, is_partial: false } => Some(Suppressed::StartingBy(window.edge + time)),
            Self::After { time, is_partial: true } => Some(Suppressed::EndingBy(window.edge + time)),
        };
    }
}
