//! A title's cue points and metadata, from the operator's catalogue.

use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::time::Instant;

use crate::channel::Settings;
use crate::format::conditions::{self, Facts};
use crate::format::time::Time;
use crate::format::vast;
use crate::platform::fetch::{Cause, Client, Request};

const USUAL_AGE: Duration = Duration::from_secs(60);
/// An answer that may not be kept is still not asked for by each viewer.
const SHORTEST_AGE: Duration = Duration::from_secs(1);
const LONGEST_AGE: Duration = Duration::from_secs(24 * 3600);
const RETRY: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_BYTES: u64 = 256 << 10;
const MAX_BREAKS: usize = 1000;
const MAX_ASSET_VALUES: usize = 256;
const EXPECTED_BREAK: &str = r#"expected seconds, "end", or {"start": seconds, "duration": seconds}"#;

/// What the catalogue says of one title.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Listing {
    /// `None` leaves `breaks.at` in force.
    pub breaks: Option<Vec<CuePoint>>,
    pub asset: Facts,
}

#[derive(Debug, PartialEq)]
pub(super) struct CuePoint {
    /// From the title's start. `None` is its end.
    pub start: Option<Time>,
    pub duration: Option<Time>,
}

/// It is kept with the title's stream, so a catalogue costs only what is being watched.
#[derive(Clone, Default)]
pub(super) struct Entry {
    /// The last good answer. `None` if there has been none.
    pub listing: Option<Arc<Listing>>,
    /// What was wrong with the last answer.
    pub warning: Option<String>,
    /// The template that it was asked by, and when it is to be asked again.
    asked: Option<(String, Timestamp)>,
}

impl Entry {
    pub fn due(&self) -> Option<Timestamp> {
        self.asked.as_ref().map(|(_, due)| *due)
    }

    /// Asks the catalogue if that is due. `path` is the title's, unescaped.
    pub async fn refresh(&mut self, client: &Client, settings: &Settings, path: &str, now: Timestamp) {
        let Some(template) = &settings.rules.breaks.catalogue else { return *self = Self::default() };
        if self.asked.as_ref().is_some_and(|(asked, due)| *asked == template.text && now < *due) {
            return;
        }
        let age = match ask(client, settings, &template.text, path).await {
            Ok((listing, age)) => {
                (self.listing, self.warning) = (Some(Arc::new(listing)), None);
                age.unwrap_or(USUAL_AGE).clamp(SHORTEST_AGE, LONGEST_AGE)
            }
            Err(cause) => {
                let holds = if self.listing.is_some() { "its last answer" } else { "breaks.at" };
                self.warning = Some(format!("the catalogue failed, so {holds} holds: {cause}"));
                RETRY
            }
        };
        self.asked = Some((template.text.clone(), Time::from(age).after(now)));
    }
}

async fn ask(
    client: &Client,
    settings: &Settings,
    template: &str,
    path: &str,
) -> Result<(Listing, Option<Duration>), String> {
    let url = vast::expand(template, |name| (name == vast::CONTENT_PATH).then(|| path.to_owned()));
    let url = url.map_err(|error| error.to_string())?;
    match client.get(Request::new(url, &settings.origin_guard, MAX_BYTES, Instant::now() + TIMEOUT)).await {
        Ok(response) => Ok((Listing::parse(&response.body)?, response.max_age)),
        Err(error) if matches!(error.cause, Cause::Status { status: StatusCode::NOT_FOUND, .. }) => {
            Ok(Default::default())
        }
        Err(error) => Err(error.cause.to_string()),
    }
}

#[derive(Deserialize)]
struct Answer {
    breaks: Option<Vec<Value>>,
    asset: Option<Map<String, Value>>,
}

impl Listing {
    fn parse(body: &[u8]) -> Result<Self, String> {
        let text = crate::format::xml::decode(body);
        let answer: Answer =
            serde_json::from_str(&text).map_err(|error| format!("its answer is not a listing: {error}"))?;
        if answer.breaks.as_ref().is_some_and(|breaks| breaks.len() > MAX_BREAKS) {
            return Err(format!("breaks: a title has at most {MAX_BREAKS}"));
        }
        let read = |(index, value)| {
            CuePoint::read(value).ok_or_else(|| format!("breaks[{index}]: {EXPECTED_BREAK}"))
        };
        let breaks =
            answer.breaks.as_ref().map(|breaks| breaks.iter().enumerate().map(read).collect()).transpose()?;
        let values = answer.asset.iter().flatten().flat_map(|(name, value)| {
            conditions::texts(value).into_iter().map(move |text| (name.as_str(), Some(text)))
        });
        Ok(Self { breaks, asset: values.take(MAX_ASSET_VALUES).collect() })
    }
}

impl CuePoint {
    fn read(value: &Value) -> Option<Self> {
        let seconds = |value: &Value| {
            // Many databases give their decimals as text.
            let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())?;
            Time::parse_seconds(&format!("{number:.6}")).ok()
        };
        let start = value.get("start").unwrap_or(value);
        let duration = match &value["duration"] {
            Value::Null => None,
            duration => Some(seconds(duration)?),
        };
        Some(Self { start: if start == "end" { None } else { Some(seconds(start)?) }, duration })
    }
}
