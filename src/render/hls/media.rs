//! A media playlist: one discontinuity sequence for each Period and each ad.

use std::fmt::Write;

use super::ad_lines::AdLines;
use super::content_lines::ContentLines;
use super::copy;
use super::interstitials::Interstitials;
use super::listing::Listing;
use super::text::HlsViewer;
use crate::format::time::Time;
use crate::render::content_urls::ContentUrls;
use crate::splice::Snapshot;
use crate::splice::hls::{Kind, Rendition, SLACK, Sequence, Source, Stretch, Tally, TargetDuration};

/// A delta update keeps this many target durations (RFC 8216bis, 4.4.3.8).
const SKIP_BOUNDARY: u32 = 6;

/// Which of a session's media playlists is written.
pub enum MediaPlaylist<'a> {
    Stream {
        course: &'a [Stretch<'a>],
        /// Where the course begins, and the viewer's numbers there.
        start: (Time, &'a Tally),
        /// The player has asked for a delta update.
        skips: bool,
        interstitials: Option<&'a Interstitials<'a>>,
    },
    /// One of an interstitial's assets, from time zero.
    Asset(&'a [Stretch<'a>]),
}

pub struct Written {
    pub text: String,
    pub first: Published,
    pub last: Published,
}

/// The numbers of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Published {
    pub media_number: u64,
    pub discontinuity_number: u64,
}

/// What the media playlists of one snapshot are written from.
pub struct Playlists<'a> {
    pub(in crate::render) snapshot: &'a Snapshot,
    pub(in crate::render) content_urls: Option<&'a ContentUrls>,
    pub(in crate::render) content_lines: &'a ContentLines,
}

impl Playlists<'_> {
    /// `None` while there is no segment to list. The error says why HLS cannot carry the rendition.
    pub fn write(
        &self,
        rendition: &Rendition,
        playlist: &MediaPlaylist<'_>,
        viewer: &HlsViewer<'_>,
    ) -> Result<Option<Written>, String> {
        let Self { snapshot, content_urls, content_lines } = *self;
        let is_asset = matches!(playlist, MediaPlaylist::Asset(_));
        let window = snapshot.window.filter(|_| !is_asset);
        let listing = Listing { snapshot, content_urls, rendition, viewer, is_live: window.is_some() };
        let (course, mut sequences, skips, interstitials) = match *playlist {
            MediaPlaylist::Stream { course, start, skips, interstitials } => {
                (course, snapshot.sequences(rendition, course, start), skips, interstitials)
            }
            MediaPlaylist::Asset(course) => (course, Sequence::of_ads(course, rendition), false, None),
        };
        drop_unlisted(&listing, &mut sequences);
        let (Some(first), Some(last)) = (sequences.first(), sequences.last()) else { return Ok(None) };
        let count = |sequence: &Sequence<'_>| sequence.listed.end - sequence.listed.start;
        let (first, edge) = (Published::of(first, 0), last.boundary(last.listed.end));
        let last = Published::of(last, count(last) - 1);
        let of_ads = course.iter().filter_map(|stretch| stretch.target_duration(snapshot.ladder())).max();
        let target = of_ads.max((!is_asset).then(|| own_target_duration(&listing))).unwrap_or_default();

        let has_ended = window.is_none_or(|window| window.ended);
        let boundary = edge - target.time().scaled(SKIP_BOUNDARY.into(), 1) - SLACK;
        let skips = skips && !has_ended && snapshot.ladder().has_delta_updates;
        let skipped = if skips { Sequence::drop_before(&mut sequences, boundary) } else { 0 };
        let mut text = String::with_capacity(512 + 112 * sequences.iter().map(count).sum::<u64>() as usize);
        write_head(&listing, target, first, interstitials.is_some(), &mut text);
        let mut keys = Vec::new();
        if skipped > 0 {
            let _ = writeln!(text, "#EXT-X-SKIP:SKIPPED-SEGMENTS={skipped}");
            // The player may hold a key from the segments that are skipped.
            keys.extend((!rendition.layout.protection.is_empty()).then(String::new));
        }
        for (index, sequence) in sequences.iter().enumerate().filter(|(_, own)| !own.listed.is_empty()) {
            if index > 0 && sequence.listed.start == sequence.all.start {
                text.push_str("#EXT-X-DISCONTINUITY\n");
            }
            match &sequence.source {
                Source::Period { blackout, lane } => {
                    content_lines.write(&listing, sequence, (*blackout, lane), &mut keys, &mut text)?;
                }
                Source::Ad { slot, track, .. } => {
                    AdLines { listing: &listing, sequence, slot, track }.write(&mut keys, &mut text)?;
                }
            }
        }
        interstitials.inspect(|interstitials| interstitials.write(snapshot, &mut text));
        if has_ended {
            text.push_str("#EXT-X-ENDLIST\n");
        }
        Ok(Some(Written { text, first, last }))
    }
}

impl Published {
    fn of(sequence: &Sequence<'_>, index: u64) -> Self {
        Self {
            media_number: sequence.media_number + index,
            discontinuity_number: sequence.discontinuity_number,
        }
    }
}

/// The window goes by audio and video, and an origin may drop other tracks' segments sooner.
fn drop_unlisted(listing: &Listing<'_>, sequences: &mut Vec<Sequence<'_>>) {
    if !listing.is_live || !matches!(listing.rendition.kind, Kind::Imsc | Kind::IFrames) {
        return;
    }
    let front = listing.snapshot.mpd.periods.first().and_then(|period| {
        let (_, track) = copy::track_of(period, listing.rendition.track_in(period.sets.iter())?);
        Some(period.start + track.segments.span()?.0)
    });
    Sequence::drop_before(sequences, front.unwrap_or(Time::MIN));
    sequences.retain(|sequence| !sequence.listed.is_empty());
}

/// A title's subtitles and I-frames may have a longer one than its audio and video.
fn own_target_duration(listing: &Listing<'_>) -> TargetDuration {
    let lane = listing.snapshot.ladder().lane(listing.rendition.id);
    let own = lane.map(|lane| TargetDuration::covering(lane.cadence.longest()));
    listing.snapshot.target_duration().max(own.unwrap_or_default())
}

fn write_head(
    listing: &Listing<'_>,
    target: TargetDuration,
    first: Published,
    has_variables: bool,
    out: &mut String,
) {
    // A variable from the query needs version 11, a delta update 9, and the version must not change.
    let can_skip = listing.is_live && listing.snapshot.ladder().has_delta_updates;
    let version = match (has_variables, can_skip) {
        (true, _) => 11,
        (false, true) => 9,
        (false, false) => 6,
    };
    let _ = write!(out, "#EXTM3U\n#EXT-X-VERSION:{version}\n#EXT-X-TARGETDURATION:{}\n", target.0);
    if has_variables {
        out.push_str("#EXT-X-DEFINE:QUERYPARAM=\"session\"\n");
    }
    if can_skip {
        let _ = writeln!(
            out,
            "#EXT-X-SERVER-CONTROL:CAN-SKIP-UNTIL={}.0",
            target.0.saturating_mul(SKIP_BOUNDARY)
        );
    } else if !listing.is_live {
        out.push_str("#EXT-X-PLAYLIST-TYPE:VOD\n");
    }
    if listing.rendition.kind == Kind::IFrames {
        out.push_str("#EXT-X-I-FRAMES-ONLY\n");
    }
    let Published { media_number, discontinuity_number } = first;
    let _ = writeln!(
        out,
        "#EXT-X-MEDIA-SEQUENCE:{media_number}\n#EXT-X-DISCONTINUITY-SEQUENCE:{discontinuity_number}"
    );
}
