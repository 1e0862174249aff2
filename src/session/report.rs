//! "Why did this viewer get no ad?": each break of a session, and what became of each ad.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::decision::{Pulled, label};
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
pub async fn explain(session: &Arc<Session>, streams: &Streams) -> Value {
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
                    Body::Content { .. } => "content",
                    Body::Ad { ad: Some(_), .. } => "ad",
                    Body::Ad { .. } => "slate",
                };
                let duration = slot.end.map(|end| (end - slot.start).as_secs_f64());
                json!({ "id": slot.id(snapshot), "stream": visit.stream.path(), "kind": kind, "start": slot.start.as_secs_f64(), "duration": duration })
            }));
        });
    }
    let profile = &session.profile;
    json!({
        "id": session.id.as_str(),
        "channel": &*session.channel.name,
        "started": profile.started,
        "tracking": if profile.client_tracking { "client" } else { "server" },
        "player_params": profile.params().map(|(key, value)| (key.into_owned(), Value::from(value))).collect::<serde_json::Map<_, _>>(),
        "breaks": breaks,
        "periods": periods,
        "warnings": problems,
    })
}

impl Visit {
    fn explain_break(&self, at: &Break, viewing: &Viewing, snapshot: &Snapshot) -> Value {
        let mut value = describe(&self.session.channel.name, self.stream.path(), at, snapshot);
        let (mut played, mut slate, mut source) = (Vec::new(), false, Value::Null);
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
                    played.push(json!({ "ad": label(&entry.ad), "title": entry.ad.title, "url": url, "duration": duration }));
                    left = left - own.rendition.duration;
                }
                (slate, source) = (pod.slate.is_some() && left > Time::ZERO, json!(record.source));
                ("decided", record.asked, record.offered, record.skips)
            }
            Some(Progress::Asked(Some(packed))) => {
                let Pulled { url, answer, .. } = store::unpack(packed).unwrap_or_default();
                ("answered", url, answer.ads.iter().chain(&answer.spares).map(label).collect(), answer.skips)
            }
            Some(Progress::Asked(None)) => ("asked", None, Vec::new(), Vec::new()),
            None if matches!(at.mode, Mode::Split | Mode::Remove) => {
                ("not_filled", None, Vec::new(), Vec::new())
            }
            None if viewing.wants(at) => ("waiting", None, Vec::new(), Vec::new()),
            None => ("not_filled", None, Vec::new(), vec![Reason::BehindLiveEdge.into()]),
        };
        value["status"] = status.into();
        value["decided_by"] = source;
        value["asked"] = asked.into();
        value["offered"] = offered.into();
        value["played"] = played.into();
        value["slate"] = slate.into();
        value["skipped"] = json!(skips);
        value
    }
}
