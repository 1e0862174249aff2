//! An ad's SVTA 2053 signalling as an EventStream.

use crate::format::svta::{self, Identifier, Slot};
use crate::format::xml::Element;
use crate::splice::FittedAd;

/// Names a creative of which nothing else is known.
const CREATIVE_SCHEME: &str = "urn:dashsplice:creative";

/// A slot with what the fitted ad itself says of its ad.
pub fn svta_slot(fitted: &FittedAd) -> Slot {
    let identifier = match &fitted.asset {
        Some(asset) => Identifier { scheme: asset.scheme.to_string(), value: asset.value.clone() },
        None => Identifier { scheme: CREATIVE_SCHEME.into(), value: fitted.creative.key.clone() },
    };
    Slot::linear(fitted.duration.as_secs_f64(), vec![identifier])
}

/// The EventStream of the fitted ad's Period. Players tell events apart by `id`, some across Periods.
pub fn svta_stream(slot: &Slot, fitted: &FittedAd, id: u32) -> String {
    let event = Element::new("Event").with("id", id).with("presentationTime", 0);
    let mut stream = Element::new("EventStream").with("schemeIdUri", svta::SCHEME).with("timescale", 1000);
    stream.push(event.with("duration", fitted.duration.as_millis()).with_text(slot.to_text()));
    stream.to_string()
}
