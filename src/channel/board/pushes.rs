//! One break's pushes, found by a viewer's facts and not by trying each.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::entry::Push;
use crate::format::conditions::{Absent, Conditions, Facts};
use crate::splice::breaks::Timeline;

/// A name and its value, in lower case. `None` for the pushes that ask for no one value.
type Key = Option<(String, String)>;

/// Each push is filed under one of the values that it asks for.
#[derive(Default)]
pub(super) struct Pushes(BTreeMap<Key, Vec<Filed>>);

pub(super) struct Filed {
    pub push: Arc<Push>,
    pub conditions: Conditions,
    pub timeline: Option<Timeline>,
}

fn key(name: &str, value: &str) -> Key {
    Some((name.to_ascii_lowercase(), value.to_lowercase()))
}

fn keys_of(conditions: &Conditions) -> impl Iterator<Item = Key> {
    conditions.0.iter().filter_map(|(name, matcher)| Some(key(name, matcher.literal()?)))
}

impl Pushes {
    pub fn add(&mut self, filed: Filed) {
        let least_used = keys_of(&filed.conditions).min_by_key(|key| self.0.get(key).map_or(0, Vec::len));
        self.0.entry(least_used.flatten()).or_default().push(filed);
    }

    pub fn remove(&mut self, push: &Arc<Push>) {
        for key in keys_of(&push.conditions()).chain([None]) {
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

    /// Those whose audience has that viewer.
    pub fn for_viewer<'a>(&'a self, viewer: &'a Facts) -> impl Iterator<Item = &'a Filed> {
        let keys = viewer.iter().map(|(name, value)| key(name, value)).chain([None]);
        keys.filter_map(|key| self.0.get(&key))
            .flatten()
            .filter(|filed| filed.conditions.hold(viewer, Absent::Fails))
    }
}
