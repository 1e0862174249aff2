//! Writes to the store that no viewer waits for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::state::{Playing, Session, Title};
use super::stored::Field;
use crate::channel::BreakName;
use crate::platform::store::{self, StoreError};

use crate::splice::breaks::BreakId;
use crate::splice::viewing::Progress;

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
    let (title, resume) = (title.id.clone(), title.viewing.resume);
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
    if session.stored_in.load(Relaxed) == generation || !services.store.is_up_at(session.slot) {
        return;
    }
    let Some(turn) = services.write_back_pace.reserve(Instant::now() + LONGEST_QUEUE) else { return };
    if session.stored_in.swap(generation, Relaxed) != generation {
        in_background(session, |session| async move {
            tokio::time::sleep_until(turn).await;
            write_back(&session).await
        });
    }
}

async fn write_back(session: &Session) -> Result<(), StoreError> {
    let mut held = Held::default();
    held.add(Field::Profile, store::pack(&session.profile));
    {
        // A title that is still being joined may yet give way to another replica's.
        let _gate = session.gate.lock().await;
        for title in session.titles.lock().iter() {
            held.add_title(title);
        }
    }
    // First, so that no replica finds a decision without its creatives.
    share_creatives(session).await?;
    session.stored().put_missing(&held.fields).await
}

/// A session as the store should have it.
#[derive(Default)]
struct Held {
    fields: Vec<(String, Vec<u8>)>,
}

impl Held {
    fn add(&mut self, field: Field<'_>, value: Vec<u8>) {
        self.fields.push((field.name(), value));
    }

    fn add_title(&mut self, title: &Title) {
        self.add(Field::Joined(&title.id), store::pack(&title.viewing.joined));
        if let Some(resume) = &title.viewing.resume {
            self.add(Field::Resume(&title.id), store::pack(resume));
        }
        for (id, progress) in title.viewing.all_progress() {
            let name = BreakName { title: title.id.clone(), id: *id };
            if let Progress::Decided(playing) = progress {
                self.add_decision(&name, playing);
            } else if let Some((attempt, answer)) = progress.answer() {
                self.add(Field::Ask(&name, attempt), Vec::new());
                self.add(Field::Answer(&name, attempt), answer.to_vec());
            }
        }
    }

    fn add_decision(&mut self, name: &BreakName, playing: &Playing) {
        self.add(Field::Decision(name), playing.decision.packed.to_vec());
        for id in playing.fired.all() {
            self.add(Field::Fired { name, place: id.place, moment: id.index }, Vec::new());
        }
    }
}
