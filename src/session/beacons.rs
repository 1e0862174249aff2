//! Server-side tracking: beacons go when the player fetches the part of the ad that they mark.

use std::sync::Arc;

use url::Url;

use super::Session;
use super::context::describe_ad;
use super::decision::Decision;
use super::stored::Field;
use super::viewing::Progress;
use crate::ads::{Ad, Context};
use crate::channel::BreakName;
use crate::format::time::Time;
use crate::format::vast::Tracking;
use crate::format::xml::Element;
use crate::splice::{Creative, MAX_TRIM};
use crate::stream::Streams;

/// One bit records each moment, so an ad has this many at most.
const MAX_MOMENTS: usize = 64;
/// A player can miss an event at the very end of its Period.
const CALLBACK_MARGIN: Time = Time::from_millis(500);

/// A request below `/v1/segment/{channel}/{session}/`.
pub struct SegmentRequest<'a> {
    pub name: BreakName,
    place: usize,
    pub creative: &'a str,
    track: usize,
    /// `None` for the header.
    number: Option<u64>,
}

impl<'a> SegmentRequest<'a> {
    /// Reads `{break}/{place}/{creative}/{track}/{number}.m4s`.
    pub fn parse(path: &'a str) -> Option<Self> {
        let [name, place, creative, track, file] = path.split('/').collect::<Vec<_>>().try_into().ok()?;
        Some(Self {
            name: BreakName::parse(name)?,
            place: place.parse().ok().filter(|&place| place > 0)?,
            creative: Some(creative)
                .filter(|key| key.len() == 16 && key.bytes().all(|b| b.is_ascii_hexdigit()))?,
            track: track.split('-').next()?.parse().ok()?,
            number: if file == "init.mp4" { None } else { Some(file.strip_suffix(".m4s")?.parse().ok()?) },
        })
    }

    /// Where the file really is.
    pub fn locate(&self, creative: &Creative) -> Option<Url> {
        match self.number {
            Some(number) => Some(creative.segment(self.track, number)?.0.url),
            None => Some(creative.header(self.track)?.url),
        }
    }
}

/// When in an ad a tracking event is due. `None` for those that only the player can see.
pub(super) fn due(tracking: &Tracking, duration: Time) -> Option<Time> {
    let quarters = match tracking.event.to_ascii_lowercase().as_str() {
        "impression" | "creativeview" | "loaded" | "start" | "breakstart" => 0,
        "firstquartile" => 1,
        "midpoint" => 2,
        "thirdquartile" => 3,
        "complete" | "breakend" => 4,
        "progress" => {
            return tracking.offset.map(|offset| offset.within(duration)).filter(|&time| time <= duration);
        }
        _ => return None,
    };
    Some(duration.scaled(quarters, 4))
}

/// The times in an ad that have beacons, each with its URLs in order. The first ad of `count` also
/// has the break's start, and the last its end.
pub(super) fn moments<'a>(
    ad: &'a Ad,
    duration: Time,
    of_break: &'a [Tracking],
    (place, count): (usize, usize),
) -> Vec<(Time, Vec<&'a str>)> {
    let of_break = |event: &'static str, applies: bool| {
        of_break.iter().filter(move |tracking| applies && tracking.event == event)
    };
    let all =
        of_break("breakStart", place == 1).chain(&ad.tracking).chain(of_break("breakEnd", place == count));
    let mut timed: Vec<(Time, &str)> =
        all.filter_map(|tracking| Some((due(tracking, duration)?, tracking.url.as_str()))).collect();
    timed.sort_by_key(|beacon| beacon.0);
    let mut moments: Vec<(Time, Vec<&str>)> = Vec::new();
    for (time, url) in timed {
        let full = moments.len() == MAX_MOMENTS;
        match moments.last_mut() {
            Some(last) if last.0 == time || full => (last.0, ()) = (time, last.1.push(url)),
            _ => moments.push((time, vec![url])),
        }
    }
    moments
}

