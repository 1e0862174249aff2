//! The beacons that a player sends for an ad, and the EventStream that tells it of them.

use std::sync::OnceLock;

use super::StreamId;
use crate::format::svta;
use crate::format::time::Time;
use crate::format::xml::{self, Element};

const CALLBACK_SCHEME: &str = "urn:mpeg:dash:event:callback:2015";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BeaconScheme {
    /// DASH callback events. Each message is a URL.
    Callback,
    /// SVTA 2053 signalling. Each message is JSON.
    Svta,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BeaconEvent {
    /// Players tell events apart by it, some of them across Periods.
    pub id: u32,
    /// From the ad's start.
    pub time: Time,
    pub duration: Time,
    pub message: String,
}

#[derive(Clone, Debug)]
pub struct PlayerBeacons {
    scheme: BeaconScheme,
    events: Vec<BeaconEvent>,
    /// Every refresh of the session's MPD has this text.
    written: OnceLock<Box<str>>,
}

impl PlayerBeacons {
    pub fn new(scheme: BeaconScheme, events: Vec<BeaconEvent>) -> Self {
        Self { scheme, events, written: OnceLock::new() }
    }

    /// One event that spans the ad.
    pub fn of_slot(slot: &svta::Slot, duration: Time, id: u32) -> Self {
        Self::new(
            BeaconScheme::Svta,
            vec![BeaconEvent { id, time: Time::ZERO, duration, message: slot.to_text() }],
        )
    }

    /// Reads what [`PlayerBeacons::as_event_stream`] gives, which is also how a decision stores them.
    pub fn parse(event_stream: &str) -> Option<Self> {
        let stream = xml::parse(event_stream.as_bytes()).ok()?;
        let scheme = match stream.get("schemeIdUri")? {
            CALLBACK_SCHEME => BeaconScheme::Callback,
            svta::SCHEME => BeaconScheme::Svta,
            _ => return None,
        };
        let event = |event: &Element| {
            let millis = |name| event.get(name)?.parse().ok().map(Time::from_millis);
            Some(BeaconEvent {
                id: event.get("id")?.parse().ok()?,
                time: millis("presentationTime")?,
                duration: millis("duration")?,
                message: event.text(),
            })
        };
        Some(Self::new(scheme, stream.elements().map(event).collect::<Option<_>>()?))
    }

    /// The JSON, if it is SVTA signalling.
    pub fn svta_message(&self) -> Option<&str> {
        self.events.first().filter(|_| self.scheme == BeaconScheme::Svta).map(|event| event.message.as_str())
    }

    pub fn as_event_stream(&self) -> &str {
        self.written.get_or_init(|| {
            let stream = Element::new("EventStream");
            let mut stream = match self.scheme {
                BeaconScheme::Callback => stream.with("schemeIdUri", CALLBACK_SCHEME).with("value", 1),
                BeaconScheme::Svta => stream.with("schemeIdUri", svta::SCHEME),
            };
            for BeaconEvent { id, time, duration, message } in &self.events {
                let event = Element::new("Event").with("presentationTime", time.as_millis());
                stream.push(event.with("duration", duration.as_millis()).with("id", id).with_text(message));
            }
            stream.with("timescale", 1000).to_string().into()
        })
    }
}

impl StreamId {
    /// Whether a player takes its events for proof that an ad was watched.
    pub fn counts_an_ad(&self) -> bool {
        self.scheme == CALLBACK_SCHEME || svta::is_scheme(&self.scheme)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_an_earlier_release_stored_reads_as_events_and_is_written_back() {
        let stored = r#"<EventStream schemeIdUri="urn:mpeg:dash:event:callback:2015" value="1" timescale="1000"><Event presentationTime="500" duration="500" id="4294967295">https://t.test/?a=1&amp;b=2</Event></EventStream>"#;
        let beacons = PlayerBeacons::parse(stored).unwrap();
        let half = Time::from_millis(500);
        let message = "https://t.test/?a=1&b=2".into();
        assert_eq!(beacons.events, [BeaconEvent { id: u32::MAX, time: half, duration: half, message }]);
        assert_eq!(beacons.as_event_stream(), stored);

        let stored = r#"<EventStream schemeIdUri="urn:svta:advertising-wg:ad-creative-signaling" timescale="1000"><Event id="7" presentationTime="0" duration="4000">{"version":2}</Event></EventStream>"#;
        let beacons = PlayerBeacons::parse(stored).unwrap();
        assert_eq!((beacons.scheme, &*beacons.events[0].message), (BeaconScheme::Svta, r#"{"version":2}"#));
    }
}
