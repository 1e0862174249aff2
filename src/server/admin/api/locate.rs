//! Finding the break that a call names.

use std::sync::Arc;

use jiff::Timestamp;

use crate::channel::{BreakName, Channel};
use crate::format::time::Time;
use crate::platform::clock;
use crate::server::admin::streams::{current, refreshed, working_stream};
use crate::server::proxy::Proxy;
use crate::server::reply::Problem;
use crate::splice::Snapshot;
use crate::splice::breaks::Break;
use crate::stream::Stream;

/// Why [`Located::ad_break`] is `None`, for a caller who needs the break.
pub const NOT_IN_STREAM: &str = "the break was cancelled, or has no place in the stream";
const ON_DEMAND_KEPT_FOR: Time = Time::from_secs(365 * 24 * 3600);
const LIVE_MARGIN: Time = Time::from_secs(3600);

pub struct Located {
    pub name: BreakName,
    pub stream: Arc<Stream>,
    pub snapshot: Arc<Snapshot>,
    /// `None` if it was cancelled, or was scheduled and has no place.
    pub ad_break: Option<Break>,
}

pub async fn locate(proxy: &Proxy, channel: &Arc<Channel>, id: &str) -> Result<Located, Problem> {
    let unknown = || Problem::not_found(format!("the channel has no break {id:?}"));
    let name = BreakName::parse(id).ok_or_else(unknown)?;
    channel.board.sync().await?;
    let mut stream = proxy.streams.of_title(channel, &name.title).await.ok_or_else(unknown)?;
    // The call may have used the id that an earlier release gave the break.
    let is_known = channel.board.knows(&name);
    let name = stream.break_name(name.id);
    let mut snapshot = match current(proxy, &stream).await {
        Ok(snapshot) => snapshot,
        // The title is listed with its first viewer's query, whose token may have run out.
        Err(problem) => {
            stream = working_stream(proxy, channel, &stream.title).ok_or(problem)?;
            current(proxy, &stream).await?
        }
    };
    // Another replica may have announced it a moment ago.
    if snapshot.find_any_break(name.id).is_none()
        && channel.services.store.is_shared()
        && let Some(newer) = refreshed(proxy, &stream).await
    {
        snapshot = newer;
    }
    let ad_break = snapshot.find_any_break(name.id).cloned();
    if ad_break.is_none() && !is_known && !channel.board.knows(&name) {
        return Err(unknown());
    }
    Ok(Located { name, stream, snapshot, ad_break })
}

/// When nothing more can depend on a break that ends at `end`.
pub fn expiry(snapshot: &Snapshot, end: Time) -> Timestamp {
    let Some(window) = snapshot.window else {
        return ON_DEMAND_KEPT_FOR.after(clock::now());
    };
    let until_end = (end - window.edge).max(Time::ZERO);
    let depth = (window.edge - window.start).max(snapshot.mpd.time_shift_buffer_depth.unwrap_or_default());
    (until_end + depth + snapshot.options.memory + LIVE_MARGIN).after(clock::now())
}
