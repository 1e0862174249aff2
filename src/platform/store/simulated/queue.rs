//! A simulated Redis Stream with its consumer group, and what each operation does to it.

use std::collections::BTreeMap;
use std::time::Duration;

use redis::Value;
use tokio::time::Instant;

use crate::platform::store::queue::{ENTRIES_PER_STEP, EntryId, QueueOperation};

#[derive(Clone, Default)]
pub struct Queue(Option<BTreeMap<EntryId, Entry>>);

#[derive(Clone)]
struct Entry {
    value: Vec<u8>,
    renewed: Instant,
}

fn text(id: EntryId) -> Value {
    Value::BulkString(id.to_string().into())
}

impl Queue {
    pub fn values(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.0.iter().flat_map(BTreeMap::values).map(|entry| &entry.value)
    }

    /// `last_id` stands for the server's clock, which a loss of data does not set back.
    pub fn apply(&mut self, operation: QueueOperation, last_id: &mut EntryId) -> Value {
        match (operation, &mut self.0) {
            (QueueOperation::Append { values }, entries) => {
                let mut ids = Vec::new();
                for value in values {
                    last_id.millis += 1;
                    entries
                        .get_or_insert_default()
                        .insert(*last_id, Entry { value, renewed: Instant::now() });
                    ids.push(text(*last_id));
                }
                Value::Array(ids)
            }
            (_, None) => Value::Nil,
            (QueueOperation::Remove { ids }, Some(entries)) => {
                entries.retain(|id, _| !ids.contains(id));
                Value::Nil
            }
            (QueueOperation::TakeOver { idle, cursor }, Some(entries)) => take_over(entries, idle, cursor),
        }
    }
}

fn take_over(entries: &mut BTreeMap<EntryId, Entry>, idle: Duration, cursor: EntryId) -> Value {
    let (mut ids, mut values, mut rest) = (Vec::new(), Vec::new(), entries.range_mut(cursor..));
    for (&id, entry) in rest.by_ref().take(ENTRIES_PER_STEP) {
        if entry.renewed.elapsed() >= idle {
            entry.renewed = Instant::now();
            ids.push(text(id));
            values.push(Value::BulkString(entry.value.clone()));
        }
    }
    let next = rest.next().map_or(EntryId::default(), |(&id, _)| id);
    Value::Array(vec![text(next), Value::Array(ids), Value::Array(values)])
}
