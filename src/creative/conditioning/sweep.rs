//! Keeps the store within its size, and clears what killed jobs left.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use object_store::ObjectMeta;
use object_store::path::Path;

use super::key::{EncodeId, Key};
use super::store::{CREATIVES, DataStore, DataStoreError, JOB_TIME_LIMIT, READY, SCRATCH_PREFIX, age, path};
use crate::format::time::Time;

/// A creative used this recently may be in a viewer's MPD, so it is never removed.
const PROTECTED: Duration = Duration::from_secs(6 * 3600);
/// No running job has files this old.
const ABANDONED: Duration = JOB_TIME_LIMIT.saturating_mul(2);

impl DataStore {
    /// Removes leftovers, then the least recently used creatives until at most `max_bytes` remain.
    /// Gives the bytes that do remain, which are more if the rest is protected.
    pub async fn sweep(&self, max_bytes: u64, now: Timestamp) -> Result<u64, DataStoreError> {
        self.check_format().await?;
        // Leftovers that cannot be removed are no reason to refuse a creative.
        let _ = self.sweep_scratch(now).await;
        let mut total = 0;
        let mut unused = Vec::new();
        for (key, objects) in self.objects_by_key(CREATIVES.into()).await? {
            let objects = self.without_leftovers(key, objects, now).await?;
            total += size(&objects);
            unused.extend(idle(&objects, now).filter(|&idle| idle > PROTECTED).map(|idle| (idle, key)));
        }
        unused.sort_unstable();
        while total > max_bytes
            && let Some((_, key)) = unused.pop()
        {
            // Listed again, because it may have come back into use during the sweep.
            let objects = self.objects_by_key(path(key, "")).await?.remove(&key).unwrap_or_default();
            if idle(&objects, now) > Some(PROTECTED) {
                // `ready.json` goes first, so that what is half removed is not served.
                self.delete(&path(key, READY)).await?;
                total = total.saturating_sub(size(&objects));
                self.remove(key, objects).await?;
            }
        }
        Ok(total)
    }

    async fn objects_by_key(&self, prefix: Path) -> Result<BTreeMap<Key, Vec<ObjectMeta>>, DataStoreError> {
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        let mut listing = self.objects.list(Some(&prefix));
        while let Some(object) = listing.try_next().await? {
            if let Some(key) = part(&object, 1).and_then(Key::parse) {
                by_key.entry(key).or_default().push(object);
            }
        }
        Ok(by_key)
    }

    /// Removes the old files of encodes that were never published, and gives the other objects.
    async fn without_leftovers(
        &self,
        key: Key,
        objects: Vec<ObjectMeta>,
        now: Timestamp,
    ) -> Result<Vec<ObjectMeta>, DataStoreError> {
        let mut encodes = objects.iter().filter_map(encode);
        let several = encodes.next().is_some_and(|first| encodes.any(|other| other != first));
        if !several && objects.iter().any(|object| part(object, 2) == Some(READY)) {
            return Ok(objects);
        }
        let published = match self.published(key).await {
            // Left to go when it is the least recently used.
            Err(DataStoreError::Damaged { .. }) => return Ok(objects),
            entry => entry?.map(|entry| entry.encode),
        };
        let needed = |object: &ObjectMeta| {
            published.is_some_and(|it| encode(object).is_none_or(|encode| encode == it))
        };
        let (kept, leftovers) =
            objects.into_iter().partition(|object| needed(object) || age(object, now) < ABANDONED);
        self.remove(key, leftovers).await?;
        Ok(kept)
    }

    async fn remove(&self, key: Key, objects: Vec<ObjectMeta>) -> Result<(), DataStoreError> {
        if let Some(folder) = &self.folder {
            // A write that was killed leaves a staging file, which listings do not show.
            for encode in objects.iter().filter_map(encode) {
                let _ = tokio::fs::remove_dir_all(folder.join(path(key, &encode.to_string()).as_ref())).await;
            }
        }
        let delete = |object: ObjectMeta| async move { self.delete(&object.location).await };
        stream::iter(objects).map(delete).buffer_unordered(8).try_collect().await
    }

    async fn sweep_scratch(&self, now: Timestamp) -> std::io::Result<()> {
        let mut entries = tokio::fs::read_dir(self.scratch_parent()).await?;
        while let Some(entry) = entries.next_entry().await? {
            if entry.file_name().to_string_lossy().starts_with(SCRATCH_PREFIX) {
                let written = Timestamp::try_from(entry.metadata().await?.modified()?).unwrap_or(now);
                if Time::between(written, now).to_std() > ABANDONED {
                    let _ = tokio::fs::remove_dir_all(entry.path()).await;
                }
            }
        }
        Ok(())
    }
}

fn part(object: &ObjectMeta, index: usize) -> Option<&str> {
    object.location.as_ref().split('/').nth(index)
}

fn encode(object: &ObjectMeta) -> Option<EncodeId> {
    part(object, 2).and_then(EncodeId::parse)
}

fn size(objects: &[ObjectMeta]) -> u64 {
    objects.iter().map(|object| object.size).sum()
}

/// The time since any of them was written.
fn idle(objects: &[ObjectMeta], now: Timestamp) -> Option<Duration> {
    objects.iter().map(|object| age(object, now)).min()
}
