//! Decisions pushed for everyone, an audience or one session.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use hyper::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::breaks::{Located, expiry, locate};
use crate::ads::{Ad, Answer, Context, Reply};
use crate::channel::rules::HttpUrl;
use crate::channel::{Channel, Entry, Push, Settings};
use crate::format::mpd::Shape;
use crate::format::vast::{AdData, Document};
use crate::platform::{clock, fetch};
use crate::server::proxy::Proxy;
use crate::server::reply::Problem;
use crate::server::request::scalar;
use crate::session;

const MAX_ADS: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Pushed {
    ads: Option<Vec<PushedAd>>,
    vast: Option<String>,
    #[serde(rename = "match")]
    audience: Option<BTreeMap<String, Value>>,
    session: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PushedAd {
    url: HttpUrl,
    id: Option<String>,
}

/// A URL is taken for an MPD unless it names a media file.
pub(super) fn ad_at(url: HttpUrl, id: Option<String>) -> Ad {
    let path = url.0.path().to_ascii_lowercase();
    let is_file = [".mp4", ".m4v", ".m4a", ".mov", ".mkv", ".webm", ".ts", ".mxf", ".mp3", ".wav"]
        .iter()
        .any(|ending| path.ends_with(ending));
    let (dash, source) = if is_file { (None, Some(url.0)) } else { (Some(url.0), None) };
    Ad { id: id.map(|id| id.chars().take(256).collect()), dash, source, ..Ad::default() }
}

pub(super) async fn push(
    proxy: &Proxy,
    channel: &Arc<Channel>,
    id: &str,
    pushed: Pushed,
) -> Result<Value, Problem> {
    let audience = pushed.check()?;
    let Located { name, snapshot, at, .. } = locate(proxy, channel, id).await?;
    let too_late = |cause: &str| Problem::new(StatusCode::CONFLICT, format!("too late: {cause}"));
    let at = at.ok_or_else(|| too_late("the break was cancelled, or has no place in the stream"))?;
    let live = snapshot.window.is_some();
    let settings = channel.settings.load_full();
    if live
        && at.end.is_some()
        && settings.rules.breaks.behind_live_edge == crate::channel::rules::BehindLiveEdge::Content
    {
        return Err(too_late("the break has ended"));
    }
    let deadline = Instant::now() + settings.rules.ads.timeout.std();
    let answer = match pushed.vast {
        Some(document) => resolve(channel, &settings, document, deadline).await?,
        None => Answer {
            ads: pushed.ads.into_iter().flatten().map(|ad| ad_at(ad.url, ad.id)).collect(),
            ..Answer::default()
        },
    };
    let push = Arc::new(Push { audience, for_session: pushed.session.is_some(), answer, at: clock::now() });
    match &pushed.session {
        Some(session) if proxy.sessions.push(channel, session, &name, &push).await? => {
            return Err(too_late("the break has been published to that session"));
        }
        Some(_) => {}
        None => {
            channel.board.post(&name, Entry::Push(push.clone()), expiry(&snapshot, at.expected_end())).await?
        }
    }

    let period = snapshot.mpd.periods.get(snapshot.mpd.period_at(at.start()));
    let shape = Arc::new(period.map(|period| Shape::of(period, live)).unwrap_or_default());
    let order = channel.order(&settings, Instant::now() + settings.rules.ads.timeout.std());
    let loading =
        push.answer.ads.iter().take(MAX_ADS).map(|ad| channel.services.creatives.of_ad(ad, &shape, order));
    let loaded = join_all(loading.collect::<Vec<_>>()).await;
    let ads = push.answer.ads.iter().zip(loaded).map(|(ad, creative)| {
        let url = ad.dash.as_ref().or(ad.source.as_ref()).map(fetch::redact);
        match creative.and_then(|creative| creative.rendition(&shape, None)) {
            Ok(rendition) => json!({ "id": ad.id, "url": url, "ready": true, "duration": rendition.duration.as_secs_f64() }),
            Err(skip) => json!({ "id": ad.id, "url": url, "ready": false, "reason": skip.reason, "detail": skip.detail }),
        }
    });
    let late = live && at.opening.is_some() && pushed.session.is_none();
    Ok(json!({
        "id": name.to_string(),
        "late": late,
        "detail": late.then_some("too late for sessions that have been given the break; it holds for those that have not"),
        "ads": ads.collect::<Value>(),
        "skipped": push.answer.skips,
    }))
}

impl Pushed {
    /// Returns the audience.
    fn check(&self) -> Result<BTreeMap<String, String>, Problem> {
        let refuse = |detail: &str| Err(Problem::bad_request(detail));
        if self.ads.is_some() == self.vast.is_some() {
            return refuse("ads, vast: give one of the two");
        } else if self.ads.as_ref().is_some_and(|ads| ads.len() > MAX_ADS) {
            return refuse("ads: a decision has at most 64");
        } else if self.session.is_some() && self.audience.is_some() {
            return refuse("match, session: give at most one of the two");
        } else if self.session.as_ref().is_some_and(|id| !session::is_valid_id(id)) {
            return refuse("session: expected 1 to 64 letters, digits or the characters - . _ ~");
        }
        match self.vast.as_ref().map(|document| Document::parse(document.as_bytes())) {
            Some(Err(error)) => return refuse(&format!("vast: {error}")),
            Some(Ok(Document::Vmap(_))) => {
                return refuse("vast: it is a VMAP, and a decision is for one break");
            }
            _ => {}
        }
        let pair = |(key, value): (&String, &Value)| match scalar(value) {
            Some(value) => Ok((key.clone(), value)),
            None => {
                Err(Problem::bad_request(format!("match.{key}: expected a string, a number or a boolean")))
            }
        };
        self.audience.iter().flatten().map(pair).collect()
    }
}

/// Wrappers are followed now, once for all the viewers of the push.
async fn resolve(
    channel: &Channel,
    settings: &Settings,
    document: String,
    deadline: Instant,
) -> Result<Answer, Problem> {
    let context = Context { channel: channel.name.to_string(), ..Context::default() };
    match channel
        .services
        .resolver
        .resolve(&AdData::Document(document).into(), &context, &settings.guard, deadline)
        .await
    {
        Reply::Ads(answer) => Ok(answer),
        Reply::Schedule(_) => {
            Err(Problem::bad_request("vast: it is a VMAP, and a decision is for one break"))
        }
    }
}
