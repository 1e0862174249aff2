//! Which of a break's beacons are due, given what the player has fetched.

use super::schedule::{AdPlace, MAX_MOMENTS, moments};
use crate::ads::Ad;
use crate::format::time::Time;
use crate::format::vast::Tracking;
use crate::splice::MAX_TRIM;

/// A segment that starts no later than this is the ad's first.
const FIRST_SEGMENT: Time = Time::from_millis(100);

/// A break's moments, worked out once from its decision.
#[derive(Default)]
pub struct BreakSchedule {
    ads: Vec<ScheduledAd>,
    break_end: Vec<Tracking>,
}

struct ScheduledAd {
    /// Without its tracking events, which are in `moments`.
    ad: Ad,
    is_tracked: bool,
    /// From the start of the first ad.
    start: Time,
    duration: Time,
    /// In order of time.
    moments: Vec<ScheduledMoment>,
}

struct ScheduledMoment {
    index: usize,
    time: Time,
    events: Vec<Tracking>,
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

/// How far a viewer has come. Times count from the start of the first ad.
#[derive(Clone, Copy)]
pub struct Playback {
    /// The segment that is being asked for, if one is.
    pub fetched: Option<Fetched>,
    /// The end of the furthest segment so far.
    pub reached: Time,
    /// Where the break ends, if that is known.
    pub end: Option<Time>,
}

/// A moment that has come.
pub struct Due<'a> {
    pub id: MomentId,
    /// The ad that is playing then, its place, and the time in it.
    pub ad: &'a Ad,
    pub place: usize,
    pub playhead: Time,
    /// From the start of the first ad.
    pub position: Time,
    pub events: &'a [Tracking],
    pub starts_ad: bool,
    pub completes_ad: bool,
    /// At an early return, how many tracked ads it ends in mid-play, and how many it keeps from starting.
    pub ads_cut: usize,
    pub ads_unplayed: usize,
}

impl ScheduledAd {
    /// An ad that is only trimmed still completes.
    fn is_cut_by(&self, end: Time) -> bool {
        end < self.start + self.duration - MAX_TRIM
    }

    /// The moments that are played, if the break ends at `end`.
    fn moments_before(&self, end: Option<Time>) -> impl Iterator<Item = &ScheduledMoment> {
        let cut = end.filter(|&end| self.is_cut_by(end)).unwrap_or(Time::MAX);
        self.moments.iter().filter(move |moment| self.start + moment.time < cut)
    }
}

impl BreakSchedule {
    /// Adds the break's next ad. `of_break` are a VMAP's beacons.
    pub fn push(&mut self, mut ad: Ad, place: AdPlace, is_tracked: bool, of_break: &[Tracking]) {
        let mut scheduled = Vec::new();
        for (index, moment) in moments(&ad, place, of_break).into_iter().enumerate() {
            let events = moment.events.into_iter().cloned().collect();
            scheduled.push(ScheduledMoment { index, time: moment.time, events });
        }
        // An ad's start and end are counted even if they have no beacons. Those that have keep their indexes.
        for time in [Time::ZERO, place.duration] {
            if scheduled.len() < MAX_MOMENTS && scheduled.iter().all(|moment| moment.time != time) {
                scheduled.push(ScheduledMoment { index: scheduled.len(), time, events: Vec::new() });
            }
        }
        scheduled.sort_by_key(|moment| moment.time);
        ad.tracking = Vec::new();
        if place.place == place.of {
            self.break_end =
                of_break.iter().filter(|tracking| tracking.event == "breakEnd").cloned().collect();
        }
        let start = self.ads.last().map_or(Time::ZERO, |last| last.start + last.duration);
        self.ads.push(ScheduledAd { ad, is_tracked, start, duration: place.duration, moments: scheduled });
    }

    /// The ad at that place, without its tracking events.
    pub fn ad(&self, place: usize) -> Option<&Ad> {
        Some(&self.ads.get(place - 1)?.ad)
    }

    /// Where a segment ends, from the start of the first ad.
    pub fn end_of(&self, fetched: Fetched) -> Time {
        self.ads.get(fetched.place - 1).map_or(Time::ZERO, |own| own.start + fetched.to)
    }

