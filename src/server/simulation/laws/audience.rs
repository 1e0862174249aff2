//! Who is watching, and a blackout that is only for some.

use std::ops::Range;

use fastrand::Rng;

use super::intent::{Intent, Kind, Way};

/// Subscribers get no ads, and a restricted programme is hidden outside one country.
pub const RULES: &str = "[viewer.facts]\ntier = { parameter = 'tier' }\ncountry = { parameter = 'country' }\n\
    [[rule]]\nviewer = { tier = 'prem*' }\naction = 'content'\n\
    [[blackout]]\nviewer = { country = { not = 'GB' } }\ncue = { type = 0x10, web_delivery_allowed = false }\n";

#[derive(Clone, Debug)]
pub struct Audience {
    pub is_subscriber: bool,
    /// `None` if it is not known.
    country: Option<&'static str>,
    /// It can start and end anywhere, inside a break too.
    pub blackout: Option<Intent>,
}

impl Audience {
    pub fn pick(random: &mut Rng, room: Range<i128>) -> Self {
        let start = random.i128(room.start..room.end - 2);
        let segments = start..random.i128(start + 1..room.end.min(start + 20));
        let way = if random.bool() { Way::Cue } else { Way::Booking };
        Self {
            is_subscriber: random.u8(..4) == 0,
            country: [Some("gb"), Some("FR"), None][random.usize(..3)],
            blackout: random.bool().then_some(Intent { kind: Kind::Blackout, way, segments, jitter: 0 }),
        }
    }

    pub fn query(&self) -> String {
        let tier = if self.is_subscriber { "Premium" } else { "free" };
        format!(
            "&ads.tier={tier}{}",
            self.country.map(|country| format!("&ads.country={country}")).unwrap_or_default()
        )
    }

    /// The segments that are hidden from this viewer.
    pub fn hidden(&self) -> Range<i128> {
        let own = self.blackout.as_ref().filter(|_| self.country != Some("gb"));
        own.map_or(0..0, |blackout| blackout.segments.clone())
    }

    /// Whether the viewer's blackout starts, ends or runs in that break.
    pub fn touches(&self, intent: &Intent) -> bool {
        let hidden = self.hidden();
        !hidden.is_empty() && intent.segments.start <= hidden.end && hidden.start <= intent.segments.end
    }

    pub fn event(&self) -> Option<(i128, String)> {
        let blackout = self.blackout.as_ref().filter(|blackout| blackout.way == Way::Cue)?;
        let section = format!(
            r#"><SpliceInfoSection xmlns="http://www.scte.org/schemas/35/2016"><TimeSignal/>
            <SegmentationDescriptor segmentationEventId="5" segmentationTypeId="16" segmentationDuration="{}">
            <DeliveryRestrictions webDeliveryAllowedFlag="false" noRegionalBlackoutFlag="false"
            archiveAllowedFlag="true" deviceRestrictions="3"/></SegmentationDescriptor></SpliceInfoSection>"#,
            blackout.seconds() * 90_000
        );
        Some((blackout.start_millis(), section))
    }
}
