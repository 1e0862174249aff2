//! Periods, and their places on the MPD timeline.

use std::collections::HashSet;
use std::ops::Range;

use compact_str::{CompactString, ToCompactString, format_compact};
use serde::{Deserialize, Serialize};
use url::Url;

use super::attributes::weight;
use super::base_url::{self, Base};
use super::segments::Inherited;
use super::{AdaptationSet, Attributes, Budget, ContentType, Event, EventStream, MpdError, Representation};
use crate::format::time::{ROUNDING, Time};
use crate::format::xml::Element;

/// A track this far behind the others has stopped.
const STOPPED: Time = Time::from_secs(10);
/// Live video that is this far behind the audio, and two of its own segments, has stopped.
const VIDEO_STOPPED: Time = Time::from_millis(1900);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Period {
    /// Less its BaseURLs, segment information, EventStreams and Adaptation Sets.
    pub element: Element,
    /// `@id`, or one made from the start when that is missing or repeated.
    pub id: CompactString,
    pub start: Time,
    /// The next Period's start, or earlier if this one's `@duration` leaves a gap.
    pub end: Option<Time>,
    /// It has no `@start`, and follows a Period of unknown length. `start` then counts that
    /// length as zero.
    pub floating: bool,
    /// Absolute, with the MPD's own folded in.
    pub base_urls: Vec<Element>,
    pub event_streams: Vec<EventStream>,
    pub sets: Vec<AdaptationSet>,
    /// How often a live origin's media times had started over when it began.
    pub restarts: u32,
    /// Where [`Period::reference`] is in `sets`, and in its set.
    reference: Option<(usize, usize)>,
}

pub(super) fn read_all(
    elements: Vec<Element>,
    base_urls: &[Element],
    url: &Url,
    dynamic: bool,
    total: Option<Time>,
) -> Result<Vec<Period>, MpdError> {
    let mut periods: Vec<Period> = Vec::with_capacity(elements.len());
    let mut ids = HashSet::new();
    let mut budget = Budget(super::MAX_RESOLVED_BYTES);
    for (index, element) in elements.into_iter().enumerate() {
        let label = element.get("id").map_or_else(|| format!("number {}", index + 1), str::to_owned);
        let mut period =
            Period::place(element, periods.last()).map_err(|error| error.within("Period", &label))?;
        if !ids.insert(period.id.clone()) {
            period.id = format_compact!("{}_{}", period.id, period.start.as_millis());
            if !ids.insert(period.id.clone()) {
                period.id = format_compact!("{}_{index}", period.id);
            }
        }
        // A live Period with no start yet is only announced, and ends nothing.
        if let Some(before) = periods.last_mut().filter(|_| !(dynamic && period.floating)) {
            before.end = before.end.filter(|&end| end + ROUNDING < period.start).or(Some(period.start));
        }
        budget.spend(512 + base_urls.iter().map(weight).sum::<usize>())?;
        periods.push(period);
    }
    let first_start = periods.first().map_or(Time::ZERO, |first| first.start);
    if let Some(last) = periods.last_mut().filter(|last| !last.floating) {
        // A recording of a live stream keeps its late start, and counts its length from there.
        let from_first = total.filter(|_| !dynamic).map(|total| first_start + total);
        let stated = total.into_iter().chain(from_first).find(|&end| end > last.start);
        last.end = last.end.or(stated).or(total.filter(|_| !dynamic));
    }
    for period in &mut periods {
        period
            .read_children(base_urls, url, &mut budget)
            .map_err(|error| error.within("Period", &period.id))?;
    }
    Ok(periods)
}

impl Period {
    fn place(element: Element, before: Option<&Period>) -> Result<Self, MpdError> {
        let stated = element.duration("start")?;
        let start =
            stated.unwrap_or_else(|| before.map_or(Time::ZERO, |before| before.end.unwrap_or(before.start)));
        if let Some(before) = before.filter(|before| start < before.start) {
            let cause =
                format!("{start} s is before the start of the Period ahead of it, {} s", before.start);
            return Err(MpdError::Invalid { place: "Period@start".into(), cause });
        }
        let id = element.get("id").filter(|id| !id.trim().is_empty());
        Ok(Self {
            id: id.map_or_else(|| format_compact!("p{}", start.as_millis()), Into::into),
            start,
            end: element.duration("duration")?.map(|duration| start + duration),
            floating: stated.is_none()
                && before.is_some_and(|before| before.end.is_none() || before.floating),
            base_urls: Vec::new(),
            event_streams: Vec::new(),
            sets: Vec::new(),
            restarts: 0,
            reference: None,
            element,
        })
    }

