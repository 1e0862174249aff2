//! A stream's renditions and their segments. Players read the multivariant playlist once, so a
//! live stream's are kept in its ledger, and only grow.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::TargetDuration;
use super::cadence::SLACK;
use super::lanes::{Lane, Lanes, MAX_SEGMENTS, Part, Reach};
use super::rendition::{Kind, Rendition, RenditionId};
use crate::format::mpd::{ContentType, Mpd, Period};
use crate::format::time::Time;
use crate::splice::Snapshot;
use crate::splice::breaks::{Blackout, BreakId};
use crate::splice::live::Window;

const MAX_RENDITIONS: usize = 128;
/// A live playlist reaches back no further than this many segments.
const MAX_WINDOW_SEGMENTS: i64 = 20_000;
/// Apple advises delta updates for a window longer than this.
const DEEP_WINDOW: Time = Time::from_secs(120);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ladder {
    /// Also those that the origin no longer offers, which sessions may still play.
    renditions: Vec<Rendition>,
    /// Those that a new session is offered.
    offered: Vec<RenditionId>,
    pub(super) origin: Lanes,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    alternates: Vec<AlternateLanes>,
    /// The longest that a segment is expected to be.
    longest: Time,
    /// Only a deep window has them, since video.js miscounts the discontinuities that they skip.
    pub has_delta_updates: bool,
}

/// What has played of one blackout's alternate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct AlternateLanes {
    blackout: BreakId,
    lanes: Lanes,
    /// When it had a Period. The rest is slate.
    spans: Vec<Range<Time>>,
}

impl Ladder {
    fn of_title(snapshot: &Snapshot) -> Self {
        let (mut ladder, mpd) = (Self::default(), &snapshot.mpd);
        snapshot.main_period().inspect(|period| ladder.offer(period));
        // A title's stated length is often a little more than its media's.
        let listed = mpd.periods.last().and_then(Period::listed).map_or(Time::MAX, |listed| listed.end);
        ladder.origin.follow(
            &ladder.renditions,
            &parts_of(mpd, Some(listed.min(snapshot.grid.edge()))),
            None,
        );
        ladder.follow_alternates(&snapshot.blackouts, None);
        ladder.note_longest(mpd);
        ladder
    }

    /// Takes in a live refresh. Nothing before `keep_from` will be asked about again.
    pub fn follow(&mut self, mpd: &Mpd, window: &Window, step: Time, keep_from: Time) {
        if self.renditions.is_empty() {
            self.has_delta_updates = mpd.time_shift_buffer_depth.is_none_or(|depth| depth > DEEP_WINDOW);
        }
        mpd.periods.last().inspect(|period| self.offer(period));
        let floor = window.start.max(window.edge - step.scaled(MAX_WINDOW_SEGMENTS, 1));
        let parts = parts_of(mpd, window.ended.then_some(window.edge));
        self.origin.follow(&self.renditions, &parts, Some(Reach { floor, frontier: window.edge }));
        self.origin.forget(keep_from, window.start);
        self.note_longest(mpd);
    }

    /// Gives each of the Period's tracks a rendition, if it has none.
    fn offer(&mut self, period: &Period) {
        self.offered.clear();
        for set in &period.sets {
            let tracks = set.representations.iter();
            for track in tracks.filter(|track| track.is_offered_at(Time::MAX - Time::EPSILON)) {
                let id = RenditionId(self.renditions.last().map_or(1, |last| last.id.0.saturating_add(1)));
                let Ok(new) = Rendition::of(id, set, track) else { continue };
                let mut known = self.renditions.iter().filter(|known| !self.offered.contains(&known.id));
                match known.find(|known| known.is_same_as(&new)) {
                    Some(known) => self.offered.push(known.id),
                    None if self.offered.len() < MAX_RENDITIONS / 2 => {
                        self.offered.push(id);
                        self.renditions.push(new);
                    }
                    None => {}
                }
            }
        }
        // The first are the most likely to be the programme's own.
        while self.renditions.len() > MAX_RENDITIONS {
            let mut later = self.renditions.iter().skip(MAX_RENDITIONS / 2);
            let unused = later.position(|known| !self.offered.contains(&known.id)).unwrap_or_default();
            self.renditions.remove(MAX_RENDITIONS / 2 + unused);
        }
    }

