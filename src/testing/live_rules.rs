//! The rules of a live splice, as assertions on one viewer's refreshes.

use std::collections::HashSet;

use super::{MS, Origin, SECOND, Seen, SeenPeriod, read};

#[derive(Default)]
pub struct LiveJudge {
    last: Option<(String, Seen)>,
    ids: HashSet<String>,
}

impl LiveJudge {
    /// `window` runs from where every track of the origin has segments to its last video segment's
    /// end. Every audio and video track has reached `ready`.
    pub fn judge(
        &mut self,
        text: &str,
        origin: &Origin,
        window: std::ops::Range<i128>,
        ready: i128,
    ) -> &Seen {
        let now = read(text);
        judge_one(&now, origin, &window, ready);
        if let Some((before_text, before)) = &self.last {
            let published =
                |seen: &Seen| seen.root.get("publishTime").unwrap().parse::<jiff::Timestamp>().unwrap();
            assert!(published(&now) > published(before) || text == before_text, "publishTime did not rise");
            judge_update(before, &now, window.start);
        }
        for period in &now.periods {
            let is_new = self
                .last
                .as_ref()
                .is_none_or(|(_, before)| before.periods.iter().all(|old| old.id != period.id));
            assert!(!is_new || self.ids.insert(period.id.clone()), "the id {} came back", period.id);
        }
        &self.last.insert((text.to_owned(), now)).1
    }
}

fn judge_one(seen: &Seen, origin: &Origin, window: &std::ops::Range<i128>, ready: i128) {
    let last = seen.periods.last().unwrap();
    assert_eq!(last.end, None, "the last Period has a duration");
    assert!(seen.periods[0].start <= window.start + MS, "the window's start is missing");
    assert!(
        seen.periods[0].end.is_none_or(|end| end > window.start - 3 * SECOND),
        "a Period outstays the window"
    );
    let reach = last.tracks[0].segments.last().unwrap().end;
    assert!(reach + 100 * MS >= ready.min(window.end), "the viewer is starved: {reach} of {ready}");
    for pair in seen.periods.windows(2) {
        assert_eq!(pair[0].end, Some(pair[1].start), "{} does not meet {}", pair[0].id, pair[1].id);
        assert!(pair[1].start - pair[0].start > MS, "{} is empty", pair[0].id);
    }
    for period in &seen.periods {
        period.assert_covered(window.start);
        assert!(period.tracks.iter().all(|track| track.explicit), "{} has an open template", period.id);
        if period.is_content() {
            judge_content(period, origin);
        } else {
            let mut segments = period.tracks.iter().flat_map(|track| &track.segments);
            assert!(
                segments.all(|segment| segment.start < window.end),
                "{} is released ahead of the edge",
                period.id
            );
        }
    }
}

/// Each segment keeps its URL and its place in time, and the Period starts on a keyframe.
fn judge_content(period: &SeenPeriod, origin: &Origin) {
    assert_eq!(period.tracks.len(), origin.tracks.len());
    for (seen, track) in period.tracks.iter().zip(&origin.tracks) {
        for segment in &seen.segments {
            let index = track.index_of(&segment.url, origin.addressing).expect(&segment.url);
            assert!(
                (segment.start - track.nanos(track.bounds[index])).abs() < MS,
                "{} has moved",
                segment.url
            );
        }
    }
    let video = &origin.tracks[0];
    let next = video.bounds.partition_point(|&t| video.nanos(t) < period.start - MS);
    assert!(video.nanos(video.bounds[next]) <= period.start + MS, "{} starts in mid-segment", period.id);
}

fn judge_update(before: &Seen, now: &Seen, window_start: i128) {
    assert_eq!(now.root.get("availabilityStartTime"), before.root.get("availabilityStartTime"));
    let gone = before.periods.iter().take_while(|old| old.id != now.periods[0].id).count();
    for old in &before.periods[..gone] {
        assert!(old.end.is_some_and(|end| end <= window_start + MS), "{} left before the window did", old.id);
    }
    assert!(now.periods.len() >= before.periods.len() - gone, "a Period was withdrawn");
    for (old, new) in before.periods[gone..].iter().zip(&now.periods) {
        assert_eq!((&old.id, old.start, &old.base), (&new.id, new.start, &new.base));
        assert!(old.end.is_none() || old.end == new.end, "{} changed its end", old.id);
        assert_eq!(old.tracks.len(), new.tracks.len());
        for (old_track, track) in old.tracks.iter().zip(&new.tracks) {
            let fixed = |info: &crate::format::xml::Element| {
                ["timescale", "presentationTimeOffset"].map(|name| info.get(name).map(str::to_owned))
            };
            assert_eq!(
                (&old_track.set, &old_track.id, fixed(&old_track.info)),
                (&track.set, &track.id, fixed(&track.info))
            );
            let kept: Vec<_> =
                old_track.segments.iter().filter(|segment| segment.end > window_start + 3 * SECOND).collect();
            assert!(
                kept.iter().all(|segment| track.segments.contains(segment)),
                "{}/{} withdrew a segment",
                old.id,
                track.id
            );
        }
        let streams = |period: &SeenPeriod| {
            period
                .element
                .all("EventStream")
                .map(|s| s.get("schemeIdUri").map(str::to_owned))
                // A guided MPD has the stream of its breaks only while it has a break.
                .filter(|scheme| !scheme.as_ref().is_some_and(|scheme| scheme.contains("alternativeMPD")))
                .collect::<Vec<_>>()
        };
        assert!(streams(new).starts_with(&streams(old)), "{} lost an EventStream", old.id);
    }
}
