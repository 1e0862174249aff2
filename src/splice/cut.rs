//! One track's segment information for a part of its Period (IOP 6.4.2, 6.5.2.4).

use url::Url;

use crate::format::mpd::{Addressing, Run, Segments, Timeline};
use crate::format::time::{Ticks, Time, Timescale};
use crate::format::xml::Element;

/// An offset that is further than this from the cut would put its track out of step.
const MAX_SKEW: Time = Time::from_nanos(500_000);

/// The part of a Period to write, in time from that Period's start.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// Zero leaves the front as it is.
    pub from: Time,
    /// `None` leaves the back as it is.
    pub to: Option<Time>,
    /// Segments that start here or later are not released yet.
    pub limit: Option<Time>,
    /// The Period's stated length may yet change.
    pub live: bool,
    /// Write a SegmentTimeline even where `@duration` could stay.
    pub explicit: bool,
    /// Write `@eptDelta` beside a SegmentTimeline.
    pub ept_delta: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cut<'a> {
    pub info: Element,
    pub timeline: Option<Timeline>,
    pub urls: &'a [Element],
}

/// Sidecar subtitles as one segment that lasts the whole origin Period, so that they can have an
/// offset. Given a SegmentBase instead, dash.js looks for an index in the text and stops.
pub fn cut_sidecar(file: &Url, length: Option<Time>, extent: &Extent) -> Option<Cut<'static>> {
    let name =
        file[url::Position::BeforePath..url::Position::AfterQuery].split_at(file.path().rfind('/')? + 1).1;
    let (timescale, length) = (Timescale::MILLIS, length.unwrap_or(extent.from + Time::from_secs(24 * 3600)));
    let info =
        Element::new("SegmentTemplate").with("timescale", timescale).with("media", name.replace('$', "$$"));
    let run = Run { t: Ticks::ZERO, d: timescale.ticks(length), count: 1, number: 1, extra: None };
    let info = info.with("presentationTimeOffset", timescale.ticks(extent.from));
    (extent.from > Time::ZERO).then(|| Cut { info, timeline: Some(Timeline::of(run)), urls: &[] })
}

/// `None` for a lone file that plays from its start.
pub fn cut<'a>(segments: &'a Segments, extent: &Extent) -> Option<Cut<'a>> {
    let (front, back) = (extent.from > Time::ZERO, extent.to.is_some());
    let mut info = segments.element.clone();
    if segments.addressing == Addressing::File {
        info = front.then(|| Element::new("SegmentBase"))?;
    }
    let (timescale, factor) = fine_enough(segments, extent.from);
    let ticks = |elapsed: Time| segments.presentation_time_offset.times(factor) + timescale.ticks(elapsed);
    let offset = ticks(extent.from);
    let indexed = segments.addressing == Addressing::Base && segments.timeline.is_some();
    if front || indexed {
        info.set("timescale", timescale);
        if offset > Ticks::ZERO || info.get("presentationTimeOffset").is_some() {
            info.set("presentationTimeOffset", offset);
        }
    }
    if front || back {
        info.remove("presentationDuration");
        info.remove("pdDelta");
    }
    let Some(all) = &segments.timeline else {
        if front {
            info.remove("eptDelta");
        }
        return Some(Cut { info, timeline: None, urls: &segments.list });
    };

    // The track's own ticks that a finer one falls between.
    let floor = |fine: Ticks| Ticks(fine.0.div_euclid(factor.into()));
    let ceiling = |fine: Ticks| floor(fine + Ticks::from(factor - 1));
    let until = extent.to.into_iter().chain(extent.limit).min();
    let mut listed = all.window(front.then(|| floor(offset)), until.map(|until| ceiling(ticks(until))));
    if factor > 1 {
        listed = listed.mapped(|t| t.times(factor), |d| d.times(factor));
    }
    let on_grid = |at: Ticks| {
        all.first().is_some_and(|first| {
            first.t == segments.presentation_time_offset
                && (at - ticks(Time::ZERO)).0 % first.d.times(factor).0 == 0
        })
    };
    let stays_nominal = segments.duration.is_some()
        && (listed.is_endless()
            || !extent.explicit
                && (!front && !back
                    || !segments.uses_time()
                        && on_grid(offset)
                        && extent.to.is_none_or(|to| on_grid(ticks(to)))));
    let has_timeline = !stays_nominal && segments.addressing != Addressing::Base;

    if has_timeline {
        info.remove("duration");
        info.remove("endNumber");
    } else if let (Some(first), Some(last), true) = (listed.first(), listed.last(), stays_nominal) {
        info.set("duration", first.d);
        if back && info.get("endNumber").is_some() {
            info.set("endNumber", last.number);
        }
    }
    let following = || {
        all.last_before(ceiling(offset)).map_or(segments.start_number, |last| last.number.saturating_add(1))
    };
    let number = listed.first().map_or_else(following, |first| first.number);
    let numbered = segments.addressing != Addressing::Base
        && (!segments.uses_time() || segments.uses_number() || info.get("startNumber").is_some());
    if numbered && (front || number != segments.start_number) {
        info.set("startNumber", number);
    }

    let delta = listed.first().map(|first| first.t - offset);
    match delta {
        Some(delta) if delta < Ticks::ZERO && (extent.ept_delta || !has_timeline) => {
            info.set("eptDelta", delta)
        }
        Some(delta) if !has_timeline && !front && delta > Ticks::ZERO => {}
        _ => drop(info.remove("eptDelta")),
    }
    // IOP 6.4.2.4: where the segments outlast the Period, say where they end.
    if let Some((end, _)) =
        listed.end().zip(extent.to).filter(|&(end, to)| end > ticks(to) && end > Ticks::ZERO)
    {
        info.set("presentationDuration", end);
    }

    let index =
        |number: u64| usize::try_from(number.saturating_sub(segments.start_number)).unwrap_or(usize::MAX);
    let numbers = listed.first().zip(listed.last()).filter(|_| segments.addressing == Addressing::List);
    let urls = numbers.and_then(|(first, last)| segments.list.get(index(first.number)..=index(last.number)));
    Some(Cut { info, timeline: has_timeline.then_some(listed), urls: urls.unwrap_or_default() })
}

/// A timescale in which `from` can be stated, and how many of its ticks make one of the track's.
/// `$Time$` URLs and an index fix the timescale; nothing else depends on it.
fn fine_enough(segments: &Segments, from: Time) -> (Timescale, u64) {
    let own = segments.timescale;
    let fixed =
        segments.uses_time() || (segments.addressing == Addressing::Base && segments.timeline.is_some());
    let coarse = (own.time(own.ticks(from)) - from).abs() > MAX_SKEW;
    match own.get().checked_mul(1000).and_then(Timescale::new) {
        Some(finer) if coarse && !fixed => (finer, 1000),
        _ => (own, 1),
    }
}
