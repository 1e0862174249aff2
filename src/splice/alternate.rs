//! What a blackout plays in place of the programme: the Periods of a title or of another live stream.
//!
//! A live stream's ledger carries them, so every replica writes the same and only appends to it.
//! Wherever the alternate has no Period, the viewer gets slate.

mod feed;
mod part;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use feed::Feed;
pub use part::AlternatePart;

use super::Snapshot;
use super::breaks::{Blackout, Break, Opening, SAME_INSTANT};
use super::link::Identity;
use super::live::Window;
use crate::format::time::Time;
use feed::Placed;

/// An alternate is fetched from this long before its blackout starts.
const NOTICE: Time = Time::from_secs(30);
/// Each part of a live stream is stored at every refresh.
const MAX_LIVE_PARTS: usize = 256;
const MAX_PARTS: usize = 4096;

/// What is known of one alternate.
#[derive(Clone, Copy, Default)]
pub struct FeedState<'a> {
    /// Its last good MPD.
    pub feed: Option<&'a Feed>,
    /// What was wrong with its last answer.
    pub failure: Option<&'a str>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Alternate {
    /// In order.
    pub parts: Vec<AlternatePart>,
    /// The end of the last part that has left the window. Slate that follows it keeps that start.
    pub(super) front: Option<Time>,
    /// What plays before this is fixed. Its viewers get nothing later, not even the programme.
    pub(super) settled: Option<Time>,
    /// Why slate plays now.
    pub failure: Option<String>,
}

/// The stream that an alternate is spliced into.
#[derive(Clone, Copy)]
struct Host {
    window: Option<Window>,
    anchor: Option<jiff::Timestamp>,
    step: Time,
}

impl Alternate {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether the two have started different Periods that last into `span`.
    pub fn contradicts(&self, other: &Self, span: Range<Time>) -> bool {
        let until = self.settled.min(other.settled).unwrap_or(Time::MIN).min(span.end) - SAME_INSTANT;
        let starts = |alternate: &Self| -> Vec<Time> {
            let shown = alternate.parts.iter().filter(|part| part.to.is_none_or(|to| to > span.start));
            shown.map(|part| part.from).filter(|&from| from < until).collect()
        };
        starts(self) != starts(other)
    }

    fn is_complete(&self, span: &Break) -> bool {
        span.end.is_some() && self.settled >= span.end
    }

    /// Settles as much of `span` as can be, with the feed or else with slate.
    fn follow(&mut self, span: &Break, opening: &Opening, state: FeedState<'_>, host: Host) {
        let reach = span.end.or(host.window.map(|window| window.edge)).unwrap_or(opening.start);
        self.settled.get_or_insert(opening.start);
        let placed = state.feed.map(|feed| feed.place(opening, host)).transpose();
        let taken = placed.and_then(|placed| {
            let is_whole = placed.as_ref().map_or(Ok(false), |feed| self.take(feed, span, reach, host))?;
            Ok(is_whole || self.can_wait_for(placed.as_ref(), state.failure.is_some(), host))
        });
        let lack =
            if state.feed.is_some() { "it lists no segments for this time" } else { "it has not answered" };
        let cause = match taken {
            Ok(true) => return,
            Ok(false) => state.failure.unwrap_or(lack).to_owned(),
            Err(cause) => cause,
        };
        if self.settled < Some(reach - SAME_INSTANT) {
            self.close_last_part();
            (self.settled, self.failure) = (Some(reach), Some(cause));
        } else {
            self.settled = self.settled.max(span.end);
        }
    }

    /// Takes what the feed has before `reach`, and says whether that is all of it.
    fn take(&mut self, feed: &Placed<'_>, span: &Break, reach: Time, host: Host) -> Result<bool, String> {
        // Nothing is released past the live edge, so an early end has nothing to take back.
        let limit = if span.end.is_some() { reach } else { reach - SAME_INSTANT };
        let most = if host.window.is_some() { MAX_LIVE_PARTS } else { MAX_PARTS };
        let lead = feed.step().max(host.step.scaled(2, 1));
        let oldest = host.window.map_or(Time::MIN, |window| window.start - lead);
        loop {
            if let Some(open) = self.parts.last_mut().filter(|part| part.to.is_none()) {
                open.extend(feed, limit);
                self.settled = self.settled.max(Some(open.reached()));
            }
            let settled = self.settled.unwrap_or(oldest);
            if settled + SAME_INSTANT >= reach {
                self.settled = self.settled.max(span.end);
                return Ok(true);
            }
            let Some(part) = feed.join(settled.max(oldest), limit) else { return Ok(false) };
            if part.from >= limit || part.reached() <= settled {
                return Err("it has a hole here".into());
            } else if self.parts.len() >= most {
                return Err(format!("it would take more than {most} Periods"));
            }
            self.close_last_part();
            self.parts.push(part);
            self.failure = None;
        }
    }

