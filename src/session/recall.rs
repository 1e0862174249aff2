//! Learning what other replicas have done for a session, without deciding anything.

use std::sync::Arc;

use super::decision::Decision;
use super::stored::Field;
use super::viewing::Progress;
use super::{Session, Visit};
use crate::channel::TitleId;
use crate::platform::store;
use crate::splice::breaks::Break;
use crate::stream::{Stream, Streams};

impl Session {
    /// The streams that it has watched, on any replica, the latest last.
    pub async fn streams(&self, streams: &Streams) -> Vec<Arc<Stream>> {
        let held: Vec<Arc<str>> = self.viewings.lock().iter().map(|viewing| viewing.target.clone()).collect();
        let mut found: Vec<Arc<Stream>> =
            held.iter().map(|target| streams.open(&self.channel, target)).collect();
        let fields = self.load().await.unwrap_or_default();
        for title in
            fields.keys().filter_map(|name| TitleId::parse(name.strip_prefix("joined:")?)).collect::<Vec<_>>()
        {
            if !found.iter().any(|stream| stream.title == title) {
                found.splice(..0, streams.of_title(&self.channel, &title).await);
            }
        }
        found
    }
}

impl Visit {
    /// Takes in the viewing, the answers and the decisions that the store has.
    pub async fn recall(&self) {
        let session = &self.session;
        let _gate = session.gate.lock().await;
        let Ok(fields) = session.load().await else { return };
        self.take_up(&fields);
        let open = self.viewing(|viewing| {
            let breaks = viewing.all_breaks(viewing.snapshot(&self.view)?);
            Some(breaks.filter(|at| viewing.decision(at.id).is_none()).cloned().collect::<Vec<Break>>())
        });
        for at in open.flatten().unwrap_or_default() {
            let name = self.stream.break_name(at.id);
            let read = |field: Field<'_>| fields.get(&field.name()).cloned();
            let progress = match (read(Field::Decision(&name)), &at.opening) {
                (Some(packed), Some(opening)) => {
                    let decision =
                        Decision::restore(packed, &opening.shape, &session.channel.services.creatives).await;
                    decision
                        .map(|decision| Progress::Decided { decision: Arc::new(decision), fired: Vec::new() })
                }
                _ => read(Field::Ask(&name))
                    .map(|_| Progress::Asked(read(Field::Answer(&name)).map(Into::into))),
            };
            self.viewing(|viewing| progress.map(|progress| viewing.record(at.id, progress)));
        }
    }

    /// Takes up a viewing that another replica began, and where its content last resumed.
    pub(super) fn take_up(&self, fields: &super::stored::Fields) {
        let read = |field: Field<'_>| fields.get(&field.name());
        let title = &self.stream.title;
        if self.viewing(|_| ()).is_none()
            && let Some(Ok(joined)) = read(Field::Joined(title)).map(|packed| store::unpack(packed))
        {
            self.begin(joined);
        }
        let resume = read(Field::Resume(title)).and_then(|packed| store::unpack(packed).ok());
        self.viewing(|viewing| viewing.resume = viewing.resume.max(resume));
    }
}
