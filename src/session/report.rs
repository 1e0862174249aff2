//! "Why did this viewer get no ad?": each break of a session, and what became of each ad.

use std::sync::Arc;

use tokio::time::Instant;

use super::decision::{Origin, Pulled, label};
use super::explanation::{
    BreakStatus, DecidedBy, Explanation, PeriodKind, PlayedAd, SessionBreak, SessionPeriod, Skipped,
    TrackedBy,
};
use super::viewing::{Progress, Viewing};
use super::{Session, Visit};
use crate::channel::describe;
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::platform::store;
use crate::splice::breaks::{Break, Mode};
use crate::splice::{Body, Snapshot};
use crate::stream::Streams;

/// Looking decides nothing: a break that the session has not been served yet is shown as waiting.
pub async fn explain(session: &Arc<Session>, streams: &Streams) -> Explanation {
    let (mut breaks, mut periods, mut problems) = (Vec::new(), Vec::new(), Vec::new());
    for stream in session.streams(streams).await {
        let view =
            streams.view(&stream, Instant::now()).await.inspect_err(|error| problems.push(error.to_string()));
        let Some(view) = view.ok().or(stream.health().view) else { continue };
        let visit = Visit { session: session.clone(), stream, view };
        visit.recall().await;
        visit.viewing(|viewing| {
            let Some(snapshot) = viewing.snapshot(&visit.view) else { return };
            let mut all: Vec<&Break> = viewing.all_breaks(snapshot).collect();
            all.sort_by_key(|at| at.start());
            breaks.extend(all.into_iter().map(|at| visit.explain_break(at, viewing, snapshot)));
            problems.extend(snapshot.warnings.iter().cloned());
            periods.extend(viewing.plan(snapshot).iter().map(|slot| {
                let kind = match slot.body {
                    Body::Content { .. } => PeriodKind::Content,
                    Body::Ad { ad: Some(_), .. } => PeriodKind::Ad,
                    Body::Ad { .. } => PeriodKind::Slate,
                };
                let duration = slot.end.map(|end| (end - slot.start).as_secs_f64());
                SessionPeriod {
                    id: slot.id(snapshot),
                    stream: visit.stream.path().to_owned(),
                    kind,
                    start: slot.start.as_secs_f64(),
                    duration,
                }
            }));
        });
    }
    let profile = &session.profile;
    Explanation {
        id: session.id.to_string(),
        channel: session.channel.name.to_string(),
        started: profile.started,
        tracking: if profile.client_tracking { TrackedBy::Client } else { TrackedBy::Server },
        player_params: profile.params().map(|(key, value)| (key.into_owned(), value.into())).collect(),
        breaks,
        periods,
        warnings: problems,
    }
}

impl Visit {
    fn explain_break(&self, at: &Break, viewing: &Viewing, snapshot: &Snapshot) -> SessionBreak {
        let description = describe(&self.session.channel.name, self.stream.path(), at, snapshot);
        let (mut played, mut slate, mut decided_by) = (Vec::new(), false, None);
        let (status, asked, offered, skips) = match viewing.progress(at.id) {
            Some(Progress::Decided { decision, .. }) => {
                let (mut record, pod) = (decision.record(), &decision.pod);
                let resumed =
                    pod.resumes_at(at.start(), at.end, &snapshot.grid).filter(|_| at.mode == Mode::Replace);
                let mut left = resumed.map_or(Time::MAX, |resumed| resumed - at.start() - pod.delay);
                for (own, entry) in pod.ads.iter().zip(&record.ads) {
                    if left <= Time::ZERO {
                        record.skips.push(Skip::from(Reason::BreakShortened).of(&label(&entry.ad)));
                        continue;
                    }
                    let url = entry.ad.dash.as_ref().or(entry.ad.source.as_ref());
                    let duration = own.rendition.duration.min(left).as_secs_f64();
                    played.push(PlayedAd {
                        ad: label(&entry.ad),
                        title: entry.ad.title.clone(),
                        url: url.map(ToString::to_string),
                        duration,
                    });
                    left = left - own.rendition.duration;
                }
                slate = pod.slate.is_some() && left > Time::ZERO;
                decided_by = Some(match record.source {
                    Origin::None => DecidedBy::None,
                    Origin::AdServer => DecidedBy::AdServer,
                    Origin::Push => DecidedBy::Push,
                    Origin::Pod => DecidedBy::Pod,
                });
                (BreakStatus::Decided, record.asked, record.offered, record.skips)
            }
            Some(Progress::Asked(Some(packed))) => {
                let Pulled { url, answer, .. } = store::unpack(packed).unwrap_or_default();
                (
                    BreakStatus::Answered,
                    url,
                    answer.ads.iter().chain(&answer.spares).map(label).collect(),
                    answer.skips,
                )
            }
            Some(Progress::Asked(None)) => (BreakStatus::Asked, None, Vec::new(), Vec::new()),
            None if matches!(at.mode, Mode::Split | Mode::Remove) => {
                (BreakStatus::NotFilled, None, Vec::new(), Vec::new())
            }
            None if viewing.wants(at) => (BreakStatus::Waiting, None, Vec::new(), Vec::new()),
            None => (BreakStatus::NotFilled, None, Vec::new(), vec![Reason::BehindLiveEdge.into()]),
        };
        let skipped = skips.into_iter().map(Skipped::from).collect();
        SessionBreak { description, status, decided_by, asked, offered, played, slate, skipped }
    }
}
