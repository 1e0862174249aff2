//! The policy of each of a viewer's breaks, resolved once and kept until the break is decided.

use std::sync::Arc;

use crate::channel::rules::Action;
use crate::channel::{Policy, Settings};
use crate::format::conditions::Facts;
use crate::splice::Snapshot;
use crate::splice::breaks::BreakId;
use crate::splice::viewing::{Asking, Decided, ScopedBreak, Viewing, Wait};

/// It stays empty on a channel that has no rules.
#[derive(Default)]
pub(super) struct Policies(Vec<Resolved>);

struct Resolved {
    id: BreakId,
    /// The channel's settings that it came from.
    from: Arc<Settings>,
    policy: Policy,
}

/// A blackout is above every rule, and takes only its slate from one.
pub(super) fn resolve(
    settings: &Arc<Settings>,
    viewer: &Facts,
    scoped: ScopedBreak<'_>,
    snapshot: &Snapshot,
) -> Policy {
    let policy = settings.resolve(viewer, &snapshot.about, Some(&scoped.ad_break.signal));
    if !scoped.ad_break.is_blackout() {
        return policy;
    }
    let rule = snapshot.find_blackout(scoped.ad_break.id).and_then(|blackout| blackout.terms.name.clone());
    Policy { rule, action: Action::Slate, ..policy }
}

/// What the state machine needs to know of a policy.
pub(super) fn asking(settings: &Settings, action: Action, wait: Wait) -> Asking {
    let (rules, is_filled) = (&settings.rules, action == Action::Fill);
    Asking {
        has_ad_server: is_filled && rules.ads.vast.is_some(),
        has_preroll_server: is_filled && rules.preroll.as_ref().is_some_and(|preroll| preroll.vast.is_some()),
        timeout: rules.ads.timeout.0,
        wait,
    }
}

impl Policies {
    /// Resolves the breaks that are new. New rules reach only those of which nothing has been done.
    pub fn follow(
        &mut self,
        viewing: &Viewing<impl Decided>,
        snapshot: &Snapshot,
        settings: &Arc<Settings>,
        viewer: &Facts,
    ) {
        self.0.retain(|Resolved { id, from, .. }| {
            let is_current = viewing.progress(*id).is_some() || Arc::ptr_eq(from, settings);
            is_current && viewing.decision(*id).is_none() && viewing.find_break(snapshot, *id).is_some()
        });
        if !settings.rules.rules.is_empty() {
            for scoped in viewing.breaks(snapshot) {
                let id = scoped.ad_break.id;
                if viewing.decision(id).is_none() && viewing.wants(scoped.ad_break) && self.get(id).is_none()
                {
                    let policy = resolve(settings, viewer, scoped, snapshot);
                    self.0.push(Resolved { id, from: settings.clone(), policy });
                }
            }
        }
        if self.0.is_empty() {
            self.0 = Vec::new();
        }
    }

    pub fn get(&self, id: BreakId) -> Option<&Policy> {
        self.0.iter().find(|resolved| resolved.id == id).map(|resolved| &resolved.policy)
    }

    /// `settings` are the channel's.
    pub fn asking<'a>(&'a self, settings: &'a Settings, wait: Wait) -> impl Fn(BreakId) -> Asking + 'a {
        move |id| match self.get(id) {
            Some(policy) => asking(&policy.settings, policy.action, wait),
            None => asking(settings, Action::Fill, wait),
        }
    }
}
