//! Break notices as server-sent events.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::HeaderValue;
use serde_json::Value;
use tokio::sync::mpsc;

use super::breaks::snapshots;
use crate::channel::{Channel, describe};
use crate::server::proxy::Proxy;
use crate::server::reply::{self, Response};

/// A listener keeps the live streams refreshed, so that notices come with no viewer here.
const POLL: Duration = Duration::from_secs(1);

pub(super) fn subscribe(proxy: &Arc<Proxy>, only: Option<Arc<Channel>>) -> Response {
    let (sender, mut receiver) = mpsc::channel::<String>(64);
    let proxy = proxy.clone();
    let notices = proxy.notices.subscribe();
    tokio::spawn(
        async move { proxy.closing.run_until_cancelled(relay(&proxy, only, notices, sender)).await },
    );
    let frames = stream::poll_fn(move |cx| {
        receiver.poll_recv(cx).map(|text| text.map(|text| Ok(Frame::data(Bytes::from(text)))))
    });
    let mut response = reply::whole(StatusCode::OK, "text/event-stream", "")
        .map(|_| Either::Right(StreamBody::new(frames).boxed_unsync()));
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    response
}

/// Ends when the listener goes, or falls so far behind that it must connect again to catch up.
async fn relay(
    proxy: &Proxy,
    only: Option<Arc<Channel>>,
    mut notices: tokio::sync::broadcast::Receiver<crate::channel::Notice>,
    sender: mpsc::Sender<String>,
) -> Option<()> {
    let event = |name: &str, data: &Value| format!("event: {name}\ndata: {data}\n\n");
    let channels = || -> Vec<Arc<Channel>> {
        only.clone().map_or_else(|| proxy.channels.load().values().cloned().collect(), |only| vec![only])
    };
    sender.send("retry: 1000\n\n".into()).await.ok()?;
    // What is coming or running is told first, so a listener that reconnects misses no break.
    let mut told = Vec::new();
    for channel in channels() {
        for (stream, snapshot) in snapshots(proxy, &channel).await {
            for at in snapshot.breaks.iter().filter(|at| at.end.is_none()) {
                let data = describe(&channel.name, stream.path(), at, &snapshot);
                sender.send(event("announced", &data)).await.ok()?;
                told.push(data);
            }
        }
    }
    let keep_fresh = async {
        for tick in 1_u64.. {
            tokio::time::sleep(POLL).await;
            for channel in channels() {
                snapshots(proxy, &channel).await;
            }
            if sender.is_closed() || (tick % 10 == 0 && sender.send(":\n\n".into()).await.is_err()) {
                break;
            }
        }
    };
    let forward = async {
        while let Ok(notice) = notices.recv().await {
            // Only a break's next notice can repeat what was told. A later one like it is news again.
            let same_break =
                |data: &mut Value| ["channel", "id"].iter().all(|key| data[key] == notice.data[key]);
            let repeats = told.extract_if(.., same_break).any(|data| data == *notice.data);
            let wanted = !repeats && only.as_ref().is_none_or(|only| notice.data["channel"] == *only.name);
            if wanted && sender.send(event(notice.event, &notice.data)).await.is_err() {
                break;
            }
        }
    };
    tokio::select! { () = keep_fresh => None, () = forward => None }
}
