//! What each operation does to a simulated book and its shelf.

use redis::Value;

use super::keys::Keys;
use crate::platform::store::book::{BookKey, BookOperation, BookWrite};

const ENTRIES_PER_PAGE: usize = 200;

pub fn apply(keys: &mut Keys, key: &BookKey, operation: BookOperation) -> Value {
    let book = format!("{}:{}", key.shelf, key.name);
    match operation {
        BookOperation::Write(change) => Value::Int(write(keys, key, &book, change)),
        BookOperation::Note(notes) => keys.with(&book, |hash| {
            hash.fields.extend(notes.into_iter().map(note_field));
            Value::Int(0)
        }),
        BookOperation::Read { cursor } => keys.with(&book, |hash| {
            let mut numbers: Vec<u64> = hash.fields.keys().filter_map(|field| field.parse().ok()).collect();
            numbers.retain(|&number| number >= cursor);
            numbers.sort_unstable();
            let value =
                |field: String| Value::BulkString(hash.fields.get(&field).cloned().unwrap_or_default());
            let entry = |number: &u64| {
                let (head, note) = (value(number.to_string()), value(format!("{number}:note")));
                Value::Array(vec![Value::Int(*number as i64), head, note])
            };
            let next = numbers.get(ENTRIES_PER_PAGE).map_or(0, |&number| number as i64);
            let entries = numbers.iter().take(ENTRIES_PER_PAGE).map(entry).collect();
            Value::Array(vec![Value::Int(next), Value::Array(entries)])
        }),
    }
}

fn note_field((number, note): (u64, Vec<u8>)) -> (String, Vec<u8>) {
    (format!("{number}:note"), note)
}

fn write(keys: &mut Keys, key: &BookKey, book: &str, change: BookWrite) -> i64 {
    match keys.with(&key.shelf, |shelf| shelf.fields.get(&key.name).cloned()) {
        None if !change.may_open => return 0,
        Some(lease) if !lease.starts_with(change.expected.as_bytes()) => return -1,
        _ => {}
    }
    let Some(lease) = change.lease else {
        keys.with(&key.shelf, |shelf| shelf.fields.remove(&key.name));
        keys.with(book, |hash| hash.fields.clear());
        return 1;
    };
    keys.with(&key.shelf, |shelf| {
        shelf.fields.insert(key.name.clone(), lease.into());
        shelf.keep(change.ttl);
    });
    keys.with(book, |hash| {
        hash.fields.extend(change.heads.into_iter().map(|(number, head)| (number.to_string(), head)));
        hash.fields.extend(change.notes.into_iter().map(note_field));
        for number in change.removed {
            hash.fields.remove(&number.to_string());
            hash.fields.remove(&format!("{number}:note"));
        }
        hash.keep(change.ttl);
    });
    1
}
