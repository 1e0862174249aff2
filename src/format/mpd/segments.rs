//! One Representation's segment information, with inheritance resolved (IOP 6.4).

use std::ops::RangeInclusive;
use std::rc::Rc;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use url::Url;

use super::attributes::weight;
use super::segment_timeline::{Bounds, SegmentTimeline};
use super::{Attributes, Budget, MpdError, Run, Timeline, URL_TEMPLATES, order};
use crate::format::time::{Ticks, Time, Timescale};
use crate::format::xml::{Element, Node};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Addressing {
    Template,
    List,
    /// SegmentBase: one file with an index.
    Base,
    /// A BaseURL alone, such as sidecar subtitles.
    File,
}

/// A file, or a byte range of one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Resource {
    pub url: Url,
    pub range: Option<RangeInclusive<u64>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segments {
    pub addressing: Addressing,
    /// The attributes and children of all levels merged, less the timeline and the SegmentURLs.
    ///
    /// `@presentationDuration` is as IOP 6.4.2.2 defines it: the media time at which the last
    /// segment ends, with the offset not taken away.
    pub element: Element,
    pub timescale: Timescale,
    pub presentation_time_offset: Ticks,
    /// `@duration`, when no SegmentTimeline overrides it.
    pub duration: Option<Ticks>,
    pub start_number: u64,
    /// `None` when the MPD does not say where the segments are in time.
    pub timeline: Option<Arc<Timeline>>,
    /// The MPD does not count the segments: `@duration` in a template, or a last `r="-1"`.
    pub open: bool,
    /// The SegmentURLs, the first being `start_number`.
    pub list: Arc<[Element]>,
}

/// What the levels above a Representation have said so far.
#[derive(Clone, Default)]
pub(super) struct Inherited {
    element: Element,
    timeline: Option<Rc<SegmentTimeline>>,
    list: Arc<[Element]>,
}

/// The last timeline read, which the next Representation most often shares.
#[derive(Default)]
pub(super) struct LastTimeline(Option<ReadTimeline>);

struct ReadTimeline {
    source: Rc<SegmentTimeline>,
    bounds: Bounds,
    timeline: Arc<Timeline>,
    open: bool,
}

impl Inherited {
    /// Takes the segment information out of `level` and lays it over this.
    pub fn below(&self, level: &mut Element, budget: &mut Budget) -> Result<Self, MpdError> {
        budget.spend(weight(&self.element))?;
        let mut merged = self.clone();
        let mut stated =
            level.take(|e| matches!(e.name.as_str(), "SegmentBase" | "SegmentList" | "SegmentTemplate"));
        // Beside a template, a list wins: it names each segment.
        stated.sort_by_key(|info| info.name == "SegmentList");
        for mut info in stated {
            if info.name != "SegmentBase" || merged.element.name.is_empty() {
                merged.element.name = info.name.clone();
            }
            if let Some(timeline) = info.take(|e| e.name == "SegmentTimeline").into_iter().next() {
                merged.timeline = Some(Rc::new(SegmentTimeline::new(timeline)));
            }
            let list = info.take(|e| e.name == "SegmentURL");
            if !list.is_empty() {
                merged.list = list.into();
            }
            budget.spend(weight(&merged.element) * (1 + info.children.len()))?;
            info.attributes.iter().for_each(|(name, value)| merged.element.set(name, value));
            merged.element.take(|old| info.elements().any(|new| new.name == old.name));
            merged
                .element
                .children
                .extend(info.children.into_iter().filter(|node| matches!(node, Node::Element(_))));
        }
        Ok(merged)
    }

