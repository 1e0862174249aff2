//! A simulated Redis Stream with its consumer group, and what each operation does to it.

use std::collections::BTreeMap;
use std::time::Duration;

use redis::Value;
use tokio::time::Instant;

use crate::platform::store::queue::{EntryId, QueueOperation};

#[derive(Clone, Default)]
pub struct Queue {
    entries: BTreeMap<EntryId, Entry>,
    expires: Option<Instant>,
}

#[derive(Clone)]
struct Entry {
    value: Vec<u8>,
    consumer: String,
    renewed: Instant,
}

fn text(id: EntryId) -> Value {
    Value::BulkString(id.to_string().into())
}

impl Queue {
    pub fn values(&self) -> impl Iterator<Item = &Vec<u8>> {
        let has_expired = self.has_expired();
        self.entries.values().filter(move |_| !has_expired).map(|entry| &entry.value)
    }

    fn has_expired(&self) -> bool {
        self.expires.is_some_and(|expires| expires < Instant::now())
    }

    /// `last_id` stands for the server's clock, which a loss of data does not set back.
    pub fn apply(&mut self, operation: QueueOperation, last_id: &mut EntryId) -> Value {
        if self.has_expired() {
            *self = Self::default();
        }
        let now = Instant::now();
        match operation {
            QueueOperation::Append { consumer, values, ttl_millis } => {
                self.expires = Some(now + Duration::from_millis(ttl_millis));
                let mut ids = Vec::new();
                for value in values {
                    last_id.millis += 1;
                    self.entries.insert(*last_id, Entry { value, consumer: consumer.clone(), renewed: now });
                    ids.push(text(*last_id));
                }
                Value::Array(ids)
            }
            QueueOperation::Renew { consumer, ids, ttl_millis } => {
                self.expires = Some(now + Duration::from_millis(ttl_millis));
                let mut lost = Vec::new();
                for id in ids {
                    match self.entries.get_mut(&id) {
                        Some(entry) if entry.consumer == consumer => entry.renewed = now,
                        _ => lost.push(text(id)),
                    }
                }
                Value::Array(lost)
            }
            QueueOperation::Remove { ids } => {
                for id in ids {
                    self.entries.remove(&id);
                }
                Value::Nil
            }
            QueueOperation::TakeOver { consumer, idle, cursor, count } => {
                self.take_over(&consumer, idle, cursor, count)
            }
        }
    }

    fn take_over(&mut self, consumer: &str, idle: Duration, cursor: EntryId, count: usize) -> Value {
        let (mut ids, mut values, mut next) = (Vec::new(), Vec::new(), EntryId::default());
        for (looked_at, (&id, entry)) in self.entries.range_mut(cursor..).enumerate() {
            if ids.len() == count || looked_at == 10 * count {
                next = id;
                break;
            }
            if entry.renewed.elapsed() >= idle {
                entry.consumer = consumer.into();
                entry.renewed = Instant::now();
                ids.push(text(id));
                values.push(Value::BulkString(entry.value.clone()));
            }
        }
        Value::Array(vec![text(next), Value::Array(ids), Value::Array(values)])
    }
}
