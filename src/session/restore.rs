//! Learning what other replicas have done for a session, without deciding anything.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::ask::{answer_event, load_ads};
use super::decision::{Decision, DecisionRecord, RestoreError};
use super::state::{Playing, Session};
use super::stored::{Field, Fields, Stored};
use super::visit::{BreakContext, Visit};
use crate::channel::Channel;
use crate::creative::{LoadOptions, RecallError};
use crate::format::mpd::TrackLayout;
use crate::format::reason::Reason;
use crate::platform::store::{self, StoreError};
use crate::splice::breaks::{Break, BreakId};
use crate::splice::viewing::{Attempt, Event, Joined, Resumed, TitleEvent, Viewing};
use crate::stream::{Stream, Streams};

/// How long a stored decision waits for a creative that the store has lost to be fetched again.
const REFETCH_WAIT: Duration = Duration::from_millis(400);

/// The breaks whose stored decisions cannot be played here, each with the reason.
pub(super) type Unrestored = Vec<(BreakId, Reason)>;

/// The streams that the session has watched, on any replica, the latest last.
pub async fn watched_streams(session: &Session, streams: &Streams) -> Vec<Arc<Stream>> {
    let targets: Vec<Arc<str>> = session.titles.lock().iter().map(|title| title.target.clone()).collect();
    let mut found: Vec<Arc<Stream>> =
        targets.iter().map(|target| streams.open(&session.channel, target)).collect();
    // With the store away, what this replica holds is all that can be known.
    for title in session.stored().all().await.unwrap_or_default().titles() {
        if !found.iter().any(|stream| stream.title == title) {
            found.splice(..0, streams.of_title(&session.channel, &title).await);
        }
    }
    found
}

/// The target that a session last had, on any replica, for the title of `target`.
pub async fn last_target(
    channel: &Channel,
    id: &str,
    held: Option<&Session>,
    target: &str,
) -> Option<Arc<str>> {
    let title = channel.identify(target).title;
    match Stored::new(channel, id).get(Field::Target(&title)).await {
        Ok(Some(stored)) => Some(String::from_utf8_lossy(&stored).into()),
        _ => held?.with_title(&title, |title| title.target.clone()),
    }
}

/// Takes in all that the store has of the visit's title. Every event that it gives is one that
/// cannot be undone, so it waits for no other request.
pub async fn restore(visit: &Visit) {
    if let Ok(fields) = read(visit).await {
        restore_title(visit, &fields);
        restore_breaks(visit, &fields).await;
    }
}

/// The session's fields. What an earlier release stored under the stream's former title is copied first.
pub(super) async fn read(visit: &Visit) -> Result<Fields, StoreError> {
    let stored = visit.session.stored();
    let mut fields = stored.all().await?;
    if is_under_former_title(visit, &fields) {
        let copies = fields.copy_title(&visit.stream.identity.former, &visit.stream.title);
        stored.put_missing(&copies).await?;
    }
    Ok(fields)
}

fn is_under_former_title(visit: &Visit, fields: &Fields) -> bool {
    let (stream, former) = (&visit.stream, &visit.stream.identity.former);
    let Some(packed) = fields.get(Field::Joined(former)) else { return false };
    if fields.get(Field::Joined(&stream.title)).is_some() {
        return false;
    }
    let is_this_stream = match fields.get(Field::Target(former)) {
        Some(target) => stream.channel.identify(&String::from_utf8_lossy(target)).title == stream.title,
        None => !stream.identity.has_picks(),
    };
    is_this_stream && store::unpack::<Joined>(packed).is_ok_and(|joined| joined.at.is_none())
}

/// Takes up a viewing that another replica began, and where its content last resumed.
pub(super) fn restore_title(visit: &Visit, fields: &Fields) {
    let (stored, title) = (visit.session.stored(), &visit.stream.title);
    let (joined, resume) = (Field::Joined(title), Field::Resume(title));
    if let Some(history) = fields.get(Field::History).and_then(|packed| stored.unpack(Field::History, packed))
    {
        visit.session.history.lock().merge(history);
    }
    let resume = fields.get(resume).and_then(|packed| stored.unpack::<Resumed>(resume, packed));
    if visit.with_title(|_| ()).is_none()
        && let Some(joined) = fields.get(joined).and_then(|packed| stored.unpack(joined, packed))
    {
        visit.begin(Viewing::restored(joined, resume));
    } else if let Some(resume) = resume {
        visit.hear(TitleEvent::Resumed(resume));
    }
}

