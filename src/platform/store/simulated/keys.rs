//! The simulated Redis's data, and what each operation does to it.

use std::collections::BTreeMap;
use std::time::Duration;

use redis::Value;
use tokio::time::Instant;

use crate::platform::store::claim::{Claim, Terms};
use crate::platform::store::commands::Operation;
use crate::platform::store::lifetime::lifetime_millis;

#[derive(Clone, Default)]
pub struct Keys(BTreeMap<String, Hash>);

#[derive(Clone, Default)]
pub struct Hash {
    pub fields: BTreeMap<String, Vec<u8>>,
    pub expires: Option<Instant>,
}

impl Keys {
    /// Lends the key's hash. A key that has expired is empty, and one that is left empty is removed.
    pub fn with<T>(&mut self, key: &str, work: impl FnOnce(&mut Hash) -> T) -> T {
        let mut hash = self.0.remove(key).unwrap_or_default();
        if hash.expires.is_some_and(|expires| expires < Instant::now()) {
            hash = Hash::default();
        }
        let outcome = work(&mut hash);
        if !hash.fields.is_empty() {
            self.0.insert(key.to_owned(), hash);
        }
        outcome
    }

    pub fn names(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }
}

impl Hash {
    pub fn apply(&mut self, operation: Operation) -> Value {
        match operation {
            Operation::Get { field } => self.get(&field),
            Operation::GetAll => {
                let pairs =
                    self.fields.iter().flat_map(|(field, value)| [field.clone().into(), value.clone()]);
                Value::Array(pairs.map(Value::BulkString).collect())
            }
            Operation::Remove { fields } => {
                Value::Int(fields.iter().filter_map(|field| self.fields.remove(field)).count() as i64)
            }
            Operation::Put { fields, ttl } => {
                self.fields.extend(fields);
                self.keep(ttl);
                Value::Nil
            }
            Operation::PutIfAbsent { field, value, ttl } => {
                let first = self.get(&field);
                self.fields.entry(field).or_insert(value);
                self.keep(ttl);
                first
            }
            Operation::PutIf { expected, fields, ttl } => {
                let held = |(field, _): &(String, _)| self.fields.get(field).cloned().unwrap_or_default();
                if expected.iter().any(|pair| held(pair) != pair.1) {
                    return Value::Array(expected.iter().map(held).map(Value::BulkString).collect());
                }
                self.apply(Operation::Put { fields, ttl })
            }
            Operation::PutMissing { fields, ttl } => {
                for (field, value) in fields {
                    self.fields.entry(field).or_insert(value);
                }
                self.keep(ttl);
                Value::Nil
            }
            Operation::Swap { expected, fields, ttl } => {
                if self.fields.get("version") != expected.as_ref() {
                    return Value::Int(0);
                }
                self.fields.extend(fields);
                self.keep(ttl);
                Value::Int(1)
            }
            Operation::Claim(claim) => self.claim(claim),
            Operation::Count { floor, ttl } => {
                let count: u64 = redis::from_redis_value(self.get("count")).unwrap_or(0);
                if count < floor {
                    return Value::Nil;
                }
                self.fields.insert("count".into(), (count + 1).to_string().into());
                self.keep(ttl);
                Value::Int(count as i64 + 1)
            }
        }
    }

    fn claim(&mut self, Claim { field, mark, terms }: Claim) -> Value {
        let first = self.fields.get(&field).cloned();
        let Some(Terms { needs, greatest_field, number, ttl }) = terms else {
            self.fields.entry(field).or_insert(mark.into());
            return Value::Int(first.is_none().into());
        };
        let mut greatest: Option<i64> = redis::from_redis_value(self.get(&greatest_field)).ok();
        match first {
            Some(first) if first.is_empty() => return Value::Int(-2),
            Some(first) if first != mark.as_bytes() => return Value::Int(0),
            Some(_) => {}
            None if needs.is_some_and(|needed| !self.fields.contains_key(&needed)) => return Value::Int(-1),
            None => {
                let raised = greatest.map_or(number, |greatest| greatest.max(number));
                greatest = Some(raised);
                self.fields.extend([(field, mark.into()), (greatest_field, raised.to_string().into())]);
                self.keep(ttl);
            }
        }
        Value::Array(vec![Value::Int(greatest.unwrap_or(number))])
    }

    fn get(&self, field: &str) -> Value {
        self.fields.get(field).cloned().map_or(Value::Nil, Value::BulkString)
    }

    pub fn keep(&mut self, ttl: Duration) {
        let expires = Instant::now() + Duration::from_millis(lifetime_millis(ttl));
        self.expires = self.expires.max(Some(expires));
    }
}
