//! Listing, scheduling and cancelling breaks.

use std::sync::Arc;

use axum::extract::State;
use axum::response::IntoResponse;
use hyper::header::{HeaderValue, LOCATION};
use hyper::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Number, Value, json};
use utoipa::{IntoParams, ToSchema};

use super::actions::note_action;
use super::errors::{
    AuthErrors, BadRequest, BodyErrors, Conflict, Full, NotFound, OriginErrors, StoreUnavailable,
};
use super::extract::{BreakPath, ChannelPath, Query};
use super::json::Json;
use super::locate::{Located, NOT_IN_STREAM, expiry, locate};
use super::start::{Start, Wanted, seconds};
use crate::channel::rules::check_alternate;
use crate::channel::{BreakDescription, BreakName, CATCH_UP, Channel, Entry, describe};
use crate::creative::conditioning::Conditioner;
use crate::format::conditions::Conditions;
use crate::format::time::Time;
use crate::server::admin::streams::{StreamNow, known_streams, open_stream, open_title, refreshed};
use crate::server::proxy::Proxy;
use crate::server::reply::{self, Problem, Response};
use crate::splice::breaks::{BreakId, Mode, Terms};

const LONGEST: Time = Time::from_secs(24 * 3600);
const BAD_DURATION: &str = "duration: expected seconds, more than 0 and at most 86400";
const NOT_PLACED: &str =
    "the break is recorded but not placed: another break is there, or the content cannot be cut there";
const NOT_HIDDEN: &str =
    "the content stays on view: the channel has no slate, and black needs ffmpeg and --data-dir";

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct StreamFilter {
    /// A path below the channel's origin, with any query that the origin needs. Without it, up to 200
    /// streams that have been asked for.
    stream: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct BreakList {
    breaks: Vec<BreakDescription>,
}

/// Past, current and coming breaks
#[utoipa::path(
    get,
    path = "/channels/{channel}/breaks",
    operation_id = "listBreaks",
    params(ChannelPath, StreamFilter),
    responses(
        (status = 200, description = "The breaks, by stream and time.", body = BreakList),
        AuthErrors, BadRequest, NotFound, OriginErrors,
    ),
)]
pub async fn list(
    State(proxy): State<Arc<Proxy>>,
    ChannelPath { channel }: ChannelPath,
    Query(filter): Query<StreamFilter>,
) -> Result<Json<BreakList>, Problem> {
    let streams = match filter.stream {
        Some(target) => vec![open_stream(&proxy, &channel, &target).await?],
        None => known_streams(&proxy, &channel).await,
    };
    let mut breaks = Vec::new();
    for stream in streams {
        breaks.extend(stream.snapshot.all_breaks().map(|ad_break| stream.describe(&channel, ad_break)));
    }
    Ok(Json(BreakList { breaks }))
}

/// One break
#[utoipa::path(
    get,
    path = "/channels/{channel}/breaks/{break}",
    operation_id = "getBreak",
    params(BreakPath),
    responses(
        (status = 200, description = "The break.", body = BreakDescription),
        AuthErrors, NotFound, OriginErrors, StoreUnavailable,
    ),
)]
pub async fn show(
    State(proxy): State<Arc<Proxy>>,
    BreakPath { channel, id }: BreakPath,
) -> Result<Json<BreakDescription>, Problem> {
    let Located { stream, snapshot, ad_break, .. } = locate(&proxy, &channel, &id).await?;
    let ad_break = ad_break.ok_or_else(|| Problem::not_found(NOT_IN_STREAM))?;
    Ok(Json(describe(&channel.name, &stream.identity, &ad_break, &snapshot)))
}

