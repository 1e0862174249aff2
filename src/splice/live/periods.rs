//! What was first published of each origin Period, and holding the origin to it.
//!
//! A Period is the one with the same start and media, whatever the origin calls it: ids differ
//! between redundant packagers, and some origins number Periods by position. Origins also slide a
//! Period's start with the window, and rebase it when the stream ends.

use std::collections::{HashMap, HashSet};

use compact_str::{CompactString, format_compact};
use serde::{Deserialize, Serialize};

use super::tracks::{self, Before, Listed, PublishedTrack};
use crate::format::mpd::{AdaptationSet, EventStream, Mpd, Period, StreamId};
use crate::format::time::Time;
use crate::splice::breaks::SAME_INSTANT;

/// Redundant packagers agree on a Period's start, and on where its media is, to within this.
const TOLERANCE: Time = Time::from_millis(500);
const MAX_EVENT_STREAMS: usize = 64;
const MAX_SUPPLEMENT_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct PublishedPeriod {
    /// What the origin last called the Period, if anything, and what is published.
    origin_id: Option<CompactString>,
    id: CompactString,
    start: Time,
    /// Where its video has reached.
    pub reached: Time,
    tracks: Vec<PublishedTrack>,
    event_streams: Vec<StreamId>,
    /// Its sets, while they have tracks or segments that the origin does not list.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    supplement: Option<Vec<AdaptationSet>>,
}

fn origin_id(period: &Period) -> Option<&CompactString> {
    period.element.get("id").map(|_| &period.id)
}

impl PublishedPeriod {
    fn of(period: &Period, id: CompactString) -> Self {
        Self {
            origin_id: origin_id(period).cloned(),
            id,
            start: period.start,
            reached: period.start,
            tracks: tracks::listed(&period.sets).map(PublishedTrack::of).collect(),
            event_streams: Vec::new(),
            supplement: None,
        }
    }

    /// How far `period` must move for its media to be where this Period's was published. It is
    /// measured on the reference track, or on another if that one is new.
    fn displacement(&self, period: &Period) -> Option<Time> {
        let reference = Listed { set: period.reference_set()?, track: period.reference()? };
        let others = tracks::listed(&period.sets).filter(|now| now.set.is_main());
        std::iter::once(reference).chain(others).take(64).find_map(|now| {
            let known = self.tracks.iter().find(|known| known.is(now.set.content_type, now.track))?;
            Some(self.start - period.start + known.displacement(&now.track.segments))
        })
    }

    /// The shift by which `mpd` continues this Period's media, if it lists the Period.
    /// `likely` are the shifts to try before its name and start.
    pub fn shift_of(&self, mpd: &Mpd, likely: [Time; 2]) -> Option<Time> {
        let at = |shift: Time| mpd.periods.get(mpd.period_at(self.reached - SAME_INSTANT - shift));
        let confirmed = likely.into_iter().find_map(|shift| {
            self.displacement(at(shift)?).filter(|&found| (found - shift).abs() <= TOLERANCE)
        });
        confirmed.or_else(|| {
            let same_start = |period: &&Period| (period.start + likely[0] - self.start).abs() <= TOLERANCE;
            let same_name = |period: &&Period| origin_id(period) == self.origin_id.as_ref();
            let periods = mpd.periods.iter();
            self.displacement(periods.clone().rfind(same_start).or(periods.clone().find(same_name))?)
        })
    }

    fn has_media_of(&self, period: &Period) -> bool {
        self.displacement(period).is_none_or(|by| by.abs() <= TOLERANCE)
    }

    fn restore(&mut self, period: &mut Period, before: Option<Before<'_>>, horizon: Time) {
        period.shift(self.displacement(period).unwrap_or_default());
        period.start = self.start;
        let stored = self.supplement.take();
        let before = before.or(stored.as_deref().map(|sets| Before { sets, growing: true }));
        let supplement = tracks::restore(&mut self.tracks, period, before, horizon);
        if supplement.is_some() {
            period.choose_live_reference();
        }
        let weight = |sets: &Vec<AdaptationSet>| -> usize {
            tracks::listed(sets).map(|now| 1024 + now.track.segments.weight()).sum()
        };
        self.supplement = supplement.filter(|sets| weight(sets) <= MAX_SUPPLEMENT_BYTES);
    }

    fn keep_event_streams(&mut self, period: &mut Period) {
        let mut streams = std::mem::take(&mut period.event_streams);
        for id in &self.event_streams {
            let found = streams.iter().position(|stream| stream.id == *id);
            period
                .event_streams
                .push(found.map_or_else(|| EventStream::empty(id.clone()), |at| streams.remove(at)));
        }
        self.event_streams.extend(streams.iter().map(|stream| stream.id.clone()));
        self.event_streams.truncate(MAX_EVENT_STREAMS);
        period.event_streams.extend(streams);
    }
}

/// Which published Period one of the origin's is.
#[derive(Clone, Copy, PartialEq)]
enum Pairing {
    Published(usize),
    New,
    /// It was never published, and has left the window.
    Expired,
}

/// Pairs each Period of `mpd`, which is on the published timeline.
fn pair(published: &[PublishedPeriod], mpd: &Mpd, window_start: Time) -> Vec<Pairing> {
    let mut pairings = Vec::with_capacity(mpd.periods.len());
    let (mut earliest, mut is_first) = (0, true);
    for period in &mpd.periods {
        let mut found = by_start(&published[earliest..], period).map(|index| earliest + index);
        if is_first && found.is_none() {
            found = by_media(published, period, window_start);
        }
        let pairing = match found {
            Some(index) => Pairing::Published(index),
            None if is_first && period.end.is_some_and(|end| end <= window_start) => Pairing::Expired,
            None => Pairing::New,
        };
        earliest = found.map_or(earliest, |index| index + 1);
        is_first &= pairing == Pairing::Expired;
        pairings.push(pairing);
    }
    pairings
}

