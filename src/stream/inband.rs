//! Cues that are only in the media, read from one light Representation for all viewers.

use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::channel::Settings;
use crate::creative::media;
use crate::format::cmaf::{self, Header};
use crate::format::mpd::{Mpd, Period, Representation, Resource};
use crate::format::scte35::SpliceInfoSection;
use crate::format::time::{Ticks, Time};
use crate::platform::fetch::{Client, CookieJar, Guard};
use crate::splice::breaks::Cue;

/// How many segments are read at once when the stream is first seen, or after a silence.
const LOOK_BACK: u64 = 30;
const MAX_SEGMENT_BYTES: u64 = 16 << 20;
const MAX_CUES: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(5);
/// A cue in a segment can speak of that segment, so a refresh waits this long before it is published.
const WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Follower {
    /// Where on the MPD timeline the last segment read ended.
    reached: Option<Time>,
    found: Arc<Mutex<Found>>,
}

#[derive(Default)]
struct Found {
    cues: Vec<Cue>,
    header: Option<(Resource, Arc<Header>)>,
}

struct Wanted {
    period: CompactString,
    header: Resource,
    segment: Resource,
    /// Where media time zero is on the MPD timeline.
    zero: Time,
}

fn lightest(period: &Period) -> Option<&Representation> {
    let sets = period.sets.iter().filter(|set| set.is_main());
    let tracks =
        sets.flat_map(|set| set.representations.iter().map(move |track| (!set.carries_cues(), track)));
    let bandwidth =
        |track: &Representation| track.element.get("bandwidth").and_then(|text| text.parse::<u64>().ok());
    tracks.min_by_key(|(silent, track)| (*silent, bandwidth(track))).map(|(_, track)| track)
}

impl Follower {
    pub fn cues(&self) -> Vec<Cue> {
        self.found.lock().cues.clone()
    }

    /// Reads the segments that `mpd` lists for the first time.
    pub async fn follow(
        &mut self,
        mpd: &Mpd,
        now: Timestamp,
        client: &Client,
        settings: &Arc<Settings>,
        cookies: &CookieJar,
    ) {
        let wanted = self.unread(mpd, now);
        if wanted.is_empty() {
            return;
        }
        let (found, client, settings) = (self.found.clone(), client.clone(), settings.clone());
        let guard = settings.origin_guard.with_cookies(cookies);
        let reading = tokio::spawn(async move {
            let read = async |wanted: Wanted| {
                if let Err(error) = read(&wanted, &found, &client, &guard, &settings).await {
                    tracing::warn!(period = %wanted.period, %error, "a segment's cues could not be read");
                }
            };
            // The first brings the header, which the others then share.
            let mut wanted = wanted.into_iter().rev();
            stream::iter(wanted.next()).for_each(&read).await;
            stream::iter(wanted).for_each_concurrent(4, &read).await;
        });
        let _ = tokio::time::timeout(WAIT, reading).await;
    }

    fn unread(&mut self, mpd: &Mpd, now: Timestamp) -> Vec<Wanted> {
        let mut wanted = Vec::new();
        let clock = mpd.availability_start_time.map_or(Time::MAX, |anchor| Time::between(anchor, now));
        for period in &mpd.periods[mpd.periods.len().saturating_sub(3)..] {
            let Some((track, header)) =
                lightest(period).and_then(|track| Some((track, track.initialization()?)))
            else {
                continue;
            };
            let segments = &track.segments;
            let Some((timeline, last)) =
                segments.timeline.as_ref().and_then(|timeline| Some((timeline, timeline.last()?)))
            else {
                continue;
            };
            let recent = last.t - last.d.times(LOOK_BACK - 1);
            let from = self
                .reached
                .map_or(recent, |reached| recent.max(segments.ticks(reached - period.start) + Ticks(1)));
            for segment in timeline.window(Some(from), None).segments().take(2 * LOOK_BACK as usize) {
                let end = period.start + segments.elapsed(segment.t + segment.d);
                // A low-latency segment is listed while it is still being written.
                if track.availability_time_offset > Time::ZERO && end > clock {
                    break;
                }
                self.reached = self.reached.max(Some(end));
                let zero = period.start + segments.elapsed(Ticks::ZERO);
                wanted.extend(track.media(segment).map(|segment| Wanted {
                    period: period.id.clone(),
                    header: header.clone(),
                    segment,
                    zero,
                }));
            }
        }
        wanted
    }
}

async fn read(
    wanted: &Wanted,
    found: &Mutex<Found>,
    client: &Client,
    guard: &Guard,
    settings: &Settings,
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let get = async |resource: &Resource| {
        let attempt =
            || client.get(media::request(resource, guard, MAX_SEGMENT_BYTES, Instant::now() + TIMEOUT));
        if let Ok(response) = attempt().await {
            return Ok(response.body);
        }
        // A segment can reach the CDN a moment after the MPD that lists it.
        tokio::time::sleep(WAIT).await;
        attempt().await.map(|response| response.body)
    };
    let known = found.lock().header.clone().filter(|(place, _)| *place == wanted.header);
    let header = match known {
        Some((_, header)) => header,
        None => Arc::new(Header::parse(&get(&wanted.header).await?)?),
    };
    found.lock().header = Some((wanted.header.clone(), header.clone()));
    let segment = cmaf::Segment::parse(&get(&wanted.segment).await?, &header)?;
    let reader = settings.options.cue_reader(true);
    for event in segment.events.iter().filter(|event| event.scheme_id_uri.starts_with("urn:scte:scte35:")) {
        let section = match SpliceInfoSection::decode_message(&event.message_data) {
            Ok(section) => section,
            Err(error) => {
                tracing::warn!(period = %wanted.period, id = event.id, %error, "an emsg cue is ignored");
                continue;
            }
        };
        let duration = event.duration.map(|ticks| event.timescale.time(ticks));
        let cues = &mut found.lock().cues;
        for cue in reader.of_section(&section, wanted.zero + event.presentation_time, duration) {
            if !cues.contains(&cue) {
                cues.push(cue);
            }
        }
        cues.drain(..cues.len().saturating_sub(MAX_CUES));
    }
    Ok(())
}