/// Cancel a break, or return from it early
#[utoipa::path(
    delete,
    path = "/channels/{channel}/breaks/{break}",
    operation_id = "cancelBreak",
    params(BreakPath),
    responses(
        (status = 204, description = "It does not begin, or ends at the first segment not yet published."),
        AuthErrors, NotFound, OriginErrors, StoreUnavailable,
    ),
)]
pub async fn cancel(
    State(proxy): State<Arc<Proxy>>,
    BreakPath { channel, id }: BreakPath,
) -> Result<Response, Problem> {
    let Located { name, stream, snapshot, ad_break } = locate(&proxy, &channel, &id).await?;
    let end = match ad_break {
        Some(ad_break) => ad_break.signal.end.max(ad_break.expected_end()),
        None => Time::from_millis(name.id.0),
    };
    let expires = expiry(&snapshot, end + snapshot.options.max_duration);
    channel.board.post((&stream.identity, &snapshot), name.id, Entry::Cancelled, expires).await?;
    note_action(&proxy, &channel.name, "cancel", json!({ "break": name.to_string() }));
    refreshed(&proxy, &stream).await;
    Ok(reply::whole(StatusCode::NO_CONTENT, "", ""))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewBreak {
    /// A path below the channel's origin, with any query that the origin needs.
    stream: String,
    // Any value is read, so that `Start::parse` can say what is expected.
    #[schema(schema_with = Start::schema)]
    start: Value,
    /// With none, a live break runs until it is deleted or reaches `breaks.max_duration`, and a live
    /// blackout until it is deleted or for a day. An on-demand break is then an insertion point.
    #[schema(value_type = Option<f64>, minimum = 0, maximum = 86400)]
    duration: Option<Number>,
    /// Hide the content with slate or black, and ask no ad server.
    #[serde(default)]
    #[schema(default = false)]
    blackout: bool,
    #[schema(schema_with = viewer_schema)]
    viewer: Option<Conditions>,
    /// What the blackout plays: a path below the channel's origin, or a URL. Default: slate or black.
    alternate: Option<String>,
    /// The blackout does not hold in start-over and catch-up.
    #[serde(default)]
    #[schema(default = false)]
    replay: bool,
}

fn viewer_schema() -> utoipa::openapi::ObjectBuilder {
    Conditions::api_schema("Who the blackout is for: conditions on facts, as in a rule. Default: everyone.")
}

impl NewBreak {
    /// `None` for a break, or a blackout that is the same for everyone.
    fn terms(&self, channel: &Channel) -> Result<Option<Arc<Terms>>, Problem> {
        let viewer = self.viewer.clone().unwrap_or_default();
        let terms = Terms { name: None, viewer, alternate: self.alternate.clone(), replay: self.replay };
        if terms == Terms::default() {
            return Ok(None);
        } else if !self.blackout {
            return Err(Problem::bad_request("viewer, alternate, replay: these need \"blackout\": true"));
        }
        for name in terms.viewer.0.keys() {
            let known = channel.settings.load().rules.viewer.check_fact(name);
            known.map_err(|cause| Problem::bad_request(format!("viewer: {cause}")))?;
        }
        let checked = terms.alternate.as_deref().map(check_alternate).transpose();
        checked.map_err(|cause| Problem::bad_request(format!("alternate: {cause}")))?;
        Ok(Some(Arc::new(terms)))
    }
}

/// A break, and blackouts for several audiences, can start together. So a blackout's id is the first
/// after its start that no other has.
fn name_of_blackout(
    channel: &Channel,
    mut name: BreakName,
    entry: &Entry,
    audience: &Conditions,
) -> BreakName {
    loop {
        name.id.0 += 1;
        match channel.board.in_place_of(&name, entry) {
            None => return name,
            Some(Entry::Blackout { terms, .. }) if terms.viewer == *audience => return name,
            Some(_) => {}
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum ScheduledBreak {
    Placed(Box<PlacedBreak>),
    Unplaced(UnplacedBreak),
}

#[derive(Serialize, ToSchema)]
struct PlacedBreak {
    #[serde(flatten)]
    description: BreakDescription,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    warning: Option<&'static str>,
}

// The schema is closed, so that a placed break with a warning does not match it too.
#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct UnplacedBreak {
    id: String,
    warning: &'static str,
}

/// Schedule a break that has no cue
///
/// The id follows from the stream and the start. A call with the same two changes that break. A call for `now`
/// while a break just like it is on air gives that one.
#[utoipa::path(
    post,
    path = "/channels/{channel}/breaks",
    operation_id = "scheduleBreak",
    params(ChannelPath),
    request_body(content = NewBreak, example = json!({ "stream": "index.mpd", "start": 24, "duration": 8 })),
    responses(
        (
            status = 201,
            description = "The break: a whole Break, or its id and a warning if it has no place.",
            body = ScheduledBreak,
        ),
        AuthErrors, BadRequest, BodyErrors, NotFound, Conflict, OriginErrors, StoreUnavailable, Full,
    ),
)]
pub async fn schedule(
    State(proxy): State<Arc<Proxy>>,
    ChannelPath { channel }: ChannelPath,
    Json(new): Json<NewBreak>,
) -> Result<impl IntoResponse, Problem> {
    let mut duration = parse_duration(new.duration.as_ref())?;
    let (asked, terms) = (Start::parse(&new.start)?, new.terms(&channel)?);
    let StreamNow { stream, snapshot } = open_title(&proxy, &channel, &new.stream).await?;
    let is_open = snapshot.window.is_some() && new.duration.is_none();
    if !is_open && duration == Time::ZERO && (snapshot.window.is_some() || new.blackout) {
        return Err(Problem::bad_request(BAD_DURATION));
    } else if is_open && new.blackout {
        // The cap on a break would put the programme back on view.
        duration = LONGEST;
    }
    let mut start = asked.on_timeline(&snapshot)?;
    channel.board.sync().await?;
    if asked == Start::Now {
        let wanted = Wanted { duration, is_blackout: new.blackout, terms: terms.as_deref() };
        start = wanted.on_air(&channel.board.schedule(&stream.identity), &snapshot).unwrap_or(start);
    }
    let end = start + if is_open && !new.blackout { snapshot.options.max_duration } else { duration };

    let mut name = stream.break_name(BreakId::at(start));
    let mut entry = Entry::Break { start, duration, blackout: new.blackout };
    if let Some(terms) = terms {
        entry = Entry::Blackout { start, duration, terms: terms.clone() };
        name = name_of_blackout(&channel, name, &entry, &terms.viewer);
    }
    if let Some(window) = snapshot.window {
        // A repeat of a call that succeeded succeeds again, however late.
        if end <= window.edge && !channel.board.knows(&name) {
            return Err(Problem::conflict("too late: all of that break has been published"));
        }
        if snapshot.options.mode == Mode::Remove {
            return Err(Problem::conflict("the channel's mode is remove, which leaves live streams uncut"));
        }
    }
    let expires = expiry(&snapshot, if new.blackout { end + CATCH_UP } else { end });
    channel.board.post((&stream.identity, &snapshot), name.id, entry, expires).await?;
    let details = json!({ "break": name.to_string(), "start": new.start, "duration": new.duration, "viewer": new.viewer });
    note_action(&proxy, &channel.name, if new.blackout { "blackout" } else { "schedule" }, details);

    let scheduled = if let Some(snapshot) = refreshed(&proxy, &stream).await
        && let Some(ad_break) = snapshot.find_any_break(name.id)
    {
        ScheduledBreak::Placed(Box::new(PlacedBreak {
            description: describe(&channel.name, &stream.identity, ad_break, &snapshot),
            warning: (new.blackout && !can_hide_content(&channel)).then_some(NOT_HIDDEN),
        }))
    } else {
        ScheduledBreak::Unplaced(UnplacedBreak { id: name.to_string(), warning: NOT_PLACED })
    };
    let mut headers = HeaderMap::new();
    if let Ok(location) = HeaderValue::try_from(format!("/api/v1/channels/{}/breaks/{name}", channel.name)) {
        headers.insert(LOCATION, location);
    }
    Ok((StatusCode::CREATED, headers, Json(scheduled)))
}

fn can_hide_content(channel: &Channel) -> bool {
    channel.settings.load().rules.ads.slate.is_some()
        || channel.services.creatives.conditioner.as_ref().is_some_and(Conditioner::can_transcode)
}

/// Zero if none is given.
fn parse_duration(number: Option<&Number>) -> Result<Time, Problem> {
    let Some(number) = number else { return Ok(Time::ZERO) };
    match seconds(number) {
        Some(duration) if duration <= LONGEST => Ok(duration),
        _ => Err(Problem::bad_request(BAD_DURATION)),
    }
}
