//! The DASH profile for CMAF content, clauses 8.X.3 to 8.X.6.

use super::report::Quoted;
use super::track::{PeriodAt, SetAt, periods};
use super::{Media, Report, Rule, Track};
use crate::format::cmaf::Header;
use crate::format::mpd::{ContentType, Mpd};
use crate::format::xml::Element;

const PROFILE: &str = "urn:mpeg:dash:profile:cmaf:2019";

pub(super) fn is_claimed(element: &Element) -> bool {
    element.get("profiles").is_some_and(|list| list.split(',').any(|profile| profile.trim() == PROFILE))
}

/// Unless it applies `everywhere`, the profile applies to the sets and Representations that claim it.
pub(super) fn check(mpd: &Mpd, media: &Media, everywhere: bool, report: &mut Report) {
    for at in periods(mpd) {
        if everywhere {
            period(at, report);
        }
        for set in at.sets() {
            // Thumbnails and sidecar subtitles are not CMAF tracks, and lie outside the profile.
            let is_media = set.set.is_main() || set.tracks().any(Track::is_mp4);
            let applies = (everywhere && is_media) || is_claimed(&set.set.element);
            if applies {
                switching_set(set, media, report);
            }
            for track in set.tracks().filter(|track| applies || is_claimed(&track.representation.element)) {
                representation(track, media, report);
            }
        }
    }
}

/// A CMAF presentation lasts as long as its longest track.
fn period(at: PeriodAt, report: &mut Report) {
    let Some(length) = at.period.length().filter(|_| at.has_its_end()) else { return };
    let tracks = at.sets().filter(|set| set.set.is_main()).flat_map(SetAt::tracks);
    let ends: Option<Vec<_>> = tracks.map(|track| Some((track.exact_span()?.1, track.slack()))).collect();
    if let Some((end, slack)) = ends.into_iter().flatten().max()
        && end + slack < length
    {
        report.error(
            Rule::CmafPeriod,
            at,
            format!("It lasts {length} s, but its longest track ends after {end} s."),
        );
    }
}

fn switching_set(at: SetAt, media: &Media, report: &mut Report) {
    let (set, element) = (at.set, &at.set.element);
    let mut require = |holds: bool, message: &str| {
        if !holds {
            report.error(Rule::CmafSet, at, message);
        }
    };
    require(element.get("contentType").is_some(), "It has no @contentType.");
    let own_type = format!("{}/mp4", set.content_type.name());
    let is_own_type = |mime: &str| mime.starts_with(&own_type) || (!set.is_main() && mime.contains("/mp4"));
    require(
        at.tracks().all(|track| track.common("mimeType").is_some_and(is_own_type)),
        &format!("Its @mimeType is not {own_type}."),
    );
    require(at.tracks().all(|track| track.common("codecs").is_some()), "It has no @codecs.");
    let is_set = |name| element.get(name).is_some_and(|value| value != "false");
    require(
        is_set("segmentAlignment") || is_set("subsegmentAlignment"),
        "It has neither @segmentAlignment nor @subsegmentAlignment.",
    );
    if set.content_type == ContentType::Video {
        // A value that all Representations share is also their maximum.
        for (maximum, shared) in
            [("maxWidth", "width"), ("maxHeight", "height"), ("maxFrameRate", "frameRate")]
        {
            require(is_set(maximum) || is_set(shared), &format!("It has no @{maximum}."));
        }
    }
    let is_encrypted =
        |track| media.header(track).is_some_and(|header| header.sample_entry.encryption.is_some());
    require(
        set.descriptors("ContentProtection").next().is_some() || !at.tracks().any(is_encrypted),
        "Its media is encrypted, but it has no ContentProtection.",
    );
    require(are_aligned(at), "Its Representations do not have the same segment times.");
    // A family is narrower than CMAF, which lets the codec profile vary.
    if media.families(at).is_some_and(|families| families.len() > 1) {
        report.warning(Rule::CmafSet, at, "Its CMAF headers differ in more than size, level and bit rate.");
    }
}

fn are_aligned(at: SetAt) -> bool {
    let mut exact = at.tracks().filter(|track| track.exact_span().is_some());
    let Some(first) = exact.next() else { return true };
    exact.all(|track| {
        let spans = track.exact_span().zip(first.exact_span());
        // Live tracks reach the edge and leave the window at different moments.
        let shared = spans.filter(|_| at.at.mpd.dynamic).map(|(a, b)| (a.0.max(b.0), a.1.min(b.1)));
        let runs = |track: Track| {
            let segments = track.segments();
            let (from, to) = shared.map(|(from, to)| (segments.ticks(from), segments.ticks(to))).unzip();
            let window = segments.timeline.as_ref().map(|timeline| timeline.window(from, to));
            let runs = window.iter().flat_map(|window| window.runs.iter());
            runs.map(|run| (segments.elapsed(run.t), segments.elapsed(run.end()), run.count))
                .collect::<Vec<_>>()
        };
        runs(track) == runs(first)
    })
}

fn representation(track: Track, media: &Media, report: &mut Report) {
    let mut fault = |message: String| report.error(Rule::CmafRepresentation, track, message);
    if track.segments().timeline.is_none()
        && track.segments().element.get("media").is_none()
        && track.representation.index().is_none()
    {
        fault("It is one file, but names no Segment Index.".into());
    }
    let Some(header) = media.header(track) else { return };
    let timescale = track.segments().timescale;
    if timescale != header.timescale {
        fault(format!("@timescale is {timescale}, but the track's is {}.", header.timescale));
    }
    let promises_sap = matches!(track.common("startWithSAP"), Some("1" | "2"));
    if promises_sap && media.fetched(track).any(|(_, found)| !found.starts_with_sync_sample) {
        fault("It has @startWithSAP, but a segment does not start with a sync sample.".into());
    }
    describes_header(track, header, report);
}

fn describes_header(track: Track, header: &Header, report: &mut Report) {
    let stated = track.set.content_type;
    let actual = match &header.handler.0 {
        b"vide" => ContentType::Video,
        b"soun" => ContentType::Audio,
        b"subt" | b"text" => ContentType::Text,
        _ => stated,
    };
    if actual != stated {
        report.error(
            Rule::CmafSet,
            track,
            format!("It is listed as {}, but its track is {}.", stated.name(), actual.name()),
        );
    }
    let format = header.sample_entry.format.to_string().to_ascii_lowercase();
    if let Some(codecs) =
        track.common("codecs").filter(|codecs| !codecs.to_ascii_lowercase().contains(&format))
    {
        report.error(
            Rule::CmafSet,
            track,
            format!("@codecs is {}, but its sample entry is {format}.", Quoted(codecs)),
        );
    }
}