    fn read_children(
        &mut self,
        base_urls: &[Element],
        url: &Url,
        budget: &mut Budget,
    ) -> Result<(), MpdError> {
        self.base_urls = base_url::resolve(base_urls, self.element.take(|e| e.name == "BaseURL"));
        budget.spend(self.base_urls.iter().map(weight).sum())?;
        let base = Base { url: url.clone(), offset: Time::ZERO }.below(self.base_urls.first());
        let inherited = Inherited::default().below(&mut self.element, budget)?;
        let sets = self.element.take(|e| e.name == "AdaptationSet");
        let stated: HashSet<CompactString> =
            sets.iter().filter_map(|set| set.get("id")).map(Into::into).collect();
        let mut free = (1_u32..).map(|n| n.to_compact_string()).filter(|id| !stated.contains(id));
        for set in sets {
            budget.spend(512 + base.url.as_str().len())?;
            let id: CompactString = set.get("id").map(Into::into).or_else(|| free.next()).unwrap_or_default();
            let set = AdaptationSet::read(set, id.clone(), (&base, &inherited), self.length(), budget);
            self.sets.push(set.map_err(|error| error.within("AdaptationSet", &id))?);
        }
        self.choose_reference();
        for stream in self.element.take(|e| e.name == "EventStream") {
            budget.spend(weight(&self.element.shell()))?;
            self.event_streams.push(EventStream::read(stream, self));
        }
        Ok(())
    }

    /// A copy that is yet to be given its sets.
    pub fn without_sets(&self) -> Self {
        Self {
            element: self.element.clone(),
            id: self.id.clone(),
            base_urls: self.base_urls.clone(),
            event_streams: self.event_streams.clone(),
            sets: Vec::new(),
            reference: None,
            ..*self
        }
    }

    pub fn length(&self) -> Option<Time> {
        self.end.map(|end| end - self.start)
    }

    /// Whether the player fetches its content from an `xlink:href`.
    pub fn is_remote(&self) -> bool {
        self.element.get_loosely("href").is_some()
    }

    /// Whether the player fetches it, or any of its segment information, from an `xlink:href`.
    /// Each part of a cut would play that from its start.
    pub fn has_remote_parts(&self) -> bool {
        let remote = |element: &Element| element.get_loosely("href").is_some();
        let in_set = |set: &AdaptationSet| {
            remote(&set.element) || set.representations.iter().any(|track| remote(&track.segments.element))
        };
        self.is_remote() || self.sets.iter().any(in_set)
    }

    /// About the bytes that each further part of it takes to write. Its segments are shared out
    /// among the parts, but its markup is copied and its events are looked through.
    pub fn cost_of_part(&self) -> usize {
        let markup = self
            .tracks()
            .flat_map(|track| [&track.element, &track.segments.element])
            .chain(self.sets.iter().map(|set| &set.element))
            .chain(self.event_streams.iter().map(|stream| &stream.element))
            .chain(&self.base_urls)
            .chain([&self.element]);
        let events: usize = self.event_streams.iter().map(|stream| stream.events.len()).sum();
        markup.map(weight).sum::<usize>() + 16 * events
    }

    /// The track whose segment starts are the places to cut: video, else audio.
    pub fn reference(&self) -> Option<&Representation> {
        let (set, track) = self.reference?;
        self.sets.get(set)?.representations.get(track)
    }

    /// The set that [`Period::reference`] is in.
    pub fn reference_set(&self) -> Option<&AdaptationSet> {
        self.sets.get(self.reference?.0)
    }

