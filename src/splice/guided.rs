//! Server-guided insertion: the breaks that are left to the player, and their places.
//!
//! A player asks for a pod before its break begins, so in live both ends are forecast.

use std::ops::Range;

use super::breaks::{Break, BreakId, Mode, Opening};
use super::snapshot::Snapshot;
use crate::format::time::Time;

/// A player keeps the first that it hears of a break, so one that may yet change is not told early.
const NOTICE: Time = Time::from_secs(60);

/// A break as a guided MPD tells of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GuidedBreak {
    pub id: BreakId,
    /// On the origin's timeline. It is empty for an insertion.
    pub span: Range<Time>,
    /// A live break that ends before its cue or its booking said that it would.
    pub returns_early: bool,
}

impl Break {
    /// Whether guided output leaves it to the player. A player could decline a blackout.
    pub fn is_left_to_player(&self) -> bool {
        matches!(self.mode, Mode::Replace | Mode::Insert) && !self.is_blackout()
    }
}

impl Snapshot {
    /// As fixed, else as forecast.
    pub fn expected_span(&self, ad_break: &Break) -> Range<Time> {
        let start = match &ad_break.opening {
            Some(opening) => opening.start,
            // One whose cue came late will start at the first segment that is not yet published.
            None => self.grid.forecast_nearest(ad_break.signal.start).max(self.grid.edge()),
        };
        let end = ad_break.end.unwrap_or_else(|| self.grid.forecast_nearest(ad_break.signal.end));
        start..end.max(start)
    }

    /// The break with an opening, which is forecast if it is not fixed.
    pub fn as_if_begun(&self, ad_break: &Break) -> Break {
        let forecast = || Opening::at(self.expected_span(ad_break).start, &self.mpd);
        Break { opening: ad_break.opening.clone().or_else(forecast), ..ad_break.clone() }
    }

    /// `None` for a break that a guided MPD does not tell of now.
    pub fn guided_break(&self, ad_break: &Break) -> Option<GuidedBreak> {
        let span = self.expected_span(ad_break);
        let is_in_reach = self.window.is_none_or(|window| {
            let latest = if window.ended { window.edge } else { window.edge + NOTICE };
            span.end > window.start && span.start < latest
        });
        let has_length = ad_break.mode == Mode::Insert || !span.is_empty();
        if !ad_break.is_left_to_player() || !is_in_reach || !has_length {
            return None;
        }
        let signal = &ad_break.signal;
        let (start, length) =
            signal.cue().map_or((signal.start, signal.duration()), |cue| (cue.time, cue.duration));
        let first_end = start + length.unwrap_or(self.options.max_duration);
        let is_cut_short = !span.is_empty() && span.end + self.grid.step() <= first_end;
        Some(GuidedBreak { id: ad_break.id, span, returns_early: self.window.is_some() && is_cut_short })
    }
}
