//! Published Periods that the origin no longer lists as they were. They stay until they leave the
//! window, and the ledger carries them so that any replica can write them.

use std::sync::Arc;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::tracks::{self, Listed};
use super::window::Window;
use crate::format::mpd::{Addressing, Link, LinkKind, Mpd, Period, Segments};
use crate::format::time::{Ticks, Time};
use crate::splice::breaks::SAME_INSTANT;

/// A long window is shortened to fit.
const MAX_BYTES: usize = 512 << 10;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Retained {
    periods: Vec<Period>,
    /// How far behind the edge the window starts.
    depth: Time,
    /// The `xmlns:` attributes of the MPD that they were in.
    namespaces: Vec<(CompactString, CompactString)>,
}

impl Retained {
    /// Closes the Periods of `published` at the window's edge.
    pub fn of(published: &Mpd, window: &Window) -> Self {
        let is_shown = |period: &&Period| period.start < window.edge;
        let namespaces = published.element.attributes.iter().filter(|(name, _)| name.starts_with("xmlns:"));
        let mut retained = Self {
            periods: published.periods.iter().take_while(is_shown).cloned().collect(),
            depth: published.time_shift_buffer_depth.unwrap_or(window.edge - window.start),
            namespaces: namespaces.cloned().collect(),
        };
        if let Some(last) = retained.periods.last_mut() {
            last.end = Some(window.edge);
        }
        retained.drop_before(window.start);
        let mut depth = retained.depth.min(window.edge - window.start);
        while retained.weight() > MAX_BYTES {
            depth = depth.scaled(1, 2);
            retained.drop_before(if depth > SAME_INSTANT { window.edge - depth } else { Time::MAX });
        }
        retained
    }

    pub fn is_empty(&self) -> bool {
        self.periods.is_empty()
    }

    fn weight(&self) -> usize {
        let segments =
            self.periods.iter().flat_map(Period::tracks).map(|track| 512 + track.segments.weight());
        self.periods.iter().map(Period::cost_of_part).chain(segments).sum()
    }

    /// Lets go of what has left the window, which ends at `edge`.
    pub fn slide(&mut self, edge: Time) {
        self.drop_before(edge - self.depth.max(SAME_INSTANT));
        if self.is_empty() {
            *self = Self::default();
        }
    }

    fn drop_before(&mut self, front: Time) {
        let has_left =
            |period: &&Period| period.listed().map(|listed| listed.end).or(period.end) <= Some(front);
        let left = self.periods.iter().take_while(has_left).count();
        self.periods.drain(..left);
        let Some(first) = self.periods.first_mut() else { return };
        let elapsed = front - first.start;
        for track in first.tracks_mut().filter(|_| elapsed > Time::ZERO) {
            let segments = &mut track.segments;
            // Players refuse an empty timeline, so a track that ends early keeps its last segment.
            let last = segments.timeline.as_ref().and_then(|timeline| timeline.last());
            segments.keep(last.map(|last| last.t.min(segments.ticks(elapsed))), None);
        }
        for stream in &mut first.event_streams {
            stream.events.retain(|event| {
                event.time.is_none_or(|time| event.duration.is_none_or(|duration| time + duration >= front))
            });
        }
    }

    /// A track can be a segment short of the edge when its Period is closed. Adds what `mpd`, the
    /// origin's on the published timeline, has since listed of it.
    pub fn complete(&mut self, mpd: &Mpd) {
        let Some(closed) = self.periods.last_mut() else { return };
        let (start, length) = (closed.start, closed.length().unwrap_or_default());
        let origin = mpd.periods.get(mpd.period_at(start + length - SAME_INSTANT));
        let Some(origin) = origin.filter(|origin| origin.restarts == closed.restarts) else { return };
        for track in closed.tracks_mut() {
            if let Some(now) = origin.tracks().find(|now| now.id() == track.id()) {
                let until = track.segments.ticks(length);
                extend_timeline(&mut track.segments, &now.segments, until);
            }
        }
    }

    /// Puts the retained Periods before those of `mpd`.
    pub fn prepend_to(&self, mpd: &mut Mpd) {
        if let Some((closed, next)) = self.periods.last().zip(mpd.periods.first_mut()) {
            link_unchanged_sets(closed, next);
        }
        mpd.periods.splice(..0, self.periods.iter().cloned());
        for (name, value) in &self.namespaces {
            if mpd.element.get(name).is_none() {
                mpd.element.set(name, value);
            }
        }
    }
}

/// Appends the segments before `until` that follow the last of `segments` in `later`.
pub fn extend_timeline(segments: &mut Segments, later: &Segments, until: Ticks) {
    let (Some(own), Some(theirs)) = (&mut segments.timeline, &later.timeline) else { return };
    let Some(last) = own.last().filter(|last| last.t + last.d < until) else { return };
    let (rest, mut number) =
        (theirs.window(Some(last.t + last.d), Some(until)), last.number.saturating_add(1));
    // Unless URLs are made from numbers, the origin counts from wherever its window starts.
    let keeps_numbers = segments.addressing == Addressing::Template && !later.uses_time();
    let follows = rest
        .first()
        .is_some_and(|next| next.t == last.t + last.d && (!keeps_numbers || next.number == number));
    if !follows || segments.timescale != later.timescale {
        return;
    }
    match segments.addressing {
        Addressing::Template => {}
        Addressing::List => {
            let urls = rest.segments().map(|segment| later.listed(segment.number).cloned());
            let Some(urls) = urls.collect::<Option<Vec<_>>>() else { return };
            let listed = segments.list.iter().zip(segments.start_number..number).map(|(url, _)| url.clone());
            segments.list = listed.chain(urls).collect();
        }
        Addressing::Base | Addressing::File => return,
    }
    for mut run in rest.runs.iter() {
        run.number = if keeps_numbers { run.number } else { number };
        number = number.saturating_add(run.count);
        Arc::make_mut(own).push(run);
    }
}

/// Where one run goes on across a new Period, its sets that are as they were continue.
fn link_unchanged_sets(closed: &Period, next: &mut Period) {
    if closed.restarts != next.restarts {
        return;
    }
    let describe = |now: Listed<'_>| (now.format(), now.track.id().to_owned(), now.track.initialization());
    for set in &mut next.sets {
        let old = tracks::listed(&closed.sets).filter(|old| old.set.id == set.id);
        if old.map(describe).eq(tracks::listed(std::slice::from_ref(set)).map(describe)) {
            set.links = vec![Link { kind: LinkKind::Continuity, period: closed.id.clone() }];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{self, Origin, SECOND, URL};

    #[test]
    fn a_list_that_was_cut_short_goes_on_with_the_right_urls() {
        let segments = |seconds: i128| {
            let text = Origin::plain(seconds, testing::Addressing::List).on_demand(seconds * SECOND);
            let mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
            mpd.periods[0].reference().unwrap().segments.clone()
        };
        let urls = |segments: &Segments| -> Vec<_> {
            let all = segments.timeline.as_ref().unwrap().segments();
            all.map(|segment| segments.listed(segment.number).unwrap().clone()).collect()
        };
        let (mut own, later) = (segments(10), segments(20));
        own.keep(None, Some(own.ticks(Time::from_secs(4))));
        extend_timeline(&mut own, &later, later.ticks(Time::from_secs(20)));
        assert_eq!(urls(&own), urls(&later));
    }
}
