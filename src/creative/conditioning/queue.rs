//! The jobs that are queued or running on this replica, and what is let in.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;

use super::job::Job;
use super::key::Key;

pub const MAX_JOBS: usize = 64;
/// An ad whose URL is signed in a way that is not known looks like a new creative in each answer.
/// These two keep it from taking the queue, and the processor and the store.
pub const MAX_JOBS_PER_AD: usize = 4;
const MAX_URLS_PER_HOUR: usize = 8;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{MAX_JOBS} creatives are queued already")]
    Full,
    #[error("{MAX_JOBS_PER_AD} files of this ad are queued already")]
    AdHasItsShare,
    #[error(
        "the ad came under more than {MAX_URLS_PER_HOUR} URLs in an hour, and has no id to know it by: \
         it needs a UniversalAdId or a Creative@id"
    )]
    EverNewUrl,
}

pub struct Queue {
    jobs: HashMap<Key, Arc<Job>>,
    /// The keys that were let in, for each ad with no id and each ladder.
    anonymous: Cache<Key, Vec<Key>>,
}

impl Queue {
    pub fn new() -> Self {
        let anonymous = Cache::builder().max_capacity(10_000).time_to_live(Duration::from_secs(3600));
        Self { jobs: HashMap::new(), anonymous: anonymous.build() }
    }

    pub fn get(&self, key: Key) -> Option<&Arc<Job>> {
        self.jobs.get(&key)
    }

    pub fn jobs(&self) -> impl Iterator<Item = &Arc<Job>> {
        self.jobs.values()
    }

    pub fn add(&mut self, job: Arc<Job>) -> Result<(), Refusal> {
        // There is one filler for a ladder, and it stands in for the ads that are refused.
        if let Some(identity) = job.source.identity() {
            if self.jobs.len() >= MAX_JOBS {
                return Err(Refusal::Full);
            }
            let others = self.jobs().filter_map(|other| other.source.identity());
            let alike =
                others.filter(|other| other.labels.iter().any(|label| identity.labels.contains(label)));
            if alike.count() >= MAX_JOBS_PER_AD {
                return Err(Refusal::AdHasItsShare);
            }
            if let Some(labels) = &identity.anonymous {
                self.count_anonymous(Key::new(&[labels], &job.ladder), job.key)?;
            }
        } else if self.jobs.len() >= 2 * MAX_JOBS {
            return Err(Refusal::Full);
        }
        self.jobs.insert(job.key, job);
        Ok(())
    }

    pub fn remove(&mut self, key: Key) {
        self.jobs.remove(&key);
    }

    fn count_anonymous(&self, ad: Key, key: Key) -> Result<(), Refusal> {
        let mut keys = self.anonymous.get(&ad).unwrap_or_default();
        if keys.contains(&key) {
            return Ok(());
        }
        if keys.len() >= MAX_URLS_PER_HOUR {
            return Err(Refusal::EverNewUrl);
        }
        keys.push(key);
        self.anonymous.insert(ad, keys);
        Ok(())
    }
}