fn by_start(published: &[PublishedPeriod], period: &Period) -> Option<usize> {
    let from = published.partition_point(|known| known.start < period.start - TOLERANCE);
    let near = published.iter().enumerate().skip(from).take(8);
    let near = near.take_while(|(_, known)| known.start <= period.start + TOLERANCE);
    // A short Period is not the one that starts where it ends.
    let unfinished = near.filter(|(_, known)| known.reached == known.start || period.start < known.reached);
    let distance = |known: &PublishedPeriod| {
        ((known.start - period.start).abs(), known.origin_id.as_ref() != origin_id(period))
    };
    unfinished.min_by_key(|(_, known)| distance(known)).map(|(index, _)| index)
}

/// The first Period's start can slide, so it is also known by the media that it carries on from.
fn by_media(published: &[PublishedPeriod], period: &Period, window_start: Time) -> Option<usize> {
    let listed = period.listed().unwrap_or(period.start..period.start);
    let first = listed.start.max(window_start.min(listed.end - TOLERANCE)) + SAME_INSTANT;
    let index = published.partition_point(|known| known.start <= first).checked_sub(1)?;
    let known = &published[index];
    let has_same_id = known.origin_id.is_some() && known.origin_id.as_ref() == origin_id(period);
    ((first < known.reached || has_same_id) && known.has_media_of(period)).then_some(index)
}

/// Whether `mpd` cannot be held to what was published: it has other Periods or other media there, or
/// a new ladder. `last_start` is that of the last published segment.
pub(super) fn is_contradicted(
    published: &[PublishedPeriod],
    mpd: &Mpd,
    window_start: Time,
    last_start: Time,
) -> bool {
    let has_media = |known: &PublishedPeriod| known.reached > known.start;
    let mut next = None;
    for (period, pairing) in mpd.periods.iter().zip(pair(published, mpd, window_start)) {
        match pairing {
            Pairing::Published(index) => {
                let known = &published[index];
                let skips_one = published[next.unwrap_or(index)..index].iter().any(has_media);
                let is_last = index + 1 == published.len();
                if skips_one
                    || !known.has_media_of(period)
                    || is_last && tracks::ladder_has_changed(&known.tracks, period)
                {
                    return true;
                }
                next = Some(index + 1);
            }
            Pairing::New if period.start <= last_start + SAME_INSTANT => return true,
            Pairing::New | Pairing::Expired => {}
        }
    }
    next.is_some_and(|next| published[next..].iter().any(has_media))
}

/// What holding an MPD to its published Periods takes.
pub(super) struct Restoring<'a> {
    /// The MPD that the last refresh left.
    pub previous: Option<&'a Mpd>,
    /// Take nothing from `previous` that the ledger has.
    pub replays: bool,
    pub window_start: Time,
    /// No segment has been published that starts here or later.
    pub horizon: Time,
    /// The origin has given one id to two Periods, so each new id gets its Period's start. Ids
    /// are forgotten with their Periods, and must not come back.
    pub ids_repeat: bool,
}

impl<'a> Restoring<'a> {
    /// Gives each Period of `mpd` the id, start, offsets and tracks that it was first published with.
    pub fn restore(&mut self, published: &mut Vec<PublishedPeriod>, mpd: &mut Mpd) {
        let pairings = pair(published, mpd, self.window_start);
        let expired = pairings.iter().take_while(|&&pairing| pairing == Pairing::Expired).count();
        mpd.periods.drain(..expired);
        let mut ids: HashSet<CompactString> = published.iter().map(|known| known.id.clone()).collect();
        let mut renamed = HashMap::new();
        for (period, &pairing) in mpd.periods.iter_mut().zip(&pairings[expired..]) {
            let known = if let Pairing::Published(index) = pairing {
                let known = &mut published[index];
                self.ids_repeat |= known.origin_id.as_ref() != origin_id(period);
                known.origin_id = origin_id(period).cloned();
                known.restore(period, self.before(known), self.horizon);
                known
            } else {
                let id = self.new_id(period, &mut ids);
                published.push_mut(PublishedPeriod::of(period, id))
            };
            known.reached = known.reached.max(period.listed().map_or(period.start, |listed| listed.end));
            known.keep_event_streams(period);
            for link in period.sets.iter_mut().flat_map(|set| &mut set.links) {
                link.period = renamed.get(&link.period).unwrap_or(&link.period).clone();
            }
            if period.id != known.id {
                renamed.insert(std::mem::replace(&mut period.id, known.id.clone()), known.id.clone());
            }
        }
        published.sort_by_key(|known| known.start);
        let first_start = mpd.periods.first().map_or(Time::MIN, |first| first.start);
        for gone in published.iter_mut().take_while(|known| known.start < first_start) {
            gone.supplement = None;
        }
    }

    fn new_id(&mut self, period: &Period, ids: &mut HashSet<CompactString>) -> CompactString {
        self.ids_repeat |= ids.contains(&period.id);
        let mut id = period.id.clone();
        if self.ids_repeat {
            id = format_compact!("{id}_{}", period.start.as_millis());
        }
        while !ids.insert(id.clone()) {
            id.push('_');
        }
        id
    }

    fn before(&self, known: &PublishedPeriod) -> Option<Before<'a>> {
        let previous = self.previous.filter(|_| !self.replays || known.supplement.is_none())?;
        let index = previous.period_at(known.start);
        let period = previous.periods.get(index).filter(|period| period.id == known.id)?;
        Some(Before { sets: &period.sets, growing: index + 1 == previous.periods.len() })
    }
}
