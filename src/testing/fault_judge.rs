//! The rules of a live splice while a [`Packager`] misbehaves, as assertions on one viewer's MPDs.

use std::collections::HashSet;

use jiff::Timestamp;

use super::packager::{DEPTH, Packager, SEGMENT};
use super::player::{MS, SECOND, Seen, SeenPeriod, SeenTrack, read};

/// A window of 20 s holds this many only if slate loops through a hole.
const MAX_PERIODS: usize = 24;
/// Telling a restart from an older MPD, and then opening a Period, may take this long.
const RECOVERY: i128 = 14 * SECOND;
/// How far a break's ends may be from its cue's, with a late cue and a restart placed by the clock.
const BREAK_SLACK: i128 = 5 * SEGMENT;

pub struct FaultJudge {
    /// How old an MPD may be when the viewer gets it, in nanoseconds.
    pub staleness: i128,
    /// Off where breaks are booked as well as cued.
    pub ads_only_in_cued_breaks: bool,
    last: Option<(String, Seen)>,
    ids: HashSet<String>,
}

impl Default for FaultJudge {
    fn default() -> Self {
        Self { staleness: 4 * SECOND, ads_only_in_cued_breaks: true, last: None, ids: HashSet::new() }
    }
}

impl FaultJudge {
    /// Judges the MPD that the viewer got at `now`. Content is what comes from `https://origin.test/`.
    pub fn judge(&mut self, text: &str, packager: &Packager, now: Timestamp) -> &Seen {
        let now = packager.since_anchor(now);
        if self.last.as_ref().is_none_or(|(last, _)| last != text) {
            let seen = read(text);
            self.judge_one(&seen, packager);
            let before = self.last.as_ref().map(|(_, before)| before);
            if let Some(before) = before {
                // Each track drops its segments whole.
                let front = edge(&seen).max(now - skew(&seen, packager)) - DEPTH + 2 * SEGMENT;
                judge_update(before, &seen, front, packager);
            }
            for period in &seen.periods {
                let is_new = before.is_none_or(|before| before.periods.iter().all(|old| old.id != period.id));
                assert!(!is_new || self.ids.insert(period.id.clone()), "the id {} came back", period.id);
            }
            self.last = Some((text.to_owned(), seen));
        }
        let seen = &self.last.as_ref().unwrap().1;
        self.judge_edge(seen, packager, now);
        seen
    }

    fn judge_one(&self, seen: &Seen, packager: &Packager) {
        let skew = skew(seen, packager);
        assert!(seen.periods.len() <= MAX_PERIODS, "{} Periods", seen.periods.len());
        assert_eq!(seen.periods.last().unwrap().end, None, "the last Period has a duration");
        for pair in seen.periods.windows(2) {
            assert_eq!(pair[0].end, Some(pair[1].start), "{} does not meet {}", pair[0].id, pair[1].id);
            assert!(pair[1].start - pair[0].start > MS, "{} is empty", pair[0].id);
        }
        for period in &seen.periods {
            let start = period.start + skew;
            assert!(period.tracks.iter().all(|track| track.explicit), "{} has an open template", period.id);
            if !packager.is_disturbed(start - DEPTH..edge(seen) + skew + DEPTH) {
                period.assert_covered(edge(seen) - DEPTH + 2 * SEGMENT);
            }
            if period.is_content() {
                judge_content(period, packager, skew);
            } else if self.ads_only_in_cued_breaks {
                let cued = packager.breaks_in(start - BREAK_SLACK..start + BREAK_SLACK);
                assert!(!cued.is_empty(), "{} is in no break", period.id);
            }
        }
    }

    /// Once the origin has run for a while the viewer is at its edge, on the tracks that it has.
    fn judge_edge(&self, seen: &Seen, packager: &Packager, now: i128) {
        let edge = edge(seen) + skew(seen, packager);
        // The first 12 s of a run are given even if they are listed ahead.
        assert!(edge <= now + 7 * SEGMENT, "the edge, {edge}, is ahead of the clock, {now}");
        if packager.is_disturbed(now - self.staleness - RECOVERY..now) {
            return;
        }
        assert!(edge >= now - self.staleness - 2 * SEGMENT, "the viewer is starved: {edge} at {now}");
        let last = seen.periods.last().unwrap();
        let ids = last.tracks.iter().map(|track| &track.id);
        assert!(!last.is_content() || ids.eq(&packager.ladder()), "{} has an old ladder", last.id);
    }
}

