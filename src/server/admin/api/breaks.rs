//! Listing, scheduling and cancelling breaks.

use std::sync::Arc;

use futures_util::future::join_all;
use hyper::StatusCode;
use hyper::header::{HeaderValue, LOCATION};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Number, Value, json};

use crate::channel::{BreakName, Channel, Entry, describe};
use crate::creative::conditioning::Conditioner;
use crate::format::time::{Time, parse_date_time};
use crate::platform::clock;
use crate::server::admin::streams::{MAX_LISTED, current, open_stream};
use crate::server::proxy::Proxy;
use crate::server::reply::{self, Problem, Response};
use crate::splice::Snapshot;
use crate::splice::breaks::{Break, BreakId, Mode};
use crate::stream::Stream;

const LONGEST: Time = Time::from_secs(24 * 3600);
const ON_DEMAND_KEPT_FOR: Time = Time::from_secs(365 * 24 * 3600);

pub(super) async fn list(
    proxy: &Proxy,
    channel: &Arc<Channel>,
    stream: Option<String>,
) -> Result<Value, Problem> {
    let found = match stream {
        Some(target) => vec![open_stream(proxy, channel, &target).await?],
        None => snapshots(proxy, channel).await,
    };
    let breaks = found.iter().flat_map(|(stream, snapshot)| {
        snapshot.breaks.iter().map(|at| describe(&channel.name, stream.path(), at, snapshot))
    });
    Ok(json!({ "breaks": breaks.collect::<Value>() }))
}

