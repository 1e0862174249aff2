//! Decisions pushed for everyone, an audience or one session.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::Instant;
use utoipa::ToSchema;
use utoipa::openapi::schema::ObjectBuilder;

use super::actions::note_action;
use super::errors::{
    AuthErrors, BadRequest, BodyErrors, Conflict, Full, NotFound, OriginErrors, StoreUnavailable,
};
use super::extract::BreakPath;
use super::json::Json;
use super::locate::{Located, NOT_IN_STREAM, expiry, locate};
use crate::ads::{Ad, Answer, Context, Reply};
use crate::channel::rules::{BehindLiveEdge, HttpUrl};
use crate::channel::{Channel, Entry, Push, Settings};
use crate::format::conditions::{Conditions, Matcher};
use crate::format::mpd::TrackLayout;
use crate::format::reason::{ReasonName, Skip};
use crate::format::time::Time;
use crate::format::vast::{AdData, Document};
use crate::platform::{clock, fetch};
use crate::server::proxy::Proxy;
use crate::server::reply::Problem;
use crate::server::request::scalar;
use crate::session::{self, Skipped};

const MAX_ADS: usize = 64;
const MAX_AD_ID_CHARS: usize = 256;
const MEDIA_FILE_ENDINGS: [&str; 11] =
    [".m3u8", ".mp4", ".m4v", ".m4a", ".mov", ".mkv", ".webm", ".ts", ".mxf", ".mp3", ".wav"];
const IS_VMAP: &str = "vast: it is a VMAP, and a decision is for one break";
const LATE: &str = "too late for sessions that have been given the break; it holds for those that have not";

/// Has `ads` or `vast`, and at most one of `match` and `session`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Decision)]
pub struct PushedDecision {
    /// In playing order. None means no ads.
    #[schema(inline, max_items = 64)]
    ads: Option<Vec<PushedAd>>,
    /// A VAST document. Its wrappers are followed once, now.
    vast: Option<String>,
    #[serde(rename = "match")]
    #[schema(schema_with = audience_schema)]
    audience: Option<BTreeMap<String, Value>>,
    /// It need not have started.
    #[schema(pattern = "^[A-Za-z0-9._~-]{1,64}$")]
    session: Option<String>,
}

