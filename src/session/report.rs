//! "Why did this viewer get no ad?": each break of a session, and what became of each ad.

use std::sync::Arc;

use tokio::time::Instant;

use super::decision::{AdResponse, Decision, label};
use super::explanation::{
    BreakStatus, Explanation, Format, PeriodKind, PlayedAd, SessionBreak, SessionPeriod, Skipped, TrackedBy,
};
use super::reporter::Reporter;
use super::restore::{restore, watched_streams};
use super::state::{Playing, Session};
use super::visit::Visit;
use crate::channel::describe;
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::splice::breaks::{Break, Mode};
use crate::splice::viewing::{Progress, Viewing};
use crate::splice::{Body, Snapshot};
use crate::stream::Streams;
use crate::tracking::FailedBeacons;

/// Looking decides nothing: a break that the session has not been served yet is shown as waiting.
pub async fn explain(
    session: &Arc<Session>,
    streams: &Streams,
    failed_beacons: Vec<FailedBeacons>,
) -> Explanation {
    let (profile, settings) = (&session.profile, session.channel.settings.load_full());
    let mut reporter = Reporter::of(profile, &settings.rules.tracking);
    let (mut breaks, mut periods, mut problems) = (Vec::new(), Vec::new(), Vec::new());
    for stream in watched_streams(session, streams).await {
        let view = match streams.view(&stream, Instant::now()).await {
            Ok(view) => Some(view),
            Err(error) => {
                problems.push(error.to_string());
                stream.health().view
            }
        };
        let Some(view) = view else { continue };
        let visit = Visit::new(session.clone(), stream, view);
        restore(&visit).await;
        visit.with_viewing(|viewing, snapshot| {
            reporter = Reporter::of(profile, &visit.viewing_policy(snapshot).tracking);
            let mut all: Vec<&Break> = viewing.breaks(snapshot).map(|scoped| scoped.ad_break).collect();
            all.sort_by_key(|ad_break| ad_break.start());
            breaks.extend(all.into_iter().map(|ad_break| explain_break(&visit, ad_break, viewing, snapshot)));
            problems.extend(snapshot.warnings.iter().chain(&viewing.joined.warnings).cloned());
            problems.extend(viewing.tally.iter().flat_map(|_| crate::render::hls::warnings(snapshot)));
            periods.extend(viewing.plan(snapshot).iter().map(|slot| {
                let kind = match slot.body {
                    Body::Content { .. } => PeriodKind::Content,
                    Body::Alternate { .. } => PeriodKind::Alternate,
                    Body::Ad { ad: Some(_), .. } => PeriodKind::Ad,
                    Body::Ad { .. } => PeriodKind::Slate,
                };
                let duration = slot.end.map(|end| (end - slot.start).as_secs_f64());
                SessionPeriod {
                    id: slot.id(snapshot),
                    stream: visit.stream.identity.name.to_string(),
                    kind,
                    start: slot.start.as_secs_f64(),
                    duration,
                }
            }));
        });
    }
    Explanation {
        id: session.id.to_string(),
        channel: session.channel.name.to_string(),
        started: profile.started,
        format: if profile.form.is_hls { Format::Hls } else { Format::Dash },
        guided: profile.form.is_guided(),
        tracking: match reporter {
            Reporter::Server => TrackedBy::Server,
            Reporter::TrackingJson => TrackedBy::Client,
            Reporter::Svta => TrackedBy::Svta,
            Reporter::Callbacks => TrackedBy::Callbacks,
            Reporter::Nobody => TrackedBy::None,
        },
        player_params: profile.params().map(|(key, value)| (key.into_owned(), value.into())).collect(),
        facts: profile
            .facts
            .joined()
            .into_iter()
            .map(|(name, value)| (name.to_owned(), value.into()))
            .collect(),
        breaks,
        looks_back: settings.options.memory.as_secs_f64(),
        failed_beacons,
        periods,
        warnings: problems,
    }
}

fn explain_break(
    visit: &Visit,
    ad_break: &Break,
    viewing: &Viewing<Playing>,
    snapshot: &Snapshot,
) -> SessionBreak {
    let mut told = SessionBreak {
        description: describe(&visit.session.channel.name, &visit.stream.identity, ad_break, snapshot),
        status: BreakStatus::Waiting,
        decided_by: None,
        rule: None,
        action: None,
        asked: None,
        offered: Vec::new(),
        played: Vec::new(),
        slate: false,
        skipped: Vec::new(),
    };
    match viewing.progress(ad_break.id) {
        Some(Progress::Decided(playing)) => {
            explain_decision(&playing.decision, ad_break, snapshot, &mut told)
        }
        Some(Progress::Answered(_, response) | Progress::Failed(response)) => {
            let AdResponse { url, answer, .. } = AdResponse::clone(response);
            told.status = BreakStatus::Answered;
            told.asked = url;
            told.offered = answer.ads.iter().chain(&answer.spares).map(label).collect();
            told.skipped = answer.skips.into_iter().map(Skipped::from).collect();
        }
        Some(Progress::Unclaimed { .. }) => {}
        Some(_) => told.status = BreakStatus::Asked,
        None if matches!(ad_break.mode, Mode::Split | Mode::Remove) => told.status = BreakStatus::NotFilled,
        None if viewing.wants(ad_break) => {}
        None => {
            told.status = BreakStatus::NotFilled;
            told.skipped.push(Skip::from(Reason::BehindLiveEdge).into());
        }
    }
    told
}

fn explain_decision(decision: &Decision, ad_break: &Break, snapshot: &Snapshot, told: &mut SessionBreak) {
    let (record, pod) = (decision.record(), &decision.pod);
    let mut skips = record.skips.clone();
    let mut left = match pod.resumes_at(ad_break.start(), ad_break.end, &snapshot.grid) {
        Some(resumed) if ad_break.mode == Mode::Replace => resumed - ad_break.start() - pod.delay,
        _ => Time::MAX,
    };
    for (own, entry) in pod.ads.iter().zip(&record.ads) {
        if left <= Time::ZERO {
            skips.push(Skip::from(Reason::BreakShortened).of(&label(&entry.ad)));
            continue;
        }
        told.played.push(PlayedAd {
            ad: label(&entry.ad),
            title: entry.ad.title.clone(),
            url: entry.ad.dash.as_ref().or(entry.ad.source.as_ref()).map(ToString::to_string),
            duration: own.fitted.duration.min(left).as_secs_f64(),
        });
        left = left - own.fitted.duration;
    }
    told.status = BreakStatus::Decided;
    told.slate = pod.slate.is_some() && left > Time::ZERO;
    told.decided_by = Some(record.source);
    told.rule = record.rule.as_deref().map(str::to_owned);
    told.action = Some(record.action.name());
    told.asked = record.asked.clone();
    told.offered = record.offered.clone();
    told.skipped = skips.into_iter().map(Skipped::from).collect();
}
