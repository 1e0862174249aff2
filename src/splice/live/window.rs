//! The live window and its edge, as the origin's segments define them.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::format::mpd::{ContentType, Mpd, Period, Representation, Segments};
use crate::format::time::Time;

/// A track this far behind the video, and three of its own segments, is not waited for.
const STALLED: Time = Time::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    /// From here on, every audio and video track has segments.
    pub start: Time,
    /// The end of the last video segment.
    pub edge: Time,
    /// Up to here every audio and video track has segments, so a Period may open before it.
    pub ready: Time,
    /// Segments that start here or later are held back, since a cut may yet fall before them.
    pub limit: Option<Time>,
    /// The origin will send no more updates.
    pub ended: bool,
}

/// Drops the Periods that a track has already left, and takes out those that are only announced.
pub(super) fn take_announced(mpd: &mut Mpd) -> Vec<Period> {
    let is_empty = |track: &Representation| track.segments.timeline.as_ref().is_some_and(|t| t.is_empty());
    let announced =
        |period: &Period| period.floating || (!period.is_remote() && period.reference().is_none_or(is_empty));
    let real = mpd.periods.iter().rposition(|period| !announced(period)).unwrap_or(0);
    let first_announced = mpd.periods.len().min(real + 1);
    let held = mpd.periods.drain(first_announced..).take_while(|period| !period.floating).collect();
    let has_left =
        |period: &&Period| period.main_tracks().any(is_empty) && audio_before_video(period).is_none();
    let expired = mpd.periods[..real].iter().take_while(has_left).count();
    mpd.periods.drain(..expired);
    held
}

/// Where the Period's audio starts, if its video had stopped there and is listed only later or not at all.
fn audio_before_video(period: &Period) -> Option<Time> {
    let of_type = |wanted: ContentType| {
        let sets = period.sets.iter().filter(move |set| set.is_main() && set.content_type == wanted);
        sets.flat_map(|set| &set.representations).map(|track| &track.segments)
    };
    let (audio_start, audio_end) = of_type(ContentType::Audio).filter_map(Segments::span).max()?;
    let video_start =
        of_type(ContentType::Video).filter_map(Segments::span).min().map_or(audio_end, |span| span.0);
    // Each track drops its segments whole, so their starts can be a segment apart.
    let longest = period.main_tracks().filter_map(|track| track.segments.usual_duration()).max()?;
    let has_video = of_type(ContentType::Video).any(|segments| segments.timeline.is_some());
    (has_video && video_start > audio_start + longest.scaled(3, 2)).then_some(period.start + audio_start)
}

/// From where every audio and video track has segments, but for video that had stopped.
pub(super) fn front(mpd: &Mpd, edge: Time) -> Time {
    let Some(period) = mpd.periods.first() else { return Time::MIN };
    let tracks = period.main_tracks().filter(|track| track.absent.is_empty());
    let latest =
        period.start + tracks.filter_map(|track| Some(track.segments.span()?.0)).max().unwrap_or_default();
    let Some(audio) = audio_before_video(period) else { return latest };
    // Or the origin just lists more audio than video.
    let promised = mpd.time_shift_buffer_depth.map_or(Time::MIN, |depth| edge - depth);
    let first_video = mpd.periods.iter().find_map(|period| {
        period
            .listed()
            .filter(|_| period.reference_set().is_some_and(|set| set.content_type == ContentType::Video))
    });
    audio.max(promised.min(first_video.map_or(Time::MIN, |listed| listed.start)))
}

impl Window {
    /// `edge` is the end of the last video segment.
    pub(super) fn of(mpd: &Mpd, edge: Time, ended: bool) -> Self {
        let offered = |track: &&Representation| track.is_offered_at(edge);
        let ready = mpd.periods.last().filter(|_| !ended).map_or(edge, |period| {
            // Video that has stopped has given up the lead, and is not waited for.
            let has_video = period.reference_set().is_some_and(|set| set.content_type == ContentType::Video);
            let sets = period
                .sets
                .iter()
                .filter(|set| set.is_main() && (has_video || set.content_type == ContentType::Audio));
            let tracks = sets.flat_map(|set| &set.representations);
            let reached = tracks.filter(offered).filter(|track| track.segments.timeline.is_some());
            let awaited = reached.filter_map(|track| {
                let end = period.start + track.segments.span().map_or(Time::ZERO, |span| span.1);
                let patience = track.segments.usual_duration().unwrap_or_default().scaled(3, 1).max(STALLED);
                (end + patience > edge).then_some(end)
            });
            awaited.min().map_or(edge.max(period.start + Time::EPSILON), |end| end.min(edge))
        });
        Self { start: front(mpd, edge), edge, ready, limit: None, ended }
    }
}

/// The latest start of any listed segment.
pub(super) fn last_segment_start(mpd: &Mpd) -> Option<Time> {
    let period = mpd.periods.last()?;
    let tracks = period.tracks().map(|track| &track.segments);
    tracks
        .filter_map(|segments| Some(period.start + segments.elapsed(segments.timeline.as_ref()?.last()?.t)))
        .max()
}

/// From the first reference segment that `mpd` lists to the end of its last Period's.
pub(super) fn listed(mpd: &Mpd) -> Option<Range<Time>> {
    let end = mpd.periods.last()?.listed()?.end;
    Some(mpd.periods.iter().find_map(Period::listed)?.start..end)
}
