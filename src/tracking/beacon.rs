//! A beacon: one request to a tracker, and what can become of it.

use std::sync::Arc;

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;

use super::playback::{BreakSchedule, ScheduledMoment};
use super::schedule::describe_ad;
use crate::ads::{Context, Device};
use crate::format::time::Time;
use crate::platform::journal::Journal;
use crate::platform::metrics::Metrics;

/// Other releases read this from the store, so a new field needs a default.
#[derive(Debug, Serialize, Deserialize)]
pub struct Beacon {
    pub source: Arc<Source>,
    /// With its macros filled in. `None` if that gave no valid URL.
    pub url: Option<Url>,
    /// As VAST spells it, or `error`.
    pub event: CompactString,
    /// The ad's VAST id.
    pub ad: Option<CompactString>,
    /// Its `Creative@id`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub creative: Option<CompactString>,
    /// Which of the ad's URLs for this event it is, from 0. By this a report counts an event with several once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub url_index: Option<u16>,
    /// How far into its break it is.
    pub position: Time,
    pub due: Timestamp,
}

/// What the beacons that are fired together have in common.
#[derive(Debug, Serialize, Deserialize)]
pub struct Source {
    pub channel: String,
    pub device: Device,
    /// `[session.uuid]`, which unlike the session's id gives no access to it.
    pub session: Option<String>,
    /// `[TRANSACTIONID]`, which names one session's break.
    pub transaction: Option<String>,
    /// The beacons of one sequence reach each tracker in order, and no closer together than their positions.
    pub sequence: u64,
}

/// A beacon, and its number among those of its entry in the outbox.
pub type Numbered = (usize, Arc<Beacon>);

/// Makes the beacons of one session's break.
pub struct BeaconMaker {
    pub source: Arc<Source>,
    pub context: Context,
}

impl BeaconMaker {
    /// The moment's beacons, in a break that `began` to play then.
    pub fn make(
        &mut self,
        schedule: &BreakSchedule,
        moment: &ScheduledMoment,
        began: Timestamp,
    ) -> Vec<Numbered> {
        let (ad, due) = (&schedule.ads[moment.place - 1].ad, moment.position.after(began));
        if moment.events.iter().any(|tracking| tracking.url.contains('[')) {
            describe_ad(&mut self.context, ad, moment.place, moment.playhead);
            self.context.set("TIMESTAMP", format_args!("{due:.3}"));
        }
        let url_index = |index: usize| {
            let earlier = moment.events[..index].iter();
            u16::try_from(earlier.filter(|other| other.event == moment.events[index].event).count()).ok()
        };
        let beacons = moment.events.iter().enumerate().map(|(index, tracking)| Beacon {
            source: self.source.clone(),
            url: self.context.expand(&tracking.url).ok(),
            event: tracking.event.as_str().into(),
            ad: ad.id.as_deref().map(Into::into),
            creative: ad.creative_id.as_deref().map(Into::into),
            url_index: url_index(index),
            position: moment.position,
            due,
        });
        (moment.first_beacon..).zip(beacons.map(Arc::new)).collect()
    }
}

impl Source {
    /// For a break's beacons, which are one sequence on every replica.
    pub fn of_break(context: &Context) -> Arc<Self> {
        let transaction = context.variables.get("TRANSACTIONID").map_or("", String::as_str);
        let digits = transaction.chars().filter_map(|digit| digit.to_digit(16));
        Self::new(context, digits.fold(0, |sequence, digit| sequence << 4 | u64::from(digit)))
    }

    /// For beacons that wait for no others.
    pub(super) fn apart(context: &Context) -> Arc<Self> {
        Self::new(context, fastrand::u64(..))
    }

    fn new(context: &Context, sequence: u64) -> Arc<Self> {
        Arc::new(Self {
            channel: context.channel.clone(),
            device: context.device.clone(),
            session: context.variables.get("session.uuid").cloned(),
            transaction: context.variables.get("TRANSACTIONID").cloned(),
            sequence,
        })
    }
}

/// Each beacon ends in exactly one of these, after any number of `Retried`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BeaconOutcome {
    Sent,
    Retried,
    Failed,
    /// The queue was full, or the process stopped with it only in memory.
    Dropped,
    /// The URL is not valid, or the guard forbids it.
    Refused,
}

impl BeaconOutcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sent => "sent",
            Self::Retried => "retried",
            Self::Failed => "failed",
            Self::Dropped => "dropped",
            Self::Refused => "refused",
        }
    }
}

pub type Report = Arc<dyn Fn(&Beacon, BeaconOutcome) + Send + Sync>;

/// Counts each outcome, and writes each beacon's last one to the journal.
pub fn reporter(metrics: Arc<Metrics>, journal: Journal) -> Report {
    Arc::new(move |beacon, outcome| {
        let source = &beacon.source;
        metrics.beacon(&source.channel, outcome.name());
        if outcome == BeaconOutcome::Retried {
            return;
        }
        journal.write("beacon", &source.channel, || {
            json!({
                "session": source.session,
                "transaction": source.transaction,
                "ad": beacon.ad,
                "creative": beacon.creative,
                "event": beacon.event,
                "url_index": beacon.url_index,
                // The rest of the URL can hold the viewer's address, or a token.
                "tracker": beacon.url.as_ref().and_then(Url::domain),
                "due": beacon.due,
                "outcome": outcome.name(),
            })
        });
    })
}