/// The channel's known streams. Live ones are refreshed first, if they are due.
pub(super) async fn snapshots(proxy: &Proxy, channel: &Arc<Channel>) -> Vec<(Arc<Stream>, Arc<Snapshot>)> {
    let mut streams = proxy.streams.known(channel).await;
    streams.sort_by_cached_key(|stream| !stream.health().is_live());
    streams.truncate(MAX_LISTED);
    let due =
        streams.iter().filter(|stream| stream.health().view.is_none_or(|view| view.on_demand.is_none()));
    join_all(due.map(|stream| current(proxy, stream)).collect::<Vec<_>>()).await;
    streams
        .into_iter()
        .filter_map(|stream| Some((stream.clone(), stream.health().view?.current()?.clone())))
        .collect()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Scheduled {
    stream: String,
    start: Value,
    duration: Option<Number>,
    #[serde(default)]
    blackout: bool,
}

fn seconds(number: &Number) -> Option<Time> {
    Time::parse_seconds(&format!("{:.6}", number.as_f64()?)).ok()
}

pub(super) async fn schedule(
    proxy: &Proxy,
    channel: &Arc<Channel>,
    asked: Scheduled,
) -> Result<Response, Problem> {
    let bad_duration = || Problem::bad_request("duration: expected seconds, more than 0 and at most 86400");
    let duration = asked
        .duration
        .as_ref()
        .map(|number| seconds(number).filter(|&time| time <= LONGEST).ok_or_else(bad_duration))
        .transpose()?;
    let instant = asked
        .start
        .as_str()
        .map(parse_date_time)
        .transpose()
        .map_err(|error| Problem::bad_request(format!("start: {error}")))?;
    let offset = asked.start.as_number().and_then(seconds);
    if instant.is_none() && offset.is_none() {
        return Err(Problem::bad_request(
            "start: expected an RFC 3339 time for a live stream, or seconds for an on-demand one",
        ));
    }
    let (stream, snapshot) = open_stream(proxy, channel, &asked.stream).await?;
    let duration = duration.unwrap_or_default();
    if duration == Time::ZERO && (snapshot.window.is_some() || asked.blackout) {
        return Err(bad_duration());
    }
    let start = match snapshot.window {
        Some(_) => instant
            .zip(snapshot.mpd.availability_start_time)
            .map(|(instant, anchor)| Time::between(anchor, instant)),
        None => offset.filter(|&start| start <= snapshot.grid.edge()),
    };
    let expected = if snapshot.window.is_some() {
        "an RFC 3339 time, since the stream is live"
    } else {
        "seconds within the title, since it is on demand"
    };
    let start = start.ok_or_else(|| Problem::bad_request(format!("start: expected {expected}")))?;

    let name = stream.break_name(BreakId::at(start));
    channel.board.sync().await?;
    let conflict = |detail: &str| Err(Problem::new(StatusCode::CONFLICT, detail));
    // A repeat of a call that succeeded succeeds again, however late.
    if snapshot.window.is_some_and(|window| start + duration <= window.edge) && !channel.board.knows(&name) {
        return conflict("too late: all of that break has been published");
    } else if snapshot.window.is_some() && snapshot.options.mode == Mode::Remove {
        return conflict("the channel's mode is remove, which leaves live streams uncut");
    }
    let entry = Entry::Break { start, duration, blackout: asked.blackout };
    channel.board.post(&name, entry, expiry(&snapshot, start + duration)).await?;
    let view = proxy.streams.view_after_post(&stream).await.ok();
    let placed = view
        .as_ref()
        .and_then(|view| view.current())
        .and_then(|now| Some(describe(&channel.name, stream.path(), now.find_break(name.id)?, now)));
    let warning =
        "the break is recorded but not placed: another break is there, or the content cannot be cut there";
    let body = match placed {
        Some(mut placed) if asked.blackout && !can_hide(channel) => {
            placed["warning"] =
                "the content stays on view: the channel has no slate, and black needs ffmpeg and --data-dir"
                    .into();
            placed
        }
        placed => placed.unwrap_or_else(|| json!({ "id": name.to_string(), "warning": warning })),
    };
    let mut response = reply::json(StatusCode::CREATED, &body);
    response.headers_mut().extend(
        HeaderValue::try_from(format!("/api/v1/channels/{}/breaks/{name}", channel.name))
            .map(|url| (LOCATION, url)),
    );
    Ok(response)
}

fn can_hide(channel: &Channel) -> bool {
    channel.settings.load().rules.ads.slate.is_some()
        || channel.services.creatives.conditioner.as_ref().is_some_and(Conditioner::can_transcode)
}

pub(super) async fn show(proxy: &Proxy, channel: &Arc<Channel>, id: &str) -> Result<Value, Problem> {
    let Located { stream, snapshot, at, .. } = locate(proxy, channel, id).await?;
    let at =
        at.ok_or_else(|| Problem::not_found("the break was cancelled, or has no place in the stream"))?;
    Ok(describe(&channel.name, stream.path(), &at, &snapshot))
}

pub(super) async fn cancel(proxy: &Proxy, channel: &Arc<Channel>, id: &str) -> Result<Response, Problem> {
    let Located { name, stream, snapshot, at } = locate(proxy, channel, id).await?;
    let end = at.map_or(Time::from_millis(name.id.0), |at| at.signal.end.max(at.expected_end()));
    channel
        .board
        .post(&name, Entry::Cancelled, expiry(&snapshot, end + snapshot.options.max_duration))
        .await?;
    let _ = proxy.streams.view_after_post(&stream).await;
    Ok(reply::whole(StatusCode::NO_CONTENT, "", ""))
}

pub(super) struct Located {
    pub name: BreakName,
    pub stream: Arc<Stream>,
    pub snapshot: Arc<Snapshot>,
    /// `None` if it was cancelled, or was scheduled and has no place.
    pub at: Option<Break>,
}

pub(super) async fn locate(proxy: &Proxy, channel: &Arc<Channel>, id: &str) -> Result<Located, Problem> {
    let unknown = || Problem::not_found(format!("the channel has no break {id:?}"));
    let name = BreakName::parse(id).ok_or_else(unknown)?;
    channel.board.sync().await?;
    let stream = proxy.streams.of_title(channel, &name.title).await.ok_or_else(unknown)?;
    let mut snapshot = current(proxy, &stream).await?;
    // Another replica may have announced it a moment ago.
    if snapshot.find_break(name.id).is_none() && channel.services.store.is_shared() {
        snapshot = proxy
            .streams
            .view_after_post(&stream)
            .await
            .ok()
            .and_then(|view| view.current().cloned())
            .unwrap_or(snapshot);
    }
    let at = snapshot.find_break(name.id).cloned();
    if at.is_none() && !channel.board.knows(&name) {
        return Err(unknown());
    }
    Ok(Located { name, stream, snapshot, at })
}

/// When nothing more can depend on a break that ends at `end`.
pub(super) fn expiry(snapshot: &Snapshot, end: Time) -> Timestamp {
    let kept = snapshot.window.map_or(ON_DEMAND_KEPT_FOR, |window| {
        let depth =
            (window.edge - window.start).max(snapshot.mpd.time_shift_buffer_depth.unwrap_or_default());
        (end - window.edge).max(Time::ZERO) + depth + snapshot.options.memory + Time::from_secs(3600)
    });
    kept.after(clock::now())
}
