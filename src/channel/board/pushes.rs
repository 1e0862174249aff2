//! One break's pushes, found by a viewer's parameters and not by trying each.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::entry::Push;
use crate::splice::breaks::Timeline;

/// A parameter's name in lower case, and its value. `None` for the pushes that are for everyone.
type Key = Option<(String, String)>;

/// Each push is filed under one of the parameters that it asks for.
#[derive(Default)]
pub(super) struct Pushes(BTreeMap<Key, Vec<Filed>>);

pub(super) struct Filed {
    pub push: Arc<Push>,
    pub timeline: Option<Timeline>,
}

fn key(name: &str, value: &str) -> Key {
    Some((name.to_ascii_lowercase(), value.to_owned()))
}

fn keys_of(push: &Push) -> impl Iterator<Item = Key> {
    push.audience.iter().map(|(name, value)| key(name, value))
}

impl Pushes {
    pub fn add(&mut self, filed: Filed) {
        let least_used = keys_of(&filed.push).min_by_key(|key| self.0.get(key).map_or(0, Vec::len));
        self.0.entry(least_used.flatten()).or_default().push(filed);
    }

    pub fn remove(&mut self, push: &Arc<Push>) {
        for key in keys_of(push).chain([None]) {
            let Some(filed) = self.0.get_mut(&key) else { continue };
            filed.retain(|filed| !Arc::ptr_eq(&filed.push, push));
            if filed.is_empty() {
                self.0.remove(&key);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn all(&self) -> impl Iterator<Item = &Filed> {
        self.0.values().flatten()
    }

    /// Those whose audience has a viewer with these player parameters.
    pub fn for_viewer<'a>(&'a self, params: &'a [(String, String)]) -> impl Iterator<Item = &'a Filed> {
        let has = |(name, value): (&String, &String)| {
            params.iter().any(|(own, own_value)| own.eq_ignore_ascii_case(name) && own_value == value)
        };
        let keys = params.iter().map(|(name, value)| key(name, value)).chain([None]);
        keys.filter_map(|key| self.0.get(&key))
            .flatten()
            .filter(move |filed| filed.push.audience.iter().all(has))
    }
}