    /// The moments that have come and are not fired yet, in order.
    pub fn due(&self, playback: Playback, is_fired: impl Fn(MomentId) -> bool) -> Vec<Due<'_>> {
        let mut due = Vec::new();
        if let Some(Fetched { place, from, to }) = playback.fetched
            && let Some(own) = self.ads.get(place - 1)
        {
            // The last half second may be trimmed away, so the segment before it also ends the ad.
            let (is_first, is_last) = (from <= FIRST_SEGMENT, to >= own.duration - MAX_TRIM);
            for moment in own.moments_before(playback.end) {
                let id = MomentId { place, index: moment.index };
                if (is_first || from <= moment.time) && (is_last || moment.time < to) && !is_fired(id) {
                    due.push(Due {
                        id,
                        ad: &own.ad,
                        place,
                        playhead: moment.time,
                        position: own.start + moment.time,
                        events: &moment.events,
                        starts_ad: moment.time == Time::ZERO && !own.ad.continues,
                        completes_ad: moment.time == own.duration && !self.goes_on_after(place),
                        ads_cut: 0,
                        ads_unplayed: 0,
                    });
                }
            }
        }
        if let Some(early_end) = self.early_end(playback)
            && !is_fired(early_end.id)
        {
            due.push(early_end);
        }
        due
    }

    /// Whether no segment can make anything due any more.
    pub fn is_spent(&self, is_fired: impl Fn(MomentId) -> bool) -> bool {
        let mut tracked = (1..).zip(&self.ads).filter(|(_, own)| own.is_tracked);
        tracked.all(|(place, own)| {
            own.moments.iter().all(|moment| is_fired(MomentId { place, index: moment.index }))
        })
    }

    /// Whether the next place has another Period of the same ad.
    fn goes_on_after(&self, place: usize) -> bool {
        self.ads.get(place).is_some_and(|next| next.ad.continues)
    }

    /// The break's end, once the viewer has come to an early return. It stands in for the last ad's last
    /// moment and has its id, so that `breakEnd` goes once even if replicas disagree about the return.
    fn early_end(&self, Playback { reached, end, .. }: Playback) -> Option<Due<'_>> {
        let (last, end) = (self.ads.last()?, end?);
        if !last.is_cut_by(end) {
            return None;
        }
        let (begun, unplayed) = self.ads.split_at(self.ads.partition_point(|own| own.start < end));
        // The proxy sees no segment of an ad that is not tracked.
        let last_seen = begun.iter().rfind(|own| own.is_tracked)?;
        if reached < end.min(last_seen.start + last_seen.duration) - MAX_TRIM {
            return None;
        }
        let playing = begun.last()?;
        Some(Due {
            id: MomentId { place: self.ads.len(), index: last.moments.last()?.index },
            ad: &playing.ad,
            place: begun.len(),
            playhead: end - playing.start,
            position: end,
            events: &self.break_end,
            starts_ad: false,
            completes_ad: false,
            ads_cut: usize::from(
                playing.is_tracked && (playing.is_cut_by(end) || self.goes_on_after(begun.len())),
            ),
            ads_unplayed: unplayed.iter().filter(|own| own.is_tracked && !own.ad.continues).count(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two ads of 8 s. The first has only these events, and the second only an impression.
    fn schedule(events: &[&str], is_tracked: [bool; 2]) -> BreakSchedule {
        let tracking = |events: &[&str]| -> Vec<Tracking> {
            events
                .iter()
                .map(|&event| Tracking { event: event.into(), offset: None, url: String::new() })
                .collect()
        };
        let mut schedule = BreakSchedule::default();
        for (place, events) in [(1, events), (2, &["impression"])] {
            let ad = Ad { tracking: tracking(events), ..Ad::default() };
            let at = AdPlace { place, of: 2, duration: Time::from_secs(8) };
            schedule.push(ad, at, is_tracked[place - 1], &tracking(&["breakEnd"]));
        }
        schedule
    }

    /// What a segment from `from` to `to` makes due, as `place:index@position events`.
    fn due(schedule: &BreakSchedule, place: usize, [from, to]: [i64; 2], end: Option<i64>) -> Vec<String> {
        let fetched = Fetched { place, from: Time::from_secs(from), to: Time::from_secs(to) };
        let playback = Playback {
            fetched: Some(fetched),
            reached: schedule.end_of(fetched),
            end: end.map(Time::from_secs),
        };
        let tell = |due: Due<'_>| {
            let events: String = due.events.iter().map(|tracking| format!(" {}", tracking.event)).collect();
            format!("{}:{}@{}{events}", due.id.place, due.id.index, due.position.as_secs_f64())
        };
        schedule.due(playback, |_| false).into_iter().map(tell).collect()
    }

    #[test]
    fn moments_without_beacons_take_indexes_after_the_rest() {
        let schedule = schedule(&["midpoint"], [true; 2]);
        assert_eq!(due(&schedule, 1, [0, 8], None), ["1:1@0", "1:0@4 midpoint", "1:2@8"]);
        assert_eq!(due(&schedule, 2, [0, 8], Some(16)), ["2:0@8 impression", "2:1@16 breakEnd"]);
    }

    #[test]
    fn an_early_return_ends_the_break_in_place_of_what_it_cuts_off() {
        let tracked = schedule(&["start", "midpoint", "thirdQuartile", "complete"], [true; 2]);
        assert_eq!(due(&tracked, 1, [0, 4], Some(5)), ["1:0@0 start"]);
        assert_eq!(due(&tracked, 1, [4, 8], Some(5)), ["1:1@4 midpoint", "2:1@5 breakEnd"]);
        assert_eq!(due(&tracked, 1, [7, 8], Some(8)), ["1:3@8 complete", "2:1@8 breakEnd"]);
        let untracked = schedule(&["complete"], [true, false]);
        assert_eq!(due(&untracked, 1, [7, 8], Some(12)), ["1:0@8 complete", "2:1@12 breakEnd"]);
    }
}