/// Takes in the claims, answers and decisions of the breaks that are not decided here.
pub(super) async fn restore_breaks(visit: &Visit, fields: &Fields) -> Unrestored {
    let undecided = visit.with_viewing(|viewing, snapshot| {
        let is_open = |ad_break: &Break| viewing.wants(ad_break) && viewing.decision(ad_break.id).is_none();
        let breaks = viewing.breaks(snapshot).filter(|scoped| is_open(scoped.ad_break));
        let is_stored = |id| {
            let name = visit.stream.break_name(id);
            fields.get(Field::Ask(&name, Attempt::First)).or(fields.get(Field::Decision(&name))).is_some()
        };
        let stored = breaks.filter(|scoped| is_stored(scoped.ad_break.id));
        let subject = |scoped| {
            let subject = BreakContext::new(scoped, snapshot);
            if viewing.is_guided { subject.with_opening() } else { subject }
        };
        stored.map(subject).collect::<Vec<_>>()
    });
    let undecided = undecided.unwrap_or_default();
    let taking = undecided.iter().map(|subject| restore_break(visit, subject, fields));
    let results = join_all(taking.collect::<Vec<_>>()).await;
    let ids = undecided.iter().map(|subject| subject.ad_break.id);
    ids.zip(results).filter_map(|(id, result)| Some((id, result.err()?))).collect()
}

async fn restore_break(visit: &Visit, subject: &BreakContext, fields: &Fields) -> Result<(), Reason> {
    let id = subject.ad_break.id;
    let name = visit.stream.break_name(id);
    if let (Some(packed), Some(opening)) = (fields.get(Field::Decision(&name)), &subject.ad_break.opening) {
        return restore_decision(visit, id, &opening.layout, packed).await;
    }
    if fields.get(Field::Ask(&name, Attempt::First)).is_some()
        && visit.with_title(|title| title.viewing.progress(id).is_none()) == Some(true)
    {
        visit.record(id, Event::ClaimLost(Attempt::First));
    }
    for attempt in [Attempt::First, Attempt::Second] {
        let field = Field::Answer(&name, attempt);
        let held = visit.with_title(|title| Some(title.viewing.progress(id)?.answer()?.0)).flatten();
        if let Some(packed) = fields.get(field).filter(|_| held != Some(attempt))
            && let Some(response) = visit.session.stored().unpack(field, packed)
        {
            load_ads(visit, subject, &response);
            visit.record(id, answer_event(attempt, response));
        }
    }
    Ok(())
}

/// Plays the decision that another replica stored. One that cannot be played is logged and counted.
pub(super) async fn restore_decision(
    visit: &Visit,
    id: BreakId,
    layout: &Arc<TrackLayout>,
    packed: &[u8],
) -> Result<(), Reason> {
    let creatives = &visit.session.channel.services.creatives;
    let mut restored = Decision::restore(packed, layout, creatives).await;
    if matches!(restored, Err(RestoreError::Creative(_))) {
        fetch_again(visit, layout, packed).await;
        restored = Decision::restore(packed, layout, creatives).await;
    }
    let error = match restored {
        Ok(decision) => {
            visit.record(id, Event::Decision(Playing::new(Arc::new(decision))));
            super::write_back::renew_creatives(&visit.session);
            return Ok(());
        }
        Err(error) => error,
    };
    let kind = if matches!(error, RestoreError::Creative(_)) { "creative" } else { "decision" };
    visit.session.stored().report_unreadable(kind, Field::Decision(&visit.stream.break_name(id)), &error);
    match error {
        RestoreError::Creative(RecallError::StoreAway(_)) => Err(Reason::StoreUnavailable),
        _ => Err(Reason::DecisionUnreadable),
    }
}

/// A creative whose host still has the same MPD comes back under the key that the decision names.
async fn fetch_again(visit: &Visit, layout: &Arc<TrackLayout>, packed: &[u8]) {
    let channel = &visit.session.channel;
    let (settings, creatives) = (channel.settings.load_full(), &channel.services.creatives);
    let snapshot = visit.with_viewing(|_, snapshot| snapshot.clone());
    let options = LoadOptions {
        content: snapshot.as_ref().map(|snapshot| &snapshot.mpd),
        ..channel.load_options(&settings, Instant::now() + REFETCH_WAIT)
    };
    let record: DecisionRecord = store::unpack(packed).unwrap_or_default();
    let ads = record.ads.iter().map(|played| creatives.of_decided_ad(&played.ad, layout, options));
    let slate = settings.rules.ads.slate.iter().map(|url| creatives.at(&url.0, options));
    tokio::join!(join_all(ads.collect::<Vec<_>>()), join_all(slate.collect::<Vec<_>>()));
}
