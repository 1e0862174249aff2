//! Noting a live stream's blackouts on the board, so that they hold in its start-overs and catch-ups.
//!
//! Those may lack the cue, and a booking that is ended early leaves only its cancellation behind.

use std::sync::Arc;

use crate::channel::{BreakName, CATCH_UP, Channel, Entry, Identity};
use crate::platform::clock;
use crate::splice::Snapshot;
use crate::splice::breaks::{Break, BreakId, Terms};

/// `cancelled` are the stream's breaks that an operator has ended.
pub(super) fn record_blackouts(
    channel: &Arc<Channel>,
    stream: &Identity,
    snapshot: &Arc<Snapshot>,
    cancelled: &[BreakId],
) {
    if snapshot.window.is_none() || stream.is_time_window() {
        return;
    }
    let record = |span: &Break, terms: &Arc<Terms>| {
        let is_booked = terms.name.is_none();
        if span.opening.is_none() || terms.replay || (is_booked && !cancelled.contains(&span.id)) {
            return;
        }
        // Its signalled start, by which another stream knows it for the one that its own cue orders.
        let start = span.signal.start;
        let entry = Entry::Record { start, duration: span.expected_end() - start, terms: terms.clone() };
        let name = BreakName { title: stream.title.clone(), id: span.id };
        if channel.board.in_place_of(&name, &entry).as_ref() == Some(&entry) {
            return;
        }
        let expires = (span.expected_end() - snapshot.grid.edge() + CATCH_UP).after(clock::now());
        let (channel, stream, snapshot) = (channel.clone(), stream.clone(), snapshot.clone());
        tokio::spawn(async move {
            if let Err(error) = channel.board.post((&stream, &snapshot), name.id, entry, expires).await {
                tracing::debug!(channel = %channel.name, %error, "a blackout will be recorded at a later refresh");
            }
        });
    };
    for blackout in snapshot.blackouts.iter().filter(|blackout| !blackout.is_always) {
        record(&blackout.span, &blackout.terms);
    }
    for span in snapshot.breaks.iter().filter(|ad_break| ad_break.is_blackout()) {
        record(span, &Arc::default());
    }
}