    /// On demand, subtitles and I-frames may have a target duration of their own (RFC 8216bis, 6.2.4).
    fn note_longest(&mut self, mpd: &Mpd) {
        let counts = |kind: Kind| kind.is_main() || (mpd.dynamic && kind.is_text());
        let lanes = self.renditions.iter().filter(|rendition| counts(rendition.kind));
        let lengths = lanes.filter_map(|rendition| Some(self.origin.lane(rendition.id)?.cadence.longest()));
        let listed = lengths.max().unwrap_or_default();
        // What an origin states is often far above anything that it sends.
        let stated = mpd.max_segment_duration.filter(|&stated| mpd.dynamic && stated <= listed.scaled(2, 1));
        let is_first = self.longest == Time::ZERO;
        self.longest = self.longest.max(listed).max(stated.filter(|_| is_first).unwrap_or_default());
    }

    fn follow_alternates(&mut self, blackouts: &[Blackout], window: Option<Window>) {
        self.alternates.retain(|known| blackouts.iter().any(|blackout| blackout.span.id == known.blackout));
        for Blackout { span, played, .. } in blackouts.iter().filter(|own| !own.played.parts.is_empty()) {
            let place =
                self.alternates.iter().position(|known| known.blackout == span.id).unwrap_or_else(|| {
                    let (lanes, spans) = Default::default();
                    self.alternates.push(AlternateLanes { blackout: span.id, lanes, spans });
                    self.alternates.len() - 1
                });
            let AlternateLanes { lanes, spans, .. } = &mut self.alternates[place];
            let settled = played.settled.unwrap_or(Time::MIN).min(span.end.unwrap_or(Time::MAX));
            let end = span.end.filter(|&end| end <= settled);
            // HLS cannot start in mid-segment, so each part starts at its keyframe.
            let parts = played.parts.iter().map(|part| Part {
                period: &part.period,
                from: part.keyframe.max(span.start()),
                to: part.to.into_iter().chain(end).min(),
            });
            let parts: Vec<_> = parts.filter(|part| part.from + SLACK < part.to.unwrap_or(settled)).collect();
            for part in &parts {
                let to = part.to.unwrap_or(Time::MAX);
                match spans.iter_mut().rfind(|known| known.start <= part.from) {
                    Some(known) if part.from <= known.end + SLACK => known.end = to,
                    _ => spans.push(part.from..to),
                }
            }
            let reach = window.map(|window| Reach { floor: Time::MIN, frontier: settled.min(window.edge) });
            lanes.follow(&self.renditions, &parts, reach);
            lanes.forget(Time::MIN, window.map_or(Time::MIN, |window| window.start));
        }
    }

    pub fn rendition(&self, id: RenditionId) -> Option<&Rendition> {
        self.renditions.iter().find(|rendition| rendition.id == id)
    }

    pub fn renditions(&self) -> &[Rendition] {
        &self.renditions
    }

    /// Those that a new session is offered, in the order of the MPD.
    pub fn offered(&self) -> impl Iterator<Item = &Rendition> {
        self.offered.iter().filter_map(|&id| self.rendition(id))
    }

    pub fn lane(&self, id: RenditionId) -> Option<&Lane> {
        self.origin.lane(id)
    }

    /// The origin's, or those of that blackout's alternate.
    pub(super) fn lanes(&self, blackout: Option<BreakId>) -> Option<&Lanes> {
        let Some(id) = blackout else { return Some(&self.origin) };
        self.alternates.iter().find(|known| known.blackout == id).map(|known| &known.lanes)
    }

