//! An alternate's MPD, and where its Periods fall on the timeline that it is spliced into.

use compact_str::CompactString;

use super::{AlternatePart, Host};
use crate::format::mpd::{AdaptationSet, ContentType, Mpd, Period, SetLayout, TrackLayout, codec_family};
use crate::format::time::Time;
use crate::splice::breaks::Opening;
use crate::splice::snapshot::Options;

/// An alternate is moved by up to this much to start on a keyframe, rather than follow a sliver of slate.
const MAX_NUDGE: Time = Time::from_millis(250);
const SHORTEST_TITLE: Time = Time::from_secs(1);

/// A title, which is looped, or a live stream, which is joined at the same time of day.
#[derive(Debug)]
pub struct Feed {
    /// Where it was asked for, with no credential.
    name: CompactString,
    /// Each of its Periods can stand in another MPD.
    mpd: Mpd,
}

/// A feed on the timeline of a blackout that it suits.
pub(super) struct Placed<'a> {
    pub name: &'a CompactString,
    pub periods: &'a [Period],
    pub is_live: bool,
    /// What moves the feed's times onto that timeline. For a title, in its first loop.
    shift: Time,
    /// A title's length.
    lap: Option<Time>,
    layout: &'a TrackLayout,
}

impl Feed {
    /// A live `mpd` has been through [`crate::splice::live::follow_clock`].
    pub fn new(name: &str, mut mpd: Mpd, options: &Options) -> Result<Self, String> {
        options.resolve_url_parameters(&mut mpd);
        let is_live = mpd.dynamic;
        // A live stream also lists Periods that are only announced, or that its window has left.
        mpd.periods.retain(|period| {
            period.end != Some(period.start) && !(is_live && (period.floating || ready(period).is_none()))
        });
        for period in &mut mpd.periods {
            if period.has_remote_parts() || period.floating {
                return Err("it has a remote Period".into());
            } else if ready(period).is_none() {
                return Err("it does not say where all its audio and video segments are".into());
            }
            // Its cues are not this stream's, and a sidecar file cannot be cut or looped.
            period.event_streams.clear();
            let is_timed =
                |set: &AdaptationSet| set.representations.iter().all(|r| r.segments.timeline.is_some());
            period.sets.retain(is_timed);
            period.element.take(|e| matches!(e.name.as_str(), "Subset" | "ServiceDescription"));
            for (name, value) in mpd.element.attributes.iter().filter(|(name, _)| name.starts_with("xmlns:"))
            {
                if period.element.get(name).is_none() {
                    period.element.set(name, value);
                }
            }
            for set in &mut period.sets {
                set.links.clear();
                set.element.remove("initializationSetRef");
                let tracks = set.representations.iter_mut().map(|track| &mut track.element);
                for element in tracks.chain([&mut set.element]) {
                    element.take(|e| e.name == "InbandEventStream");
                }
            }
            // It is released segment by segment, so an index becomes a list.
            period.tracks_mut().for_each(|track| track.index_to_list());
            period.choose_reference();
        }
        if mpd.periods.is_empty() {
            return Err("it lists no audio or video segments".into());
        }
        if !is_live {
            close_gaps(&mut mpd.periods);
        }
        Ok(Self { name: name.into(), mpd })
    }

    pub fn is_live(&self) -> bool {
        self.mpd.dynamic
    }

    pub(super) fn place<'a>(&'a self, opening: &'a Opening, host: Host) -> Result<Placed<'a>, String> {
        let (periods, layout) = (self.mpd.periods.as_slice(), &*opening.layout);
        periods.iter().try_for_each(|period| suits(period, layout))?;
        let (shift, lap) = if self.is_live() {
            host.window.ok_or("it is live, and what it stands in for is on demand")?;
            let anchors = host.anchor.zip(self.mpd.availability_start_time);
            let (anchor, own) = anchors.ok_or("it or the programme has no availabilityStartTime")?;
            (Time::between(anchor, own), None)
        } else {
            let start = periods.first().map_or(Time::ZERO, |first| first.start);
            let length = periods.last().and_then(ready).unwrap_or(start) - start;
            if length < SHORTEST_TITLE {
                return Err("it is too short to loop".into());
            }
            (opening.start - start, Some(length))
        };
        Ok(Placed { name: &self.name, periods, is_live: self.is_live(), shift, lap, layout })
    }
}

