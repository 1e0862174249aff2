//! A break's moments, and which of them have come, given what the player has fetched.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use url::Url;

use super::schedule::{AdPlace, MAX_MOMENTS, moments};
use crate::ads::Ad;
use crate::format::time::Time;
use crate::format::vast::Tracking;
use crate::splice::{FIRST_SEGMENT, MAX_TRIM, Pod, PodAd, holds_moment};

/// What a break's beacons need to know of its stream. It is stored with the decision, so that any replica
/// can fire them without the origin.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Playout {
    pub ads: Vec<AdTiming>,
    /// Those of the break's variables that a beacon names.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub variables: BTreeMap<String, String>,
    /// Only a live break can return early.
    pub is_live: bool,
}

impl Playout {
    /// With only the timing of the pod's ads.
    pub fn of(pod: &Pod) -> Self {
        let timing = |own: &PodAd| AdTiming { lead: own.fitted.lead, duration: own.fitted.duration };
        Self { ads: pod.ads.iter().map(timing).collect(), ..Self::default() }
    }

    /// Those of `variables` that a beacon of the ads, or of their break, names.
    pub fn named_variables(
        ads: &[Ad],
        of_break: &[Tracking],
        variables: impl FnOnce() -> BTreeMap<String, String>,
    ) -> BTreeMap<String, String> {
        let all = ads.iter().flat_map(|ad| &ad.tracking).chain(of_break);
        let pieces = all.flat_map(|tracking| tracking.url.split('[').skip(1));
        let names: BTreeSet<&str> = pieces.filter_map(|piece| Some(piece.split_once(']')?.0)).collect();
        let mut named = if names.is_empty() { BTreeMap::new() } else { variables() };
        named.retain(|name, _| names.contains(name.as_str()));
        named
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct AdTiming {
    /// How far into the creative the ad begins.
    pub lead: Time,
    pub duration: Time,
}

/// One ad of a decision.
pub struct PlayedAd<'a> {
    pub ad: &'a Ad,
    pub creative: &'a str,
    pub is_tracked: bool,
    pub timing: AdTiming,
}

/// A break's moments, worked out once from its decision.
#[derive(Default)]
pub struct BreakSchedule {
    pub ads: Vec<ScheduledAd>,
    /// In order of time.
    pub moments: Vec<ScheduledMoment>,
    break_end: Vec<Tracking>,
    beacon_count: usize,
}

pub struct ScheduledAd {
    /// With only what its beacons may say of it.
    pub ad: Ad,
    pub creative: String,
    pub is_tracked: bool,
    pub timing: AdTiming,
    /// From the start of the first ad.
    start: Time,
}

/// A time in the break, whose beacons are fired together.
pub struct ScheduledMoment {
    pub id: MomentId,
    /// The place of the ad that is playing then, and the time in it.
    pub place: usize,
    pub playhead: Time,
    /// From the start of the first ad.
    pub position: Time,
    pub events: Vec<Tracking>,
    /// The break's beacons are numbered in order, and its first event has this number.
    pub first_beacon: usize,
    /// The index of the moment with its ad's impression, which must be fired before it.
    pub impression: Option<usize>,
    pub starts_ad: bool,
    pub completes_ad: bool,
    /// At an early return, how many tracked ads it ends in mid-play, and how many it keeps from starting.
    pub ads_cut: usize,
    pub ads_unplayed: usize,
}

/// Names a moment to other replicas, those of earlier releases too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MomentId {
    /// The ad's, from 1.
    pub place: usize,
    /// Below 64.
    pub index: usize,
}

/// The part of an ad that a segment holds.
#[derive(Clone, Copy)]
pub struct Fetched {
    pub place: usize,
    pub from: Time,
    pub to: Time,
}

impl ScheduledAd {
    fn end(&self) -> Time {
        self.start + self.timing.duration
    }

    /// An ad that is only trimmed still completes.
    fn is_cut_by(&self, end: Time) -> bool {
        end < self.end() - MAX_TRIM
    }

    /// The URL by which it was offered to the session, with its signature.
    pub fn offered_url(&self) -> Option<&Url> {
        self.ad.dash.as_ref()
    }
}