    /// Call after changing the sets or their timelines. Of several video sets the one with the
    /// longest segments leads, since its starts are most likely the others' too. A track that has
    /// stopped never leads, or the live edge would stop with it.
    pub fn choose_reference(&mut self) {
        let end = |track: &Representation| track.segments.span().map(|span| span.1);
        let furthest = [ContentType::Audio, ContentType::Video].map(|kind| {
            let sets = self.sets.iter().filter(|set| set.content_type == kind);
            sets.flat_map(AdaptationSet::main_tracks).filter_map(end).max()
        });
        let rank = |(index, set): (usize, &AdaptationSet)| {
            let is_video = set.content_type == ContentType::Video;
            let running = set.representations.iter().position(|track| {
                track.is_offered_at(Time::MAX - Time::EPSILON)
                    && !set.is_trick_mode(track)
                    && end(track).map(|end| end + STOPPED) >= furthest[usize::from(is_video)]
            });
            let length = set.representations.get(running.unwrap_or(0))?.segments.usual_duration();
            // Tenths of a second, so that sets cut alike tie and the first leads.
            let tenths = length.map(|length| (length.as_millis() + 50) / 100);
            let rank = (set.is_main(), is_video, running.is_some(), tenths, std::cmp::Reverse(index));
            Some((rank, (index, running.unwrap_or(0))))
        };
        self.reference = self.sets.iter().enumerate().filter_map(rank).max().map(|(_, place)| place);
    }

    /// As [`Period::choose_reference`], but audio leads while all the video has stopped.
    pub fn choose_live_reference(&mut self) {
        self.choose_reference();
        let Some(video) = self.reference().map(|track| &track.segments) else { return };
        let is_audio = |set: &AdaptationSet| set.content_type == ContentType::Audio && set.is_main();
        if video.timeline.is_none() || self.reference_set().is_some_and(is_audio) {
            return;
        }
        let has_outrun = |track: &Representation| {
            let Some((first, end)) = track.segments.span() else { return false };
            let length = video.usual_duration().max(track.segments.usual_duration()).unwrap_or_default();
            end >= video.span().map_or(first, |span| span.1) + length.scaled(2, 1) + VIDEO_STOPPED
        };
        let mut audio = self.sets.iter().enumerate().filter(|(_, set)| is_audio(set));
        let running =
            audio.find_map(|(index, set)| Some((index, set.representations.iter().position(has_outrun)?)));
        self.reference = running.or(self.reference);
    }

    /// The part of the MPD timeline for which the reference track lists segments.
    pub fn listed(&self) -> Option<Range<Time>> {
        let (first, end) = self.reference()?.segments.span()?;
        Some(self.start + first.max(Time::ZERO)..(self.start + end).min(self.end.unwrap_or(Time::MAX)))
    }

    /// The first start of a reference segment at or after `time`.
    pub fn segment_start_from(&self, time: Time) -> Option<Time> {
        let segments = &self.reference()?.segments;
        let later = segments.timeline.as_ref()?.window(Some(segments.ticks(time - self.start)), None);
        let mut starts = later.segments().take(2).map(|segment| self.start + segments.elapsed(segment.t));
        let start = starts.find(|&start| start >= time)?;
        (start < self.end.unwrap_or(Time::MAX)).then_some(start)
    }

    /// Moves it along the MPD timeline, with its media and events.
    pub fn shift(&mut self, by: Time) {
        self.start += by;
        self.end = self.end.map(|end| end + by);
        for stream in &mut self.event_streams {
            stream.shift(by);
        }
    }

    /// Makes it start later. Its media stays where it is on the MPD timeline.
    pub fn start_at(&mut self, start: Time) {
        let elapsed = start - self.start;
        self.start = start;
        for track in self.tracks_mut() {
            let offset = track.segments.ticks(elapsed);
            track.segments.set_presentation_time_offset(offset);
            track.segments.keep(Some(offset), None);
        }
    }

    pub fn tracks(&self) -> impl Iterator<Item = &Representation> {
        self.sets.iter().flat_map(|set| &set.representations)
    }

    pub fn tracks_mut(&mut self) -> impl Iterator<Item = &mut Representation> {
        self.sets.iter_mut().flat_map(|set| &mut set.representations)
    }

    /// The instant of this Period that owns an event, even one timed outside it.
    pub fn place_of(&self, event: &Event) -> Time {
        let last = self.end.map_or(Time::MAX, |end| end - Time::EPSILON);
        event.time.unwrap_or(self.start).min(last).max(self.start)
    }

    /// The audio and video Representations that playback waits for.
    pub fn main_tracks(&self) -> impl Iterator<Item = &Representation> {
        self.sets.iter().flat_map(AdaptationSet::main_tracks)
    }
}
