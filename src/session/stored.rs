//! A session in the store: one key, with a field for each thing that replicas must agree on.
//!
//! With the memory store every call here returns at once, and keeps nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::viewing::{Progress, Viewing};
use super::{Profile, Session};
use crate::channel::{BreakName, Channel, TitleId};
use crate::platform::store::{self, StoreError};
use crate::splice::breaks::BreakId;

pub(super) type Fields = HashMap<String, Vec<u8>>;

pub(super) enum Field<'a> {
    Profile,
    Joined(&'a TitleId),
    Resume(&'a TitleId),
    /// Whoever writes it asks the ad server.
    Ask(&'a BreakName),
    Answer(&'a BreakName),
    Push(&'a BreakName),
    Decision(&'a BreakName),
    /// Whoever writes it sends the beacons of that ad and moment.
    Fired(&'a BreakName, usize, usize),
}

impl Field<'_> {
    pub fn name(&self) -> String {
        match self {
            Self::Profile => "profile".into(),
            Self::Joined(title) => format!("joined:{}", title.as_str()),
            Self::Resume(title) => format!("resume:{}", title.as_str()),
            Self::Ask(name) => format!("{name}:ask"),
            Self::Answer(name) => format!("{name}:answer"),
            Self::Push(name) => format!("{name}:push"),
            Self::Decision(name) => format!("{name}:decision"),
            Self::Fired(name, place, moment) => format!("{name}:fired:{place}:{moment}"),
        }
    }
}

fn key(channel: &Channel, id: &str) -> String {
    format!("session:{}:{id}", channel.name)
}

impl Session {
    pub(super) async fn stored_profile(channel: &Channel, id: &str) -> Option<Profile> {
        store::unpack(&channel.services.store.get(&key(channel, id), &Field::Profile.name()).await.ok()??)
            .ok()
    }

    /// The profile that another replica stored first, if one did.
    pub(super) async fn claim(
        channel: &Channel,
        id: &str,
        profile: &Profile,
    ) -> Result<Option<Profile>, StoreError> {
        let services = &channel.services;
        if !services.store.is_shared() {
            return Ok(None);
        }
        let first = services
            .store
            .put_if_absent(
                &key(channel, id),
                &Field::Profile.name(),
                &store::pack(profile),
                services.memory(),
            )
            .await?;
        first.map(|first| store::unpack(&first)).transpose()
    }

    /// Returns whether the break is decided already.
    pub(super) async fn store_push(
        channel: &Channel,
        id: &str,
        name: &BreakName,
        packed: &[u8],
        ttl: Duration,
    ) -> Result<bool, StoreError> {
        let (store, key) = (&channel.services.store, key(channel, id));
        store.put(&key, &[(&Field::Push(name).name(), packed)], ttl).await?;
        Ok(store.get(&key, &Field::Decision(name).name()).await?.is_some())
    }

    fn ttl(&self) -> Duration {
        self.channel.services.memory() + Duration::from_secs(self.stay.load(Relaxed).into())
    }

    pub(super) async fn load(&self) -> Result<Fields, StoreError> {
        self.channel.services.store.get_all(&key(&self.channel, &self.id)).await
    }

    pub(super) async fn load_field(&self, field: Field<'_>) -> Option<Vec<u8>> {
        self.channel.services.store.get(&key(&self.channel, &self.id), &field.name()).await.ok()?
    }

    /// The first writer's value, unless that is this one. A failed write is made up for later.
    pub(super) async fn first_write(
        &self,
        field: Field<'_>,
        value: impl FnOnce() -> Vec<u8>,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        let store = &self.channel.services.store;
        if !store.is_shared() {
            return Ok(None);
        }
        let first =
            store.put_if_absent(&key(&self.channel, &self.id), &field.name(), &value(), self.ttl()).await;
        first.inspect_err(|_| self.stored_in.store(0, Relaxed))
    }

    pub(super) async fn forget(&self, belongs: impl Fn(&str) -> bool) -> Result<(), StoreError> {
        let fields = self.load().await?;
        let names: Vec<&str> = fields.keys().map(String::as_str).filter(|name| belongs(name)).collect();
        if names.is_empty() {
            Ok(())
        } else {
            self.channel.services.store.remove(&key(&self.channel, &self.id), &names).await
        }
    }

    /// Runs `work` in the background if there is a store. If it fails, all is written back later.
    fn in_store<F>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F)
    where
        F: Future<Output = Result<(), StoreError>> + Send + 'static,
    {
        if self.channel.services.store.is_shared() {
            let (session, work) = (self.clone(), work(self.clone()));
            self.channel
                .services
                .tasks
                .spawn(async move { work.await.inspect_err(|_| session.stored_in.store(0, Relaxed)) });
        }
    }

    pub(super) fn renew_in_store(self: &Arc<Self>) {
        self.in_store(|session| async move {
            session.channel.services.store.put(&key(&session.channel, &session.id), &[], session.ttl()).await
        });
    }

    /// Stores where the content last resumed, then drops the breaks that this makes needless.
    pub(super) fn save_progress(self: &Arc<Self>, viewing: &Viewing, expired: Vec<BreakId>) {
        let (title, resume) = (viewing.title.clone(), viewing.resume);
        self.in_store(|session| async move {
            if let Some(resume) = resume {
                let fields: [(&str, &[u8]); 1] = [(&Field::Resume(&title).name(), &store::pack(&resume))];
                session
                    .channel
                    .services
                    .store
                    .put(&key(&session.channel, &session.id), &fields, session.ttl())
                    .await?;
            }
            let prefixes: Vec<String> =
                expired.iter().map(|&id| format!("{}:", BreakName { title: title.clone(), id })).collect();
            if prefixes.is_empty() {
                Ok(())
            } else {
                session.forget(|name| prefixes.iter().any(|prefix| name.starts_with(prefix))).await
            }
        });
    }

    /// After an outage, a failover or a flush, gives the store what this replica holds.
    pub(super) fn write_back_if_lost(self: &Arc<Self>) {
        let store = &self.channel.services.store;
        let generation = store.generation(crate::platform::store::Slot::of(""));
        if self.stored_in.load(Relaxed) != generation
            && store.is_up()
            && self.stored_in.swap(generation, Relaxed) != generation
        {
            self.in_store(|session| async move { session.write_back().await });
        }
    }

    async fn write_back(&self) -> Result<(), StoreError> {
        let mut fields = vec![(Field::Profile.name(), store::pack(&self.profile))];
        let mut creatives = Vec::new();
        for viewing in self.viewings.lock().iter() {
            fields.push((Field::Joined(&viewing.title).name(), store::pack(&viewing.joined)));
            fields.extend(
                viewing.resume.map(|resume| (Field::Resume(&viewing.title).name(), store::pack(&resume))),
            );
            for (id, progress) in viewing.all_progress() {
                let name = BreakName { title: viewing.title.clone(), id: *id };
                match progress {
                    Progress::Asked(None) => {}
                    Progress::Asked(Some(answer)) => fields.extend([
                        (Field::Ask(&name).name(), vec![]),
                        (Field::Answer(&name).name(), answer.to_vec()),
                    ]),
                    Progress::Decided { decision, fired } => {
                        creatives.extend(decision.creatives().cloned());
                        fields.push((Field::Decision(&name).name(), decision.packed.to_vec()));
                        let moments = (1..).zip(fired).flat_map(|(place, bits)| {
                            (0..64).filter(move |bit| bits >> bit & 1 == 1).map(move |bit| (place, bit))
                        });
                        fields.extend(
                            moments
                                .map(|(place, moment)| (Field::Fired(&name, place, moment).name(), vec![])),
                        );
                    }
                }
            }
        }
        let services = &self.channel.services;
        for creative in creatives {
            services.creatives.share(&creative).await?;
        }
        let stored = self.load().await?;
        for (field, value) in fields.iter().filter(|(field, _)| !stored.contains_key(field)) {
            services.store.put_if_absent(&key(&self.channel, &self.id), field, value, self.ttl()).await?;
        }
        Ok(())
    }
}