impl BreakSchedule {
    /// `of_break` are a VMAP's beacons.
    pub fn new(ads: &[PlayedAd<'_>], of_break: &[Tracking]) -> Self {
        let break_end = of_break.iter().filter(|tracking| tracking.event == "breakEnd").cloned().collect();
        let mut schedule = Self { break_end, ..Self::default() };
        let mut impression = None;
        for (place, played) in (1..).zip(ads) {
            let (ad, duration) = (played.ad, played.timing.duration);
            let start = schedule.ads.last().map_or(Time::ZERO, ScheduledAd::end);
            let goes_on = ads.get(place).is_some_and(|next| next.ad.continues);
            if !ad.continues {
                impression = None;
            }
            let at = AdPlace { place, of: ads.len(), duration };
            for (index, playhead, events) in indexed_moments(ad, at, of_break) {
                let (starts_ad, first_beacon) =
                    (playhead == Time::ZERO && !ad.continues, schedule.beacon_count);
                schedule.beacon_count += events.len();
                schedule.moments.push(ScheduledMoment {
                    id: MomentId { place, index },
                    place,
                    playhead,
                    position: start + playhead,
                    events,
                    first_beacon,
                    impression,
                    starts_ad,
                    completes_ad: playhead == duration && !goes_on,
                    ads_cut: 0,
                    ads_unplayed: 0,
                });
                if starts_ad && played.is_tracked {
                    impression = Some(schedule.moments.len() - 1);
                }
            }
            let PlayedAd { creative, is_tracked, timing, .. } = *played;
            schedule.ads.push(ScheduledAd {
                ad: outline(ad),
                creative: creative.into(),
                is_tracked,
                timing,
                start,
            });
        }
        schedule
    }

    /// With the segments after it that hold no moment, which an HLS player fetches from the ad's host.
    pub fn up_to_next_moment(&self, fetched: Fetched) -> Fetched {
        let Some(own) = self.ads.get(fetched.place - 1) else { return fetched };
        let later =
            self.moments.iter().find(|moment| moment.place == fetched.place && moment.playhead >= fetched.to);
        let before_last = own.timing.duration - MAX_TRIM - Time::EPSILON;
        let to = later.map_or(own.timing.duration, |moment| moment.playhead.min(before_last));
        Fetched { to: to.max(fetched.to), ..fetched }
    }

    /// For a viewer whose first segment of the break is that one: how many of its Periods had begun
    /// before it, and how many tracked ads those are.
    pub fn missed_before(&self, fetched: Fetched) -> (usize, usize) {
        let periods = fetched.place - usize::from(fetched.from <= FIRST_SEGMENT);
        (periods, self.ads.iter().take(periods).filter(|own| own.is_tracked && !own.ad.continues).count())
    }

    /// Where a segment ends, from the start of the first ad.
    pub fn end_of(&self, fetched: Fetched) -> Time {
        self.ads.get(fetched.place - 1).map_or(Time::ZERO, |own| own.start + fetched.to)
    }

    /// The indexes of the moments that a segment holds, if the break ends at `end`.
    pub fn moments_in(&self, fetched: Fetched, end: Option<Time>) -> impl Iterator<Item = usize> {
        let Fetched { place, from, to } = fetched;
        let holds = move |moment: &ScheduledMoment| {
            let own = &self.ads[moment.place - 1];
            let is_cut_off = end.is_some_and(|end| own.is_cut_by(end) && end <= moment.position);
            !is_cut_off && holds_moment(&(from..to), own.timing.duration, moment.playhead)
        };
        (0..self.moments.len())
            .filter(move |&index| self.moments[index].place == place && holds(&self.moments[index]))
    }

    /// Whether the proxy sees the segment that holds the moment.
    pub fn is_tracked(&self, index: usize) -> bool {
        self.ads[self.moments[index].place - 1].is_tracked
    }

    /// The last moment before that one which a segment can fire.
    pub fn tracked_before(&self, index: usize) -> Option<usize> {
        (0..index).rfind(|&earlier| self.is_tracked(earlier))
    }

    /// Whether `end` is an early return, and a viewer whose furthest segment ends at `reached` has come to it.
    pub fn has_returned(&self, reached: Time, end: Time) -> bool {
        // The proxy sees no segment of an ad that is not tracked.
        let last_seen = self.ads.iter().rfind(|own| own.start < end && own.is_tracked);
        self.ads.last().is_some_and(|last| last.is_cut_by(end))
            && last_seen.is_some_and(|seen| reached >= end.min(seen.end()) - MAX_TRIM)
    }

    /// The break's end at an early return. It stands in for the last moment and has its id, so that
    /// `breakEnd` goes once even if replicas disagree about the return.
    pub fn early_end(&self, end: Time) -> Option<ScheduledMoment> {
        let (begun, unplayed) = self.ads.split_at(self.ads.partition_point(|own| own.start < end));
        let playing = begun.last()?;
        let goes_on = unplayed.first().is_some_and(|next| next.ad.continues);
        Some(ScheduledMoment {
            id: self.moments.last()?.id,
            place: begun.len(),
            playhead: end - playing.start,
            position: end,
            events: self.break_end.clone(),
            first_beacon: self.beacon_count,
            impression: None,
            starts_ad: false,
            completes_ad: false,
            ads_cut: usize::from(playing.is_tracked && (playing.is_cut_by(end) || goes_on)),
            ads_unplayed: unplayed.iter().filter(|own| own.is_tracked && !own.ad.continues).count(),
        })
    }

    /// The URL of each beacon, with its macros.
    pub fn templates(&self) -> impl Iterator<Item = &str> {
        self.moments.iter().flat_map(|moment| &moment.events).map(|tracking| tracking.url.as_str())
    }

    /// Tells one decision's schedule from another's.
    pub fn digest(&self) -> u32 {
        let mut digest = crc32fast::Hasher::new();
        self.templates().for_each(|template| digest.update(template.as_bytes()));
        digest.finalize()
    }
}

/// An ad's moments in order of time, each with its index, time and events.
fn indexed_moments(ad: &Ad, place: AdPlace, of_break: &[Tracking]) -> Vec<(usize, Time, Vec<Tracking>)> {
    let mut all = Vec::new();
    for moment in moments(ad, place, of_break) {
        all.push((all.len(), moment.time, moment.events.into_iter().cloned().collect()));
    }
    // An ad's start and end are counted even if they have no beacons. Those that have keep their indexes.
    for edge in [Time::ZERO, place.duration] {
        if all.len() < MAX_MOMENTS && all.iter().all(|(_, time, _)| *time != edge) {
            all.push((all.len(), edge, Vec::new()));
        }
    }
    all.sort_by_key(|(_, time, _)| *time);
    all
}

fn outline(ad: &Ad) -> Ad {
    Ad {
        id: ad.id.clone(),
        creative_id: ad.creative_id.clone(),
        serving_id: ad.serving_id.clone(),
        universal_ad_id: ad.universal_ad_id.clone(),
        dash: ad.dash.clone(),
        source: ad.source.clone(),
        continues: ad.continues,
        ..Ad::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tracking(events: &[&str]) -> Vec<Tracking> {
        events
            .iter()
            .map(|&event| Tracking { event: event.into(), offset: None, url: String::new() })
            .collect()
    }

    /// Two ads of 8 s. The first has only these events, and the second only an impression.
    fn schedule(events: &[&str], is_tracked: [bool; 2], continues: bool) -> BreakSchedule {
        let first = Ad { tracking: tracking(events), ..Ad::default() };
        let second = Ad { tracking: tracking(&["impression"]), continues, ..Ad::default() };
        let timing = AdTiming { lead: Time::ZERO, duration: Time::from_secs(8) };
        let played = [(&first, is_tracked[0]), (&second, is_tracked[1])].map(|(ad, is_tracked)| PlayedAd {
            ad,
            creative: "",
            is_tracked,
            timing,
        });
        BreakSchedule::new(&played, &tracking(&["breakEnd"]))
    }

    /// What a segment from `from` to `to` makes due, as `place:index@position events`.
    fn due(schedule: &BreakSchedule, place: usize, [from, to]: [i64; 2], end: Option<i64>) -> Vec<String> {
        let fetched = Fetched { place, from: Time::from_secs(from), to: Time::from_secs(to) };
        let end = end.map(Time::from_secs);
        let returned = end.filter(|&end| schedule.has_returned(schedule.end_of(fetched), end));
        let early_end = returned.and_then(|end| schedule.early_end(end));
        let tell = |moment: &ScheduledMoment| {
            let events: String =
                moment.events.iter().map(|tracking| format!(" {}", tracking.event)).collect();
            format!("{}:{}@{}{events}", moment.id.place, moment.id.index, moment.position.as_secs_f64())
        };
        schedule
            .moments_in(fetched, end)
            .map(|index| &schedule.moments[index])
            .chain(&early_end)
            .map(tell)
            .collect()
    }

    #[test]
    fn moments_without_beacons_take_indexes_after_the_rest() {
        let schedule = schedule(&["midpoint"], [true; 2], false);
        assert_eq!(due(&schedule, 1, [0, 8], None), ["1:1@0", "1:0@4 midpoint", "1:2@8"]);
        assert_eq!(due(&schedule, 2, [0, 8], Some(16)), ["2:0@8 impression", "2:1@16 breakEnd"]);
    }

    #[test]
    fn an_early_return_ends_the_break_in_place_of_what_it_cuts_off() {
        let tracked = schedule(&["start", "midpoint", "thirdQuartile", "complete"], [true; 2], false);
        assert_eq!(due(&tracked, 1, [0, 4], Some(5)), ["1:0@0 start"]);
        assert_eq!(due(&tracked, 1, [4, 8], Some(5)), ["1:1@4 midpoint", "2:1@5 breakEnd"]);
        assert_eq!(due(&tracked, 1, [7, 8], Some(8)), ["1:3@8 complete", "2:1@8 breakEnd"]);
        let untracked = schedule(&["complete"], [true, false], false);
        assert_eq!(due(&untracked, 1, [7, 8], Some(12)), ["1:0@8 complete", "2:1@12 breakEnd"]);
    }

    #[test]
    fn an_ad_of_two_periods_has_one_impression() {
        let impressions = |continues| -> Vec<_> {
            schedule(&["start"], [true; 2], continues)
                .moments
                .iter()
                .map(|moment| moment.impression)
                .collect()
        };
        assert_eq!(impressions(false), [None, Some(0), None, Some(2)]);
        assert_eq!(impressions(true), [None, Some(0), Some(0), Some(0)]);
    }
}