/// The moments as an EventStream of DASH callback events.
pub(super) fn callbacks(
    moments: &[(Time, Vec<&str>)],
    ad: &Ad,
    (place, duration): (usize, Time),
    mut context: Context,
) -> String {
    let stream = Element::new("EventStream").with("schemeIdUri", "urn:mpeg:dash:event:callback:2015");
    let mut stream = stream.with("value", 1).with("timescale", 1000);
    context.set("SERVERSIDE", 0);
    // Players tell events apart by id, some of them across Periods.
    let mut id = crc32fast::hash(context.variables.get("TRANSACTIONID").map_or(&[][..], String::as_bytes))
        .wrapping_add(1000 * place as u32);
    for (time, urls) in moments {
        describe_ad(&mut context, ad, place, *time);
        let time = (*time).min(duration - MAX_TRIM - CALLBACK_MARGIN).max(Time::ZERO);
        for url in urls
            .iter()
            .filter_map(|url| context.expand(url).ok())
            .filter(|url| url.scheme().starts_with("http"))
        {
            id = id.wrapping_add(1);
            let event = Element::new("Event")
                .with("presentationTime", time.as_millis())
                .with("duration", CALLBACK_MARGIN.as_millis());
            stream.push(event.with("id", id).with_text(url));
        }
    }
    stream.to_string()
}

impl Session {
    /// The creative at the request's place in this session's break, if this replica knows the break.
    pub fn creative(&self, request: &SegmentRequest<'_>) -> Option<Arc<Creative>> {
        let decision = self.decision(&request.name)?;
        Some(decision.pod.ads.get(request.place - 1)?.rendition.creative.clone())
            .filter(|creative| creative.key == request.creative)
    }

    fn decision(&self, name: &BreakName) -> Option<Arc<Decision>> {
        self.viewings.lock().iter().find(|viewing| viewing.title == name.title)?.decision(name.id).cloned()
    }

    /// Sends the beacons that fall in the segment, unless some replica has already.
    pub async fn fire(&self, request: &SegmentRequest<'_>, streams: &Streams) {
        let (name, place) = (&request.name, request.place);
        let Some(decision) = self.decision(name) else { return };
        let Some(own) = decision
            .pod
            .ads
            .get(place - 1)
            .filter(|own| own.tracked && own.rendition.creative.key == request.creative)
        else {
            return;
        };
        let Some((_, span)) =
            request.number.and_then(|number| own.rendition.creative.segment(request.track, number))
        else {
            return;
        };
        let (from, to) = (span.start - own.rendition.lead, span.end - own.rendition.lead);
        let (record, duration) = (decision.record(), own.rendition.duration);
        let Some(ad) = record.ads.get(place - 1).map(|played| &played.ad) else { return };
        // The last half second may be trimmed away, so the segment before it also ends the ad.
        let is_in = |time: Time| {
            (from <= time || from <= MAX_TRIM.scaled(1, 5)) && (time < to || to >= duration - MAX_TRIM)
        };

        let (mut context, mut batch) = (None, Vec::new());
        let moments = moments(ad, duration, &record.tracking, (place, record.ads.len()));
        for (index, (time, urls)) in moments.iter().enumerate().filter(|(_, moment)| is_in(moment.0)) {
            if self.mark_fired(name, place, index)
                && !matches!(self.first_write(Field::Fired(name, place, index), Vec::new).await, Ok(Some(_)))
            {
                let context = context.get_or_insert_with(|| self.beacon_context(name, streams));
                describe_ad(context, ad, place, *time);
                // Each has its own playhead. One that is no URL is left for the queue to count.
                batch.extend(
                    urls.iter().map(|&url| context.expand(url).map_or_else(|_| url.to_owned(), String::from)),
                );
            }
        }
        if let Some(context) = context {
            self.channel.services.beacons.send_in_order(batch, &context, &self.channel.settings.load().guard);
        }
    }

    /// With the break's values if its stream is at hand: a segment never waits for the origin.
    fn beacon_context(&self, name: &BreakName, streams: &Streams) -> Context {
        let of_break = || {
            let viewings = self.viewings.lock();
            let viewing = viewings.iter().find(|viewing| viewing.title == name.title)?;
            let view = streams.open(&self.channel, &viewing.target).health().view?;
            let snapshot = viewing.snapshot(&view)?;
            let at = viewing.all_breaks(snapshot).find(|at| at.id == name.id)?;
            Some(self.break_context(name, at, snapshot))
        };
        of_break().unwrap_or_else(|| self.context(name))
    }

    /// Returns whether this is the first time.
    fn mark_fired(&self, name: &BreakName, place: usize, moment: usize) -> bool {
        let mut viewings = self.viewings.lock();
        let progress = viewings
            .iter_mut()
            .find(|viewing| viewing.title == name.title)
            .and_then(|viewing| viewing.progress_mut(name.id));
        let Some(Progress::Decided { decision, fired }) = progress else { return false };
        fired.resize(decision.pod.ads.len(), 0);
        fired
            .get_mut(place - 1)
            .is_some_and(|bits| std::mem::replace(bits, *bits | 1 << moment) >> moment & 1 == 0)
    }
}
