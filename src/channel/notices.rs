//! Break notices, for ad-decision servers that listen to `/api/v1/events`.

mod description;

use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use tokio::sync::broadcast;

use self::description::BreakState;
pub use self::description::{BreakDescription, ModeName, describe};
use super::identity::Identity;
use crate::platform::metrics::ChannelMetrics;
use crate::splice::Snapshot;
use crate::splice::breaks::Break;

#[derive(Clone, Debug)]
pub struct Notice {
    /// `announced`, `changed` or `ended`.
    pub event: &'static str,
    pub data: Arc<BreakDescription>,
}

#[derive(Clone)]
pub struct Notices {
    sender: broadcast::Sender<Notice>,
    /// What was last said of each break. One stream can be fetched under several targets.
    said: Cache<(Arc<str>, String), Arc<BreakDescription>>,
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

    /// Tells of each difference between two snapshots of a stream.
    pub fn compare(
        &self,
        channel: &Arc<str>,
        metrics: &ChannelMetrics,
        stream: &Identity,
        old: Option<&Snapshot>,
        new: &Snapshot,
    ) {
        let live = new.window.is_some();
        // A start-over has the live stream's breaks, and is no news of them.
        if live && stream.is_time_window() {
            return;
        }
        for ad_break in new.all_breaks() {
            let before = old.and_then(|old| old.find_any_break(ad_break.id));
            let over_when_first_seen = live && before.is_none() && ad_break.end.is_some();
            if before != Some(ad_break) && !over_when_first_seen {
                self.tell(channel, metrics, ad_break, describe(channel, stream, ad_break, new));
            }
        }
        for ad_break in old.into_iter().flat_map(Snapshot::all_breaks) {
            // A live break that has ended goes because it has left the window, which is no news.
            let has_played = live && ad_break.end.is_some();
            if new.find_any_break(ad_break.id).is_none() && !has_played {
                let mut description = describe(channel, stream, ad_break, new);
                description.state = BreakState::Cancelled;
                self.tell(channel, metrics, ad_break, description);
            }
        }
    }

    /// Sends a notice, unless it would repeat the break's last one.
    fn tell(
        &self,
        channel: &Arc<str>,
        metrics: &ChannelMetrics,
        ad_break: &Break,
        description: BreakDescription,
    ) {
        match description.state {
            BreakState::Cancelled => metrics.funnel.note_cancelled(&description.id),
            BreakState::Current | BreakState::Past => metrics.funnel.note_begun(&description.id),
            BreakState::Coming | BreakState::OnDemand => {}
        }
        let key = (channel.clone(), description.id.clone());
        let said = self.said.get(&key);
        if said.as_deref() == Some(&description) {
            return;
        }
        let event = if matches!(description.state, BreakState::Past | BreakState::Cancelled) {
            "ended"
        } else if said.is_some_and(|said| said.state != BreakState::Cancelled) {
            "changed"
        } else {
            metrics.breaks.inc();
            "announced"
        };
        tracing::info!(
            %channel,
            stream = description.stream,
            id = description.id,
            start = %ad_break.start(),
            "break {event}"
        );
        let data = Arc::new(description);
        self.said.insert(key, data.clone());
        // With no listener there is nobody to tell.
        let _ = self.sender.send(Notice { event, data });
    }
}