    /// `length` is the Period's, if it is known.
    pub fn resolve(
        self,
        length: Option<Time>,
        last: &mut LastTimeline,
        budget: &mut Budget,
    ) -> Result<Segments, MpdError> {
        let Self { mut element, timeline, mut list } = self;
        let addressing = match element.name.as_str() {
            "SegmentTemplate" => Addressing::Template,
            "SegmentList" => Addressing::List,
            "SegmentBase" => Addressing::Base,
            _ => Addressing::File,
        };
        // Levels can mix the two kinds, and their children can merge out of the schema's order.
        match addressing {
            Addressing::List => {
                element.attributes.retain(|(name, _)| !URL_TEMPLATES.contains(&name.as_str()))
            }
            _ => list = Arc::default(),
        }
        element.children.sort_by_key(|node| match node {
            Node::Element(child) => order::rank(&element.name, &child.name),
            _ => usize::MAX,
        });
        if timeline.is_none() {
            make_duration_whole(&mut element)?;
        }
        let mut segments = Segments {
            addressing,
            timescale: element.timescale()?,
            presentation_time_offset: element.ticks("presentationTimeOffset")?.unwrap_or_default(),
            duration: if timeline.is_some() { None } else { element.ticks("duration")?.filter(|d| d.0 > 0) },
            start_number: element.number("startNumber")?.unwrap_or(1),
            timeline: None,
            open: false,
            list,
            element,
        };
        let stop = length.map(|length| segments.ticks(length));
        if let Some(source) = timeline {
            let numbered = !segments.uses_time() || segments.uses_number();
            let bounds = Bounds { start_number: segments.start_number, stop, numbered };
            let same = |last: &ReadTimeline| {
                last.bounds == bounds
                    && (Rc::ptr_eq(&last.source, &source) || last.source.element == source.element)
            };
            let (timeline, open) = match last.0.take().filter(same) {
                Some(shared) => (shared.timeline, shared.open),
                None => {
                    let (timeline, open) = source.for_track(bounds, budget)?;
                    (Arc::new(timeline), open)
                }
            };
            let read = ReadTimeline { source, bounds, timeline, open };
            // The runs are shared here, but are cut and written for each track.
            budget.spend(read.timeline.runs.len() * size_of::<Run>())?;
            (segments.timeline, segments.open) = (Some(read.timeline.clone()), read.open);
            last.0 = Some(read);
        } else if let Some(d) = segments.duration {
            segments.timeline = Some(Arc::new(segments.nominal_timeline(d, stop)?));
            segments.open = addressing == Addressing::Template;
        }
        budget.spend(segments.list.len() * 64)?;
        segments.limit_by_number()?;
        Ok(segments)
    }
}

/// The schema wants a whole `@duration`. A fraction moves into the timescale.
fn make_duration_whole(element: &mut Element) -> Result<(), MpdError> {
    let Some((whole, fraction)) = element.get("duration").and_then(|text| text.split_once('.')) else {
        return Ok(());
    };
    let fraction = fraction.trim_end_matches('0');
    let timescale = element.timescale()?.get();
    let factor = u32::try_from(fraction.len()).ok().and_then(|digits| 10_u32.checked_pow(digits));
    let Some(factor) = factor.filter(|&factor| factor > 1 && timescale.checked_mul(factor).is_some()) else {
        return Ok(());
    };
    element.set("duration", format!("{whole}{fraction}").trim_start_matches('0'));
    element.set("timescale", timescale * factor);
    for name in ["presentationTimeOffset", "eptDelta", "presentationDuration"] {
        if let Some(ticks) = element.ticks(name)? {
            element.set(name, ticks.times(factor.into()));
        }
    }
    Ok(())
}

impl Segments {
    /// The media time that plays `elapsed` after the Period's start.
    pub fn ticks(&self, elapsed: Time) -> Ticks {
        self.presentation_time_offset + self.timescale.ticks(elapsed)
    }

    /// How long after the Period's start a media time plays.
    pub fn elapsed(&self, ticks: Ticks) -> Time {
        self.timescale.time(ticks - self.presentation_time_offset)
    }

    pub fn uses_time(&self) -> bool {
        self.uses("$Time")
    }

    /// The standard allows only one of `$Number$` and `$Time$`, but players bear both.
    pub fn uses_number(&self) -> bool {
        self.uses("$Number")
    }

    fn uses(&self, identifier: &str) -> bool {
        ["media", "index"]
            .iter()
            .any(|name| self.element.get(name).is_some_and(|template| template.contains(identifier)))
    }

    /// Where the listed segments start and end, from the Period's start.
    pub fn span(&self) -> Option<(Time, Time)> {
        let timeline = self.timeline.as_ref()?;
        Some((self.elapsed(timeline.first()?.t), self.elapsed(timeline.end()?)))
    }

    pub fn usual_duration(&self) -> Option<Time> {
        Some(self.timescale.time(self.duration.or_else(|| self.timeline.as_ref()?.usual_duration())?))
    }

    pub fn longest_duration(&self) -> Option<Time> {
        Some(self.timescale.time(self.timeline.as_ref()?.runs.iter().map(|run| run.d).max()?))
    }