/// A stream that was first asked for after a fault has the anchor of that time.
fn skew(seen: &Seen, packager: &Packager) -> i128 {
    packager.since_anchor(seen.root.get("availabilityStartTime").unwrap().parse().unwrap())
}

fn edge(seen: &Seen) -> i128 {
    let ends =
        seen.periods.iter().flat_map(|period| &period.tracks).filter_map(|track| track.segments.last());
    ends.map(|segment| segment.end).max().expect("the MPD has no segment")
}

/// Each segment is one that the packager made, at its time of day.
fn judge_content(period: &SeenPeriod, packager: &Packager, skew: i128) {
    for segment in period.tracks.iter().flat_map(|track| &track.segments) {
        let (start, tolerance) = packager.true_start(&segment.url).expect(&segment.url);
        let tolerance = if skew == 0 { tolerance } else { tolerance + 2 * SEGMENT };
        let error = segment.start + skew - start;
        assert!(error.abs() <= tolerance, "{} is {error} ns from its time", segment.url);
        assert!(segment.end > period.start, "{} ends before {}", segment.url, period.id);
    }
}

/// What starts at or after `front` must stay.
fn judge_update(before: &Seen, now: &Seen, front: i128, packager: &Packager) {
    let published = |seen: &Seen| seen.root.get("publishTime").unwrap().parse::<Timestamp>().unwrap();
    assert!(published(now) > published(before), "publishTime did not rise");
    assert_eq!(now.root.get("availabilityStartTime"), before.root.get("availabilityStartTime"));
    assert!(edge(now) >= edge(before), "the edge went back");
    let gone = before.periods.iter().take_while(|old| old.id != now.periods[0].id).count();
    for old in &before.periods[..gone] {
        let media_end = old.tracks[0].segments.last().map_or(old.start, |segment| segment.end);
        assert!(
            old.end.unwrap_or(media_end).min(media_end) <= front,
            "{} left before the window did",
            old.id
        );
    }
    if let Some(last) = before.periods.last().filter(|_| gone == before.periods.len()) {
        assert!(now.periods[0].start > last.start, "{} took the place of {}", now.periods[0].id, last.id);
    }
    assert!(now.periods.len() >= before.periods.len() - gone, "a Period was withdrawn");
    for (old, new) in before.periods[gone..].iter().zip(&now.periods) {
        assert_eq!((&old.id, old.start), (&new.id, new.start));
        assert!(old.end.is_none() || old.end == new.end, "{} changed its end", old.id);
        assert_eq!(old.tracks.len(), new.tracks.len(), "{} changed its tracks", old.id);
        for (old_track, track) in old.tracks.iter().zip(&new.tracks) {
            judge_track(old_track, track, front, packager);
        }
    }
}

fn judge_track(old: &SeenTrack, new: &SeenTrack, front: i128, packager: &Packager) {
    let fixed = |track: &SeenTrack| {
        ["timescale", "presentationTimeOffset"].map(|name| track.info.get(name).map(str::to_owned))
    };
    assert_eq!((&old.set, &old.id, fixed(old)), (&new.set, &new.id, fixed(new)));
    for segment in old.segments.iter().filter(|segment| segment.start >= front) {
        let kept = new.segments.iter().find(|kept| (kept.start, kept.end) == (segment.start, segment.end));
        let kept = kept.unwrap_or_else(|| panic!("{} was withdrawn", segment.url));
        // After a failover the same segment is on another host.
        let is_same =
            kept.url == segment.url || packager.true_start(&kept.url) == packager.true_start(&segment.url);
        assert!(is_same, "{} became {}", segment.url, kept.url);
    }
}