/// Starts each of a title's Periods where the shortest track of the one before ends. Otherwise
/// audio that is a little short would add up to a flash of slate.
fn close_gaps(periods: &mut [Period]) {
    let mut end = periods.first().map_or(Time::ZERO, |first| first.start);
    for period in periods {
        period.shift(end - period.start);
        end = ready(period).unwrap_or(end);
        period.end = Some(end);
    }
}

/// Up to where each audio and video track has segments. `None` if one has none.
pub(super) fn ready(period: &Period) -> Option<Time> {
    let shortest = period.main_tracks().map(|track| Some(track.segments.span()?.1)).min()??;
    Some((period.start + shortest).min(period.end.unwrap_or(Time::MAX)))
}

/// A player cannot gain or lose a media type, or change its decoder, between Periods.
fn suits(period: &Period, layout: &TrackLayout) -> Result<(), String> {
    let own = TrackLayout::of(period, layout.live);
    for kind in [ContentType::Video, ContentType::Audio] {
        let families = |sets: &[SetLayout]| -> Vec<String> {
            let rungs = sets.iter().filter(|set| set.content_type == kind).flat_map(|set| &set.rungs);
            rungs.map(|rung| codec_family(&rung.codecs)).collect()
        };
        let (wanted, offered) = (families(&layout.sets), families(&own.sets));
        if let Some(first) = wanted.first()
            && !wanted.iter().any(|family| offered.contains(family))
        {
            return Err(format!("it has no {} in the programme's codec, {first}", kind.name()));
        }
    }
    Ok(())
}

impl Placed<'_> {
    /// Its usual segment's length.
    pub fn step(&self) -> Time {
        self.periods.last().and_then(|last| last.reference()?.segments.usual_duration()).unwrap_or_default()
    }

    pub fn live_edge(&self) -> Option<Time> {
        Some(ready(self.periods.last().filter(|_| self.is_live)?)? + self.shift)
    }

    /// The first part that it has from `time` on, with the segments that start before `limit`.
    pub fn join(&self, time: Time, limit: Time) -> Option<AlternatePart> {
        let start = self.periods.first()?.start + self.shift;
        let lap = self.lap.unwrap_or_default();
        let laps = (time - start).as_nanos().checked_div(lap.as_nanos()).unwrap_or(0).max(0);
        let shifts = [laps, laps + 1].map(|laps| self.shift + lap.scaled(laps, 1));
        let mut places =
            shifts.into_iter().flat_map(|shift| self.periods.iter().map(move |own| (own, shift)));
        places.find_map(|(period, shift)| self.join_period(period, shift, time, limit))
    }

    fn join_period(
        &self,
        period: &Period,
        mut shift: Time,
        time: Time,
        limit: Time,
    ) -> Option<AlternatePart> {
        let firsts = period.main_tracks().filter_map(|track| Some(track.segments.span()?.0));
        let earliest = (period.start + firsts.max()?.max(Time::ZERO)).max(time - shift);
        let keyframe = match earliest - MAX_NUDGE {
            early if early <= period.start => period.start,
            early => period.segment_start_from(early).or(Some(period.listed()?.end))?,
        };
        if (keyframe + shift - time).abs() <= MAX_NUDGE {
            shift = time - keyframe;
        }
        let from = earliest.min(keyframe).max(time - shift);
        if ready(period)? <= from + MAX_NUDGE {
            return None;
        }
        let mut own = period.clone();
        let is_offered = |kind| self.layout.sets.iter().any(|set| set.content_type == kind);
        own.sets.retain(|set| !set.is_main() || is_offered(set.content_type));
        own.choose_reference();
        own.shift(shift);
        let mut part = AlternatePart {
            feed: self.name.clone(),
            shift,
            from: from + shift,
            keyframe: keyframe.max(from) + shift,
            to: None,
            period: own,
        };
        part.keep(part.release_limit(period, self, limit));
        Some(part)
    }
}
