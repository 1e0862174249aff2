//! What the rules give one viewer in one break.

use std::sync::Arc;

use super::Settings;
use super::rules::{Action, Tracking};
use crate::format::conditions::Facts;
use crate::splice::About;
use crate::splice::breaks::Signal;

/// The ad call, the fill and every cache key read this, and not the channel's rules.
#[derive(Clone)]
pub struct Policy {
    /// The name of the rule or the blackout that decided. `None` if none matched.
    pub rule: Option<Arc<str>>,
    pub action: Action,
    /// The channel's, with that rule's keys over them.
    pub settings: Arc<Settings>,
    /// It holds for a whole viewing, so it is that of the first rule with no cue.
    pub tracking: Tracking,
}

impl Settings {
    /// `signal` is the break's. With `None`, it gives what holds for the whole viewing.
    pub fn resolve(self: &Arc<Self>, viewer: &Facts, about: &About, signal: Option<&Signal>) -> Policy {
        let first = |signal| self.rules.rules.iter().position(|rule| rule.holds(viewer, about, signal));
        let settings =
            |index: Option<usize>| index.and_then(|index| self.of_rules[index].as_ref()).unwrap_or(self);
        let index = first(signal);
        let rule = index.map(|index| &self.rules.rules[index]);
        let of_viewing = if rule.is_some_and(|rule| rule.cue.is_some()) { first(None) } else { index };
        Policy {
            rule: rule.map(|rule| rule.name.clone()),
            action: rule.map_or(Action::Fill, |rule| rule.action),
            settings: settings(index).clone(),
            tracking: settings(of_viewing).rules.tracking,
        }
    }
}
