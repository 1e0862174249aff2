//! When in an ad each of its beacons is due.

use crate::ads::{Ad, Context};
use crate::format::mpd::{BeaconEvent, BeaconScheme, PlayerBeacons};
use crate::format::time::Time;
use crate::format::vast::{Offset, Tracking};
use crate::splice::MAX_TRIM;

/// One bit records each moment, so an ad has this many at most.
pub(super) const MAX_MOMENTS: usize = 64;
/// A player can miss an event at the very end of its Period, or the very start of an MPD.
const CALLBACK_MARGIN: Time = Time::from_millis(500);

/// An ad's place in its break, and its length.
#[derive(Clone, Copy)]
pub struct AdPlace {
    /// From 1.
    pub place: usize,
    /// How many ads the break has.
    pub of: usize,
    pub duration: Time,
}

/// A time in an ad, and the events that are due then, in order.
pub struct Moment<'a> {
    pub time: Time,
    pub events: Vec<&'a Tracking>,
}

/// The times in an ad that have beacons. A break's first ad also has its start, and the last its end.
pub fn moments<'a>(ad: &'a Ad, place: AdPlace, of_break: &'a [Tracking]) -> Vec<Moment<'a>> {
    let starts = of_break.iter().filter(|tracking| place.place == 1 && tracking.event == "breakStart");
    let ends = of_break.iter().filter(|tracking| place.place == place.of && tracking.event == "breakEnd");
    let all = starts.chain(&ad.tracking).chain(ends);
    let mut timed: Vec<(Time, &Tracking)> =
        all.filter_map(|tracking| Some((tracking.due(place.duration)?, tracking))).collect();
    timed.sort_by_key(|(time, _)| *time);
    let mut moments: Vec<Moment<'_>> = Vec::new();
    for (time, tracking) in timed {
        let is_full = moments.len() == MAX_MOMENTS;
        match moments.last_mut() {
            Some(last) if last.time == time || is_full => {
                last.time = time;
                last.events.push(tracking);
            }
            _ => moments.push(Moment { time, events: vec![tracking] }),
        }
    }
    moments
}

/// The id of an ad's first event. Players tell events apart by id, some of them across Periods.
pub(super) fn event_id(context: &Context, place: AdPlace) -> u32 {
    let transaction = context.variables.get("TRANSACTIONID").map_or(&[][..], String::as_bytes);
    crc32fast::hash(transaction).wrapping_add(1000 * place.place as u32)
}

/// The moments as DASH callback events. `opens_mpd`: the ad is a guided pod's first.
pub fn callbacks(
    moments: &[Moment<'_>],
    ad: &Ad,
    place: AdPlace,
    opens_mpd: bool,
    mut context: Context,
) -> PlayerBeacons {
    let mut events = Vec::new();
    context.set("SERVERSIDE", 0);
    let mut id = event_id(&context, place);
    let earliest = if opens_mpd { CALLBACK_MARGIN.min(place.duration.scaled(1, 2)) } else { Time::ZERO };
    for moment in moments {
        describe_ad(&mut context, ad, place.place, moment.time);
        let time = moment.time.min(place.duration - MAX_TRIM - CALLBACK_MARGIN).max(earliest);
        let urls = moment.events.iter().filter_map(|tracking| context.expand(&tracking.url).ok());
        for url in urls.filter(|url| url.scheme().starts_with("http")) {
            id = id.wrapping_add(1);
            events.push(BeaconEvent { id, time, duration: CALLBACK_MARGIN, message: url.into() });
        }
    }
    PlayerBeacons::new(BeaconScheme::Callback, events)
}

/// Adds what a beacon may say of its ad, which is the `place`th of its break.
pub fn describe_ad(context: &mut Context, ad: &Ad, place: usize, playhead: Time) {
    context.set("ADCOUNT", place);
    context.set("ADPLAYHEAD", Offset::Time(playhead));
    let universal = ad.universal_ad_id.as_ref().map(|id| format!("{} {}", id.registry, id.value));
    let asset = ad.dash.as_ref().or(ad.source.as_ref()).map(ToString::to_string);
    for (name, value) in
        [("ADSERVINGID", ad.serving_id.clone()), ("UNIVERSALADID", universal), ("ASSETURI", asset)]
    {
        match value {
            Some(value) => context.set(name, value),
            None => drop(context.variables.remove(name)),
        }
    }
}
