//! Writes to the store that no viewer waits for.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::state::{Session, Title};
use super::stored::Field;
use crate::channel::BreakName;
use crate::platform::store::{self, StoreError};
use crate::splice::breaks::BreakId;
use crate::splice::viewing::{Progress, Standing};

/// A session whose turn to be written back is further off than this asks again at its next request.
const LONGEST_QUEUE: Duration = Duration::from_secs(1);

/// Runs `work` in the background if there is a store. If it fails, all is written back later.
fn in_background<F>(session: &Arc<Session>, work: impl FnOnce(Arc<Session>) -> F)
where
    F: Future<Output = Result<(), StoreError>> + Send + 'static,
{
    let services = &session.channel.services;
    if !services.store.is_shared() {
        return;
    }
    let (session, work) = (session.clone(), work(session.clone()));
    services.tasks.spawn(async move {
        if let Err(error) = work.await {
            session.note_failed_write(&error);
        }
    });
}

pub(super) fn renew(session: &Arc<Session>) {
    in_background(session, |session| async move {
        session.stored().renew().await?;
        share_creatives(&session).await
    });
}

/// Has the store keep the creatives of the session's decisions for as long as the session.
pub(super) fn renew_creatives(session: &Arc<Session>) {
    in_background(session, |session| async move { share_creatives(&session).await });
}

async fn share_creatives(session: &Session) -> Result<(), StoreError> {
    let mut creatives = Vec::new();
    for title in session.titles.lock().iter() {
        for (_, progress) in title.viewing.all_progress() {
            if let Progress::Decided(playing) = progress {
                creatives.extend(playing.decision.creatives().cloned());
            }
        }
    }
    for creative in creatives {
        session.channel.services.creatives.share(&creative, session.stored().ttl).await?;
    }
    Ok(())
}

pub(super) fn save_history(session: &Arc<Session>) {
    in_background(session, |session| async move {
        let packed = store::pack(&*session.history.lock());
        session.stored().put(Field::History, &packed).await
    });
}

/// Lets another replica find the stream that the session leaves, should its query change.
pub(super) fn save_target(session: &Arc<Session>, title: &Title) {
    if title.target.contains('?') {
        let (title, target) = (title.id.clone(), title.target.clone());
        in_background(session, |session| async move {
            session.stored().put(Field::Target(&title), target.as_bytes()).await
        });
    }
}

/// Stores where the content last resumed, then drops the breaks that this makes needless.
pub(super) fn save_resume(session: &Arc<Session>, title: &Title, forgotten: Vec<BreakId>) {
    let (title, resume) = (title.id.clone(), title.viewing.resumed());
    in_background(session, |session| async move {
        let stored = session.stored();
        if let Some(resume) = resume {
            stored.put(Field::Resume(&title), &store::pack(&resume)).await?;
        }
        if forgotten.is_empty() {
            return Ok(());
        }
        let prefix = |id| format!("{}:", BreakName { title: title.clone(), id });
        let prefixes: Vec<String> = forgotten.into_iter().map(prefix).collect();
        stored.forget(|name| prefixes.iter().any(|prefix| name.starts_with(prefix))).await
    });
}

/// After a failed write, a failover or a flush, gives the store what this replica holds.
pub(super) fn write_back_if_lost(session: &Arc<Session>) {
    let services = &session.channel.services;
    let generation = services.store.generation(session.slot);
    if session.written_in.is(generation) || !services.store.is_up_at(session.slot) {
        return;
    }
    let Some(turn) = services.write_back_pace.reserve(Instant::now() + LONGEST_QUEUE) else { return };
    if session.written_in.claim(generation) {
        in_background(session, |session| async move {
            tokio::time::sleep_until(turn).await;
            write_back(&session).await
        });
    }
}

async fn write_back(session: &Session) -> Result<(), StoreError> {
    let mut fields = vec![(Field::Profile.name(), store::pack(&session.profile))];
    let history = session.history.lock().clone();
    if !history.is_empty() {
        fields.push((Field::History.name(), store::pack(&history)));
    }
    fields.extend(session.titles.lock().iter().flat_map(fields_of));
    // First, so that no replica finds a decision without its creatives.
    share_creatives(session).await?;
    session.stored().put_missing(&fields).await
}

/// A title as the store should have it. One that is still being joined may yet give way to another
/// replica's, and its join stores it.
fn fields_of(title: &Title) -> Vec<(String, Vec<u8>)> {
    if title.viewing.standing() != Standing::Agreed {
        return Vec::new();
    }
    let mut fields = answers(title);
    fields.push((Field::Joined(&title.id).name(), store::pack(&title.viewing.joined)));
    if let Some(resume) = &title.viewing.resumed() {
        fields.push((Field::Resume(&title.id).name(), store::pack(resume)));
    }
    for (id, progress) in title.viewing.all_progress() {
        let Progress::Decided(playing) = progress else { continue };
        let name = &BreakName { title: title.id.clone(), id: *id };
        fields.push((Field::Decision(name).name(), playing.decision.packed().to_vec()));
        for id in playing.fired.all() {
            fields.push((Field::Fired { name, place: id.place, moment: id.index }.name(), Vec::new()));
        }
    }
    fields
}

/// The ad server's answers for the breaks that are not decided, each with its claim.
pub(super) fn answers(title: &Title) -> Vec<(String, Vec<u8>)> {
    let mut fields = Vec::new();
    for (id, progress) in title.viewing.all_progress() {
        let Some((attempt, answer)) = progress.answer() else { continue };
        let name = &BreakName { title: title.id.clone(), id: *id };
        fields.push((Field::Ask(name, attempt).name(), Vec::new()));
        fields.push((Field::Answer(name, attempt).name(), store::pack(answer)));
    }
    fields
}
