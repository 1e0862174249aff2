//! SVTA 2053 signalling: all that a player needs to report on an ad itself.

use super::schedule::{AdPlace, describe_ad, event_id};
use crate::ads::{Ad, Context};
use crate::format::mpd::PlayerBeacons;
use crate::format::svta::{Identifier, TrackingEvent, Verification};
use crate::format::time::Time;
use crate::format::vast::{self, Tracking};
use crate::splice::FittedAd;

/// `Ad@id`, which means something only to the ad server that gave it.
const VAST_AD_SCHEME: &str = "urn:dashsplice:vast-ad-id";
/// Players send a URL as it is, so an error has VAST's code for any failure of a linear ad.
const LINEAR_ERROR: u16 = 400;

/// One ad of a break.
pub struct SignaledAd<'a> {
    pub ad: &'a Ad,
    pub fitted: &'a FittedAd,
    pub place: AdPlace,
    /// A VMAP's beacons for the break.
    pub of_break: &'a [Tracking],
}

impl SignaledAd<'_> {
    /// `has_beacons` is false if they go another way.
    pub fn signal(&self, has_beacons: bool, mut context: Context) -> PlayerBeacons {
        let (ad, duration) = (self.ad, self.place.duration);
        context.set("SERVERSIDE", 0);
        context.set("ERRORCODE", LINEAR_ERROR);
        describe_ad(&mut context, ad, self.place.place, Time::ZERO);
        let mut slot = self.fitted.svta_slot();
        let named = |id: &String| Identifier { scheme: VAST_AD_SCHEME.into(), value: id.clone() };
        slot.identifiers.extend(ad.id.as_ref().map(named));
        slot.skip_offset = ad.skip_offset.map(|offset| offset.within(duration).as_secs_f64());
        slot.click_through = ad.click_through.as_ref().and_then(|url| web_url(url, &context));
        slot.verifications = ad.verifications.iter().flat_map(verifications).collect();
        if has_beacons {
            slot.tracking = self.tracking(&mut context);
        }
        PlayerBeacons::of_slot(&slot, self.fitted.duration, event_id(&context, self.place))
    }

    /// One entry for each kind of event and offset.
    fn tracking(&self, context: &mut Context) -> Vec<TrackingEvent> {
        let AdPlace { place, of, duration } = self.place;
        let mut named: Vec<(&str, Tracking)> = Vec::new();
        for tracking in self.of_break {
            match tracking.event.as_str() {
                "breakStart" if place == 1 => named.push(("podStart", tracking.clone())),
                "breakEnd" if place == of => named.push(("podEnd", tracking.clone())),
                _ => {}
            }
        }
        named.extend(self.ad.tracking.iter().map(|tracking| (event_name(&tracking.event), tracking.clone())));
        named.extend(self.ad.errors.iter().map(|url| ("error", Tracking::new("error", url.clone()))));

        let mut events: Vec<TrackingEvent> = Vec::new();
        for (kind, tracking) in named {
            match tracking.due(duration) {
                Some(time) => describe_ad(context, self.ad, place, time),
                // Only the player knows when the viewer acts.
                None => drop(context.variables.remove("ADPLAYHEAD")),
            }
            let Some(url) = web_url(&tracking.url, context) else { continue };
            let offset = tracking.offset.map(|offset| offset.within(duration).as_secs_f64());
            match events.iter_mut().find(|event| event.kind == kind && event.offset == offset) {
                Some(event) => event.urls.push(url),
                None => events.push(TrackingEvent { kind: kind.to_owned(), offset, urls: vec![url] }),
            }
        }
        events
    }
}

/// Players match a name exactly, and ad servers write them in any case.
fn event_name(event: &str) -> &str {
    const NAMES: [&str; 14] = [
        "impression",
        "loaded",
        "start",
        "firstQuartile",
        "midpoint",
        "thirdQuartile",
        "complete",
        "progress",
        "skip",
        "pause",
        "resume",
        "mute",
        "unmute",
        "clickTracking",
    ];
    NAMES.into_iter().find(|name| name.eq_ignore_ascii_case(event)).unwrap_or(event)
}

fn web_url(template: &str, context: &Context) -> Option<String> {
    let url = context.expand(template).ok()?;
    matches!(url.scheme(), "http" | "https").then(|| url.into())
}

/// An entry has one resource, so a vendor with several has several entries.
fn verifications(verification: &vast::Verification) -> Vec<Verification> {
    let entry = |resource: Option<String>| Verification {
        vendor: verification.vendor.clone().unwrap_or_default(),
        resource,
        parameters: verification.parameters.clone(),
    };
    if verification.resources.is_empty() {
        return vec![entry(None)];
    }
    verification.resources.iter().map(|resource| entry(Some(resource.url.clone()))).collect()
}