    /// Two live streams list the same moment at different times, and one request can be lost. A
    /// replica that takes over from another may have an old MPD of the feed, or none yet.
    fn can_wait_for(&self, feed: Option<&Placed<'_>>, is_failing: bool, host: Host) -> bool {
        let Some(window) = host.window.filter(|window| !window.ended) else { return false };
        let playing = self.parts.last().filter(|part| part.to.is_none());
        let own_step = playing.and_then(|part| part.period.reference()?.segments.usual_duration());
        let refresh = feed.map(Placed::step).or(own_step).unwrap_or(host.step) + host.step;
        let patience = if is_failing { refresh } else { refresh.scaled(2, 1) };
        let is_near = |time: Time| time + patience > window.edge + SAME_INSTANT;
        let may_come = match feed {
            _ if playing.is_some() => true,
            Some(feed) => feed.live_edge().is_some_and(is_near),
            None => !is_failing && self.failure.is_none(),
        };
        may_come && self.settled.is_some_and(|settled| settled > window.start && is_near(settled))
    }

    fn close_last_part(&mut self) {
        if let Some(last) = self.parts.last_mut() {
            last.to = last.to.or(self.settled);
        }
    }

    /// Lets go of what lies before the window's start.
    fn slide(&mut self, start: Time, end: Option<Time>) {
        let left = self.parts.partition_point(|part| part.to.or(end).is_some_and(|to| to <= start));
        for part in self.parts.drain(..left) {
            let to = part.to.or(end);
            self.front = self.front.max(to.filter(|&to| to > part.keyframe + SAME_INSTANT));
        }
        if let Some(first) = self.parts.first_mut() {
            first.drop_before(start);
        }
    }
}

impl Blackout {
    /// Its alternate, while that is worth fetching for a stream with that window.
    fn wanted_alternate(&self, window: Option<Window>) -> Option<&str> {
        let is_near = window.is_none_or(|window| self.span.start() < window.edge + NOTICE);
        let is_wanted = is_near && !self.span.is_withdrawn() && !self.played.is_complete(&self.span);
        self.terms.alternate.as_deref().filter(|_| is_wanted)
    }
}

impl Snapshot {
    /// The alternates of the blackouts that are near or on.
    pub fn wanted_alternates(&self) -> impl Iterator<Item = &str> {
        self.blackouts.iter().filter_map(|blackout| blackout.wanted_alternate(self.window))
    }

    /// Gives each blackout what its alternate has for it. A live stream's ledger must then [`super::live::Ledger::keep_alternates`].
    pub fn follow_alternates<'a>(&mut self, state_of: impl Fn(&str) -> FeedState<'a>) {
        let host =
            Host { window: self.window, anchor: self.mpd.availability_start_time, step: self.grid.step() };
        for blackout in &mut self.blackouts {
            let state = blackout.wanted_alternate(host.window).map(&state_of);
            let Blackout { span, played, .. } = blackout;
            if let Some(window) = host.window {
                played.slide(window.start, span.end.filter(|_| played.is_complete(span)));
            }
            match (state, &span.opening) {
                (Some(state), Some(opening)) => played.follow(span, opening, state, host),
                (Some(state), None) => played.failure = state.failure.map(str::to_owned),
                (None, _) => {}
            }
        }
        self.note_alternates();
        self.count_alternates();
    }

    /// Works out what follows from the blackouts' alternates.
    pub(super) fn note_alternates(&mut self) {
        let identities =
            |blackout: &Blackout| blackout.played.parts.iter().map(Identity::of_alternate).collect();
        self.alternate_identities = self.blackouts.iter().map(identities).collect();
    }

    /// Why viewers get slate in place of an alternate.
    pub fn alternate_warnings(&self) -> Vec<String> {
        let shown_from = self.window.map_or(Time::MIN, |window| window.start);
        let warning = |blackout: &Blackout| {
            let (cause, start) = (blackout.played.failure.as_ref()?, blackout.span.signal.start);
            (blackout.span.expected_end() > shown_from).then(|| {
                format!("the blackout at {start} s has slate or black in place of its alternate: {cause}")
            })
        };
        self.blackouts.iter().filter_map(warning).collect()
    }

    /// Whether that blackout needs slate now: it has no alternate, or that fails.
    pub fn needs_slate(&self, blackout: &Blackout) -> bool {
        let is_on = blackout.span.opening.is_some() && (self.window.is_none() || blackout.span.end.is_none());
        blackout.terms.alternate.is_none() || (is_on && blackout.played.failure.is_some())
    }

    /// The part that a [`super::Body::Alternate`] names.
    pub fn alternate_part(&self, (blackout, part): (usize, usize)) -> &AlternatePart {
        &self.blackouts[blackout].played.parts[part]
    }
}