fn audience_schema() -> ObjectBuilder {
    Conditions::api_schema("The facts or player parameters that a session must all have, as in a rule.")
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct PushedAd {
    /// An MPD, or a media file to condition.
    #[schema(value_type = String, format = "uri")]
    url: HttpUrl,
    /// Its name in reports.
    id: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Receipt {
    /// The break's.
    id: String,
    /// The live break has begun. Sessions that have been given it keep what they have.
    late: bool,
    #[schema(required)]
    detail: Option<&'static str>,
    #[schema(inline)]
    ads: Vec<AdReceipt>,
    /// Ads of the VAST that did not resolve.
    skipped: Vec<Skipped>,
}

#[derive(Serialize, ToSchema)]
struct AdReceipt {
    #[schema(required)]
    id: Option<String>,
    /// Without its query.
    #[schema(required)]
    url: Option<String>,
    ready: bool,
    #[serde(flatten)]
    #[schema(inline)]
    outcome: LoadOutcome,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum LoadOutcome {
    Ready { duration: f64 },
    Failed { reason: ReasonName, detail: String },
}

/// Choose a break's ads for everyone, an audience or one session
///
/// The narrowest push wins, and the later of two as narrow. Any push beats the ad server's answer until
/// the break is first published to a session.
#[utoipa::path(
    put,
    path = "/channels/{channel}/breaks/{break}/decision",
    operation_id = "pushDecision",
    params(BreakPath),
    request_body(content = PushedDecision, example = json!({ "ads": [] })),
    responses(
        (status = 200, description = "The decision is recorded.", body = Receipt),
        AuthErrors, BadRequest, BodyErrors, NotFound, Conflict, OriginErrors, StoreUnavailable, Full,
    ),
)]
pub async fn push(
    State(proxy): State<Arc<Proxy>>,
    BreakPath { channel, id }: BreakPath,
    Json(pushed): Json<PushedDecision>,
) -> Result<Json<Receipt>, Problem> {
    pushed.check().map_err(Problem::bad_request)?;
    let (audience, lists) = pushed.audience()?;
    let Located { name, stream, snapshot, ad_break } = locate(&proxy, &channel, &id).await?;
    let too_late = |cause: &str| Problem::conflict(format!("too late: {cause}"));
    let ad_break = ad_break.ok_or_else(|| too_late(NOT_IN_STREAM))?;
    if ad_break.is_blackout() {
        return Err(Problem::conflict("a blackout takes no ads"));
    }
    let live = snapshot.window.is_some();
    let settings = channel.settings.load_full();
    if live && ad_break.end.is_some() && settings.rules.breaks.behind_live_edge == BehindLiveEdge::Content {
        return Err(too_late("the break has ended"));
    }

    let answer = match pushed.vast {
        Some(document) => resolve(&channel, &settings, document).await?,
        None => Answer {
            ads: pushed.ads.into_iter().flatten().map(PushedAd::into_ad).collect(),
            ..Answer::default()
        },
    };
    let push =
        Arc::new(Push { audience, lists, for_session: pushed.session.is_some(), answer, at: clock::now() });
    if let Some(session) = &pushed.session {
        let already_published = proxy.sessions.push(&channel, session, &name, &push).await?;
        if already_published {
            return Err(too_late("the break has been published to that session"));
        }
    } else {
        let expires = expiry(&snapshot, ad_break.expected_end());
        channel
            .board
            .post((&stream.identity, &snapshot), name.id, Entry::Push(push.clone()), expires)
            .await?;
    }
    // A session's own push may come for every viewer, and is in that session's decision.
    if pushed.session.is_none() {
        note_action(&proxy, &channel.name, "push", json!({ "break": name.to_string() }));
    }

    let period = snapshot.mpd.periods.get(snapshot.mpd.period_at(ad_break.start()));
    let layout = Arc::new(period.map(|period| TrackLayout::of(period, live)).unwrap_or_default());
    let late = live && ad_break.opening.is_some() && pushed.session.is_none();
    Ok(Json(Receipt {
        id: name.to_string(),
        late,
        detail: late.then_some(LATE),
        ads: load(&channel, &settings, &push.answer.ads, &layout).await,
        skipped: push.answer.skips.iter().cloned().map(Skipped::from).collect(),
    }))
}

impl PushedDecision {
    fn check(&self) -> Result<(), String> {
        if self.ads.is_some() == self.vast.is_some() {
            return Err("ads, vast: give one of the two".into());
        }
        if self.ads.as_ref().is_some_and(|ads| ads.len() > MAX_ADS) {
            return Err(format!("ads: a decision has at most {MAX_ADS}"));
        }
        if self.session.is_some() && self.audience.is_some() {
            return Err("match, session: give at most one of the two".into());
        }
        if self.session.as_ref().is_some_and(|id| !session::is_valid_id(id)) {
            return Err("session: expected 1 to 64 letters, digits or the characters - . _ ~".into());
        }
        let Some(vast) = &self.vast else { return Ok(()) };
        match Document::parse(vast.as_bytes()) {
            Ok(Document::Vmap(_)) => Err(IS_VMAP.into()),
            Ok(_) => Ok(()),
            Err(error) => Err(format!("vast: {error}")),
        }
    }

    /// The values of `match` as text, and those of them that are a list or a `not`.
    fn audience(&self) -> Result<(BTreeMap<String, String>, Conditions), Problem> {
        let (mut audience, mut lists) = (BTreeMap::new(), Conditions::default());
        for (key, value) in self.audience.iter().flatten() {
            let matcher = Matcher::try_from(value.clone())
                .map_err(|cause| Problem::bad_request(format!("match.{key}: {cause}")))?;
            if matcher.matches_nothing() {
                return Err(Problem::bad_request(format!("match.{key}: an empty list matches nobody")));
            }
            audience.insert(key.clone(), scalar(value).unwrap_or_else(|| value.to_string()));
            if scalar(value).is_none() {
                lists.0.insert(key.clone(), matcher);
            }
        }
        Ok((audience, lists))
    }
}

impl PushedAd {
    /// A URL is taken for an MPD unless it names a media file.
    fn into_ad(self) -> Ad {
        let HttpUrl(url) = self.url;
        let id = self.id.map(|id| id.chars().take(MAX_AD_ID_CHARS).collect());
        let path = url.path().to_ascii_lowercase();
        if MEDIA_FILE_ENDINGS.iter().any(|ending| path.ends_with(ending)) {
            Ad { id, source: Some(url), ..Ad::default() }
        } else {
            Ad { id, dash: Some(url), ..Ad::default() }
        }
    }
}

/// Wrappers are followed now, once for all the viewers of the push.
async fn resolve(channel: &Channel, settings: &Settings, document: String) -> Result<Answer, Problem> {
    let deadline = Instant::now() + settings.rules.ads.timeout.std();
    let context = Context { channel: channel.name.to_string(), ..Context::default() };
    let source = AdData::Document(document).into();
    match channel.services.resolver.resolve(&source, &context, &settings.guard, deadline).await {
        Reply::Ads(answer) => Ok(answer),
        Reply::Schedule(_) => Err(Problem::bad_request(IS_VMAP)),
    }
}

/// Loads the ads ahead of their break, and says which of them can play in content of this layout.
async fn load(
    channel: &Channel,
    settings: &Settings,
    ads: &[Ad],
    layout: &Arc<TrackLayout>,
) -> Vec<AdReceipt> {
    let options = channel.load_options(settings, Instant::now() + settings.rules.ads.timeout.std());
    let mut receipts = Vec::new();
    for ad in ads.iter().take(MAX_ADS) {
        receipts.push(async move {
            let creative = channel.services.creatives.of_ad(ad, layout, options).await;
            let fitted = creative.and_then(|creative| creative.fitted_to(layout, None));
            AdReceipt::new(ad, fitted.map(|fitted| fitted.duration))
        });
    }
    join_all(receipts).await
}

impl AdReceipt {
    fn new(ad: &Ad, duration: Result<Time, Skip>) -> Self {
        Self {
            id: ad.id.clone(),
            url: ad.dash.as_ref().or(ad.source.as_ref()).map(fetch::redact),
            ready: duration.is_ok(),
            outcome: match duration {
                Ok(duration) => LoadOutcome::Ready { duration: duration.as_secs_f64() },
                Err(skip) => LoadOutcome::Failed { reason: ReasonName(skip.reason), detail: skip.detail },
            },
        }
    }
}
