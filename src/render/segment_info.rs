//! A track's cut as a SegmentTemplate, SegmentList or SegmentBase (IOP 6.4.2, 6.5.2.4).

use url::Url;

use super::text::UNKNOWN_LENGTH;
use crate::format::mpd::{Addressing, Run, Segments, Timeline, URL_TEMPLATES, file_name, order};
use crate::format::time::{Ticks, Time, Timescale};
use crate::format::xml::Element;
use crate::splice::{Cut, Extent};

/// How the same segments may be written.
#[derive(Clone, Copy, Debug)]
pub(super) struct Notation {
    /// The Period's stated length may yet change.
    pub live: bool,
    /// Write a SegmentTimeline even where `@duration` could stay.
    pub explicit: bool,
    /// Write `@eptDelta` beside a SegmentTimeline.
    pub ept_delta: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct SegmentInfo<'a> {
    /// Less its timeline and its SegmentURLs.
    pub info: Element,
    pub timeline: Option<Timeline>,
    pub urls: &'a [Element],
}

impl<'a> SegmentInfo<'a> {
    /// Sidecar subtitles as one segment that lasts the whole origin Period, so that they can have an
    /// offset. Given a SegmentBase instead, dash.js looks for an index in the text and stops.
    pub fn of_sidecar(file: &Url, length: Option<Time>, extent: &Extent) -> Option<Self> {
        let name = file_name(file).filter(|_| extent.from > Time::ZERO)?;
        let (timescale, length) = (Timescale::MILLIS, length.unwrap_or(extent.from + UNKNOWN_LENGTH));
        let info = Element::new("SegmentTemplate")
            .with("timescale", timescale)
            .with("media", name.replace('$', "$$"))
            .with("presentationTimeOffset", timescale.ticks(extent.from));
        let run = Run { t: Ticks::ZERO, d: timescale.ticks(length), count: 1, number: 1, extra: None };
        Some(Self { info, timeline: Some(Timeline::of(run)), urls: &[] })
    }

    /// `None` for a lone file that plays from its start.
    pub fn of(track: &'a Segments, extent: &Extent, notation: Notation) -> Option<Self> {
        let (front, back) = (extent.from > Time::ZERO, extent.to.is_some());
        let mut info = match track.addressing {
            Addressing::File => front.then(|| Element::new("SegmentBase"))?,
            _ => track.element.clone(),
        };
        let cut = Cut::of(track, extent);
        let is_one_file = track.addressing == Addressing::Base;
        if front || (is_one_file && cut.segments.is_some()) {
            info.set("timescale", cut.timescale);
            if cut.start > Ticks::ZERO || info.get("presentationTimeOffset").is_some() {
                info.set("presentationTimeOffset", cut.start);
            }
        }
        if front || back {
            info.remove("presentationDuration");
            info.remove("pdDelta");
        }
        let Some(listed) = cut.segments else {
            if front {
                info.remove("eptDelta");
            }
            return Some(Self { info, timeline: None, urls: &track.list });
        };

        let fits_duration = (!front && !back) || (!track.uses_time() && cut.is_on_grid);
        let keeps_duration =
            track.duration.is_some() && (listed.is_endless() || (fits_duration && !notation.explicit));
        let has_timeline = !keeps_duration && !is_one_file;
        let ends = listed.first().zip(listed.last());
        if has_timeline {
            info.remove("duration");
            info.remove("endNumber");
        } else if let Some((first, last)) = ends.filter(|_| keeps_duration) {
            info.set("duration", first.d);
            if back && info.get("endNumber").is_some() {
                info.set("endNumber", last.number);
            }
        }
        let is_numbered =
            !is_one_file && (!track.uses_time() || track.uses_number() || info.get("startNumber").is_some());
        if is_numbered && (front || cut.first_number != track.start_number) {
            info.set("startNumber", cut.first_number);
        }

        match listed.first().map(|first| first.t - cut.start) {
            Some(delta) if delta < Ticks::ZERO && (notation.ept_delta || !has_timeline) => {
                info.set("eptDelta", delta)
            }
            Some(delta) if !has_timeline && !front && delta > Ticks::ZERO => {}
            _ => drop(info.remove("eptDelta")),
        }
        // IOP 6.4.2.4: where the segments outlast the Period, say where they end.
        if let Some((end, cut_at)) = listed.end().zip(cut.end)
            && end > cut_at.max(Ticks::ZERO)
        {
            info.set("presentationDuration", end);
        }

        let index =
            |number: u64| usize::try_from(number.saturating_sub(track.start_number)).unwrap_or(usize::MAX);
        let ends = ends.filter(|_| track.addressing == Addressing::List);
        let urls = ends.and_then(|(first, last)| track.list.get(index(first.number)..=index(last.number)));
        Some(Self { info, timeline: has_timeline.then_some(listed), urls: urls.unwrap_or_default() })
    }

    /// Lifts to the set the template that its Representations share, leaving each what is its own.
    pub fn take_shared(all: &mut [Option<Self>]) -> Option<Self> {
        let first = all.first()?.as_ref().filter(|first| first.info.name == "SegmentTemplate")?;
        let is_url = |name: &str| URL_TEMPLATES.contains(&name);
        let timing = |own: &Self| own.info.attributes.iter().filter(|(name, _)| !is_url(name)).count();
        let is_alike = |own: &Self| {
            let Element { name, attributes, children } = &own.info;
            (name, children, &own.timeline) == (&first.info.name, &first.info.children, &first.timeline)
                && timing(own) == timing(first)
                && attributes.iter().all(|(name, value)| is_url(name) || first.info.get(name) == Some(value))
        };
        if !all.iter().all(|own| own.as_ref().is_some_and(is_alike)) {
            return None;
        }
        let mut shared = first.clone();
        let attributes = &mut shared.info.attributes;
        attributes.retain(|(name, value)| all.iter().flatten().all(|own| own.info.get(name) == Some(value)));
        for own in all {
            *own = own.take().and_then(|Self { info, .. }| {
                let mut info = info.shell();
                info.attributes.retain(|(name, _)| shared.info.get(name).is_none());
                (!info.attributes.is_empty()).then_some(Self { info, timeline: None, urls: &[] })
            });
        }
        Some(shared)
    }

    pub fn write(&self, out: &mut String) {
        let Self { info, timeline, urls } = self;
        if timeline.is_none() && urls.is_empty() {
            return info.write(out);
        }
        info.write_open(out);
        out.push('>');
        let (early, late) =
            info.children.split_at(order::place(&info.name, &info.children, "SegmentTimeline"));
        early.iter().for_each(|child| child.write(out));
        timeline.iter().for_each(|timeline| timeline.write(out));
        late.iter().for_each(|child| child.write(out));
        urls.iter().for_each(|url| url.write(out));
        info.write_close(out);
    }
}