    /// When that blackout's alternate has had a Period. The last may have no end yet.
    pub(in crate::splice) fn alternate_spans(&self, blackout: BreakId) -> &[Range<Time>] {
        self.alternates.iter().find(|known| known.blackout == blackout).map_or(&[], |known| &known.spans)
    }

    /// Where the counted segments end.
    pub fn reached(&self) -> Option<Time> {
        self.origin.beat.reached()
    }

    /// The content's own target duration.
    pub fn target_duration(&self) -> TargetDuration {
        TargetDuration::covering(self.longest)
    }
}

/// `end` is that of the last Period, if it has one.
fn parts_of(mpd: &Mpd, end: Option<Time>) -> Vec<Part<'_>> {
    let ends = mpd.periods.iter().skip(1).map(|next| Some(next.start)).chain([end]);
    let parts = mpd.periods.iter().zip(ends).map(|(period, to)| Part { period, from: period.start, to });
    parts.filter(|part| part.to.is_none_or(|to| to > part.from)).collect()
}

impl Snapshot {
    /// A title's is worked out when it is first asked for.
    pub fn ladder(&self) -> &Arc<Ladder> {
        self.ladder.get_or_init(|| Arc::new(Ladder::of_title(self)))
    }

    /// Counts what the blackouts' alternates have gained.
    pub(in crate::splice) fn count_alternates(&mut self) {
        let has_any = |ladder: &Ladder| !ladder.alternates.is_empty() || !self.blackouts.is_empty();
        if let Some(ladder) = self.ladder.get_mut().filter(|ladder| has_any(ladder)) {
            Arc::make_mut(ladder).follow_alternates(&self.blackouts, self.window);
        }
    }

    /// The Period whose tracks a new session is offered: the newest, or a title's longest.
    pub fn main_period(&self) -> Option<&Period> {
        let periods = self.mpd.periods.iter();
        if self.window.is_some() {
            periods.last()
        } else {
            periods.rev().max_by_key(|period| period.length())
        }
    }

    /// That of every playlist, unless an ad or an alternate has to play with longer segments.
    pub fn target_duration(&self) -> TargetDuration {
        self.ladder().target_duration().max(self.options.hls.target_duration.unwrap_or_default())
    }

    /// The error says why the stream cannot be given as HLS.
    pub fn check_hls(&self) -> Result<(), String> {
        let is_endless = |period: &Period| {
            let mut timelines = period.tracks().filter_map(|track| track.segments.timeline.as_ref());
            self.window.is_none() && timelines.any(|timeline| timeline.count() > MAX_SEGMENTS as u64)
        };
        for period in &self.mpd.periods {
            if period.is_remote() || period.has_remote_parts() {
                return Err(format!(
                    "Period {} is behind an xlink, which only a DASH player follows",
                    period.id
                ));
            } else if is_endless(period) {
                return Err(format!("Period {} has no end, or more than {MAX_SEGMENTS} segments", period.id));
            }
            for content_type in [ContentType::Video, ContentType::Audio] {
                let sets = period.sets.iter().filter(|set| set.content_type == content_type);
                let kinds = || {
                    sets.clone().flat_map(|set| set.main_tracks().map(|track| (track, Kind::of(set, track))))
                };
                if let Some((track, Err(cause))) =
                    kinds().find(|(_, kind)| kind.is_ok()).or_else(|| kinds().next())
                {
                    let (name, id) = (content_type.name(), track.id());
                    return Err(format!(
                        "Period {} has no {name} for it. Representation {id}: {cause}",
                        period.id
                    ));
                }
            }
        }
        let has_segments = |rendition: &Rendition| {
            self.ladder().lane(rendition.id).is_some_and(|lane| !lane.cadence.numbers().is_empty())
        };
        if !self.ladder().offered().any(|rendition| rendition.kind.is_main() && has_segments(rendition)) {
            return Err("the MPD lists no segments of audio or video".into());
        }
        Ok(())
    }
}