    /// Turns `$Number$` with `@duration` into a timeline whose segments start one tick sooner.
    ///
    /// `@duration` is only nominal, and ffmpeg's audio really ends a few frames before it. The audio
    /// just before a cut is then in the next segment, which players fetch only if it straddles the cut.
    pub fn start_a_tick_early(&mut self) {
        let Some(all) = self
            .timeline
            .as_ref()
            .filter(|t| self.duration.is_some() && !self.uses_time() && !t.is_endless())
        else {
            return;
        };
        let factor = if self.timescale.get() < 1000 { 1000 } else { 1 };
        let mut early = all.mapped(|t| t.times(factor.into()) - Ticks(1), |d| d.times(factor.into()));
        if let Some(first) = early.runs.first().filter(|first| first.t < Ticks::ZERO && first.d > Ticks(1)) {
            let rest = early.window(Some(first.t + first.d), None);
            let shortened = Run { t: first.t + Ticks(1), d: first.d - Ticks(1), count: 1, ..first };
            early.runs = std::iter::once(shortened).chain(rest.runs.iter()).collect();
        }
        self.timescale = Timescale::new(self.timescale.get() * factor).unwrap_or(self.timescale);
        self.presentation_time_offset = self.presentation_time_offset.times(factor.into());
        self.element.set("timescale", self.timescale);
        self.element.set("presentationTimeOffset", self.presentation_time_offset);
        (self.timeline, self.duration) = (Some(Arc::new(early)), None);
    }

    pub fn set_presentation_time_offset(&mut self, offset: Ticks) {
        if offset != self.presentation_time_offset {
            self.presentation_time_offset = offset;
            self.element.set("presentationTimeOffset", offset);
        }
    }

    /// Keeps the segments that end after `from` and start before `to`.
    pub fn keep(&mut self, from: Option<Ticks>, to: Option<Ticks>) {
        let Some(timeline) = &self.timeline else { return };
        let kept = timeline.window(from, to);
        if let Some(first) = kept.first().filter(|_| self.addressing == Addressing::List) {
            let dropped =
                usize::try_from(first.number.saturating_sub(self.start_number)).unwrap_or(usize::MAX);
            if dropped > 0 {
                self.list = self.list.get(dropped..).unwrap_or_default().into();
                self.start_number = first.number;
                self.element.set("startNumber", first.number);
            }
        }
        self.timeline = Some(Arc::new(kept));
    }

    /// Gives a SegmentBase track what its index says: each subsegment's bytes and duration, from `t` on.
    pub fn set_index(&mut self, timescale: Timescale, mut t: Ticks, subsegments: &[(u64, u64, Ticks)]) {
        self.presentation_time_offset = self.timescale.convert(self.presentation_time_offset, timescale);
        (self.timescale, self.start_number) = (timescale, 1);
        let mut timeline = Timeline::default();
        for (number, &(_, _, d)) in (1..).zip(subsegments) {
            timeline.push(Run { t, d, count: 1, number, extra: None });
            t = t + d;
        }
        self.timeline = Some(Arc::new(timeline));
        let url = |&(first, last, _): &(u64, u64, Ticks)| {
            Element::new("SegmentURL").with("mediaRange", format!("{first}-{last}"))
        };
        self.list = subsegments.iter().map(url).collect();
    }

    /// About the bytes that its segments take to store.
    pub fn weight(&self) -> usize {
        let runs = self.timeline.as_ref().map_or(0, |timeline| timeline.runs.len());
        64 * runs + self.list.iter().map(weight).sum::<usize>()
    }

    /// The SegmentURL of the segment with that number.
    pub fn listed(&self, number: u64) -> Option<&Element> {
        self.list.get(usize::try_from(number.checked_sub(self.start_number)?).ok()?)
    }

    fn nominal_timeline(&self, d: Ticks, stop: Option<Ticks>) -> Result<Timeline, MpdError> {
        // `$Time$` counts from the offset alone, and the URLs must stay the same.
        let delta = self.element.ticks("eptDelta")?.filter(|_| !self.uses_time()).unwrap_or_default();
        let t = self.presentation_time_offset + delta;
        let stop = match self.addressing {
            Addressing::List => Some(t + d.times(self.list.len() as u64)),
            // A Period whose length was rounded up must not gain a segment.
            _ => stop.map(|stop| stop - Ticks(d.0 / 1000)),
        };
        let mut timeline = Timeline::default();
        timeline.push(Run::until(t, d, self.start_number, stop));
        Ok(timeline)
    }

    fn limit_by_number(&mut self) -> Result<(), MpdError> {
        let last = match self.addressing {
            Addressing::List if !self.list.is_empty() => {
                Some(self.start_number.saturating_add(self.list.len() as u64 - 1))
            }
            _ => self.element.number("endNumber")?.filter(|_| !self.uses_time()),
        };
        if let (Some(last), Some(timeline)) = (last, &mut self.timeline)
            && timeline.last().is_some_and(|segment| segment.number > last)
        {
            *timeline = Arc::new(timeline.numbered_to(last));
        }
        Ok(())
    }
}
