//! Break notices, for ad-decision servers that listen to `/api/v1/events`.

use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use serde_json::{Value, json};
use tokio::sync::broadcast;

use super::{BreakName, Channel, TitleId};
use crate::format::time::Time;
use crate::splice::Snapshot;
use crate::splice::breaks::{Break, Cue, Source};

#[derive(Clone, Debug)]
pub struct Notice {
    /// `announced`, `changed` or `ended`.
    pub event: &'static str,
    pub data: Arc<Value>,
}

#[derive(Clone)]
pub struct Notices {
    sender: broadcast::Sender<Notice>,
    /// What was last said of each break. One path can be several streams, by its query.
    said: Cache<(Arc<str>, BreakName), Arc<Value>>,
}

impl Notices {
    pub fn new() -> Self {
        Self {
            sender: broadcast::channel(4096).0,
            said: Cache::builder().max_capacity(100_000).time_to_idle(Duration::from_secs(3600)).build(),
        }
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Notice> {
        self.sender.subscribe()
    }

    /// Tells of each difference between two snapshots of the stream at `path`.
    pub fn compare(&self, channel: &Channel, path: &str, old: Option<&Snapshot>, new: &Snapshot) {
        let before = |at: &Break| old.and_then(|old| old.find_break(at.id));
        let is_history = |at: &Break| new.window.is_some() && before(at).is_none() && at.end.is_some();
        let changed =
            new.breaks.iter().filter(|at| before(at) != Some(at) && !is_history(at)).map(|at| (at, false));
        let withdrawn =
            |at: &&Break| new.find_break(at.id).is_none() && (at.end.is_none() || new.window.is_none());
        let gone = old.iter().flat_map(|old| &old.breaks).filter(withdrawn).map(|at| (at, true));
        for (at, cancelled) in changed.chain(gone) {
            let mut data = describe(&channel.name, path, at, new);
            if cancelled {
                data["state"] = "cancelled".into();
            }
            let key = (channel.name.clone(), BreakName { title: TitleId::of(path), id: at.id });
            let event = match self.said.get(&key) {
                Some(said) if *said == data => continue,
                _ if cancelled || data["state"] == "past" => "ended",
                Some(said) if said["state"] != "cancelled" => "changed",
                _ => "announced",
            };
            if event == "announced" {
                channel.metrics.breaks.inc();
            }
            tracing::info!(channel = %channel.name, stream = path, id = %key.1, start = %at.start(), "break {event}");
            let data = Arc::new(data);
            self.said.insert(key, data.clone());
            // With no listener there is nobody to tell.
            let _ = self.sender.send(Notice { event, data });
        }
    }
}

/// A break as the API shows it.
pub fn describe(channel: &str, path: &str, at: &Break, snapshot: &Snapshot) -> Value {
    let anchor = snapshot.mpd.availability_start_time.filter(|_| snapshot.window.is_some());
    let known_length = at.signal.duration.is_some() || at.end.is_some();
    json!({
        "id": BreakName { title: TitleId::of(path), id: at.id }.to_string(),
        "channel": channel,
        "stream": path,
        "state": match (snapshot.window, &at.opening, at.end) {
            (None, ..) => "on_demand",
            (_, None, _) => "coming",
            (_, _, None) => "current",
            _ => "past",
        },
        "start": anchor.map_or(json!(at.start().as_secs_f64()), |anchor| json!(at.start().after(anchor).to_string())),
        "presentation_time": at.start().as_secs_f64(),
        "duration": known_length.then(|| at.end.map_or(at.signal.end - at.signal.start, |end| end - at.start()).max(Time::ZERO).as_secs_f64()),
        "mode": at.mode,
        "source": match at.signal.source {
            Source::Cue(_) => "cue",
            Source::Point => "rules",
            Source::Scheduled => "scheduled",
            Source::Blackout => "blackout",
        },
        "cue": at.signal.cue().map(Cue::to_json),
    })
}
