//! What ad calls and decisions leave in the funnel and the journal.

use std::time::Duration;

use serde_json::{Value, json};

use super::decision::{DecidedBy, Decision, Played};
use super::visit::{BreakContext, Visit};
use crate::ads::{Ad, Context};
use crate::channel::Policy;
use crate::format::reason::{Reason, Skip};
use crate::format::vast::CONTENT_PATH;
use crate::platform::metrics::{ASKED_AGAIN, PUSHED_OVER, Stage, UNTRACKED};
use crate::splice::Pod;
use crate::splice::viewing::{Attempt, Progress};

/// What a decision adds to the funnel.
#[derive(Default)]
pub(super) struct Tally {
    placed: usize,
    untracked: usize,
    lost_answers: Vec<Reason>,
    lost_ads: Vec<Reason>,
}

impl Tally {
    /// `played` are the pod's ads, in order.
    pub fn of(pod: &Pod, played: &[Ad], skips: &[Skip]) -> Self {
        let mut tally = Self::default();
        for (own, _) in pod.ads.iter().zip(played).filter(|(_, ad)| !ad.continues) {
            tally.placed += 1;
            tally.untracked += usize::from(!own.tracked);
        }
        for skip in skips {
            match skip.ad.as_deref() {
                None => tally.lost_answers.push(skip.reason),
                Some("slate" | "filler") => {}
                Some(_) => tally.lost_ads.push(skip.reason),
            }
        }
        tally
    }
}

/// The ad server is about to be asked. In a live stream, the viewer may never reach the break.
pub(super) fn note_attempt(visit: &Visit, subject: &BreakContext, attempt: Attempt) {
    let funnel = &visit.session.channel.metrics.funnel;
    if attempt == Attempt::Second {
        funnel.lose(Stage::Offered, ASKED_AGAIN, 1);
    } else if subject.snapshot.window.is_some() {
        let is_coming = subject.ad_break.opening.is_none() && !visit.session.profile.form.is_guided();
        funnel.open_call(is_coming.then(|| visit.stream.break_name(subject.ad_break.id).to_string()));
    }
}

/// Whether some replica has called the ad server about a break that is yet to be decided.
pub(super) fn was_asked(visit: &Visit, subject: &BreakContext) -> bool {
    let is_claimed = visit.with_title(|title| {
        !matches!(title.viewing.progress(subject.ad_break.id), None | Some(Progress::Unclaimed { .. }))
    });
    is_claimed == Some(true)
}

/// A break that was asked about has been decided.
pub(super) fn note_reached(visit: &Visit, subject: &BreakContext, decision: &Decision) {
    let funnel = &visit.session.channel.metrics.funnel;
    if subject.snapshot.window.is_some() {
        funnel.close_call();
    }
    funnel.lose(Stage::Offered, PUSHED_OVER, usize::from(decision.record().source == DecidedBy::Push));
}

/// `outcome` is as the metrics name it.
pub(super) fn note_call(visit: &Visit, context: &Context, outcome: &str, took: Duration) {
    let channel = &visit.session.channel;
    channel.metrics.ad_server_call(outcome, took);
    channel.metrics.funnel.reach(Stage::Asked, 1);
    let details = || about(context, json!({ "outcome": outcome, "took_ms": took.as_millis() as u64 }));
    channel.services.journal.write("ad_call", &channel.name, details);
}

pub(super) fn note_decision(
    visit: &Visit,
    subject: &BreakContext,
    policy: &Policy,
    decision: &Decision,
    tally: &Tally,
) {
    let channel = &visit.session.channel;
    if let Some(rule) = &policy.rule {
        channel.metrics.decided_by_rule(rule, policy.action.name());
    }
    let funnel = &channel.metrics.funnel;
    funnel.reach(Stage::Offered, tally.placed + tally.lost_ads.len());
    funnel.reach(Stage::Placed, tally.placed);
    for reason in &tally.lost_answers {
        funnel.lose(Stage::Offered, reason.name(), 1);
    }
    for reason in &tally.lost_ads {
        funnel.lose(Stage::Placed, reason.name(), 1);
    }
    funnel.lose(Stage::Started, UNTRACKED, tally.untracked);
    channel
        .services
        .journal
        .write("decision", &channel.name, || about(&visit.context(subject, policy), describe(decision)));
}

/// Adds the names that an ad server can be given too, and that give no access to the session.
fn about(context: &Context, mut details: Value) -> Value {
    for (name, variable) in [
        ("session", "session.uuid"),
        ("transaction", "TRANSACTIONID"),
        ("break", "avail.id"),
        ("title", CONTENT_PATH),
    ] {
        details[name] = context.variables.get(variable).map(String::as_str).into();
    }
    details
}

fn describe(decision: &Decision) -> Value {
    let record = decision.record();
    let mut ads = Vec::new();
    for (Played { ad, tracked, .. }, own) in record.ads.iter().zip(&decision.pod.ads) {
        ads.push(json!({
            "ad": ad.id,
            "creative": ad.creative_id,
            "ad_title": ad.title,
            "ad_serving_id": ad.serving_id,
            "duration": own.fitted.duration.as_secs_f64(),
            "tracked": tracked,
            "continues": ad.continues,
        }));
    }
    // An ad with no id is named by its URL, whose path can hold a token.
    let skipped = record.skips.iter().map(
        |skip| json!({ "ad": skip.ad.as_ref().filter(|ad| !ad.contains("://")), "reason": skip.reason }),
    );
    json!({ "decided_by": record.source, "rule": record.rule, "action": record.action, "ads": ads, "skipped": skipped.collect::<Value>() })
}
