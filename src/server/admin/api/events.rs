//! Break notices as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use futures_util::stream;
use hyper::StatusCode;
use hyper::header::HeaderValue;
use serde::Deserialize;
use tokio::sync::mpsc::error::SendError;
use tokio::sync::{broadcast, mpsc};
use utoipa::IntoParams;

use super::errors::{AuthErrors, NotFound};
use super::extract::{Query, find_channel};
use crate::channel::{BreakDescription, Channel, Notice};
use crate::server::admin::streams::known_streams;
use crate::server::proxy::Proxy;
use crate::server::reply::{self, Problem};

/// A listener keeps the live streams refreshed, so that notices come with no viewer here.
const POLL: Duration = Duration::from_secs(1);
/// A comment is sent this often, so that nothing on the way closes a quiet connection.
const POLLS_PER_COMMENT: u64 = 10;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ChannelFilter {
    /// Only this channel's breaks.
    channel: Option<String>,
}

/// Break notices, as server-sent events
///
/// Live breaks that are coming or running are announced first, so a listener that reconnects misses none
/// of them.
#[utoipa::path(
    get,
    path = "/events",
    operation_id = "followBreaks",
    params(ChannelFilter),
    responses(
        (
            status = 200,
            description = "Events named `announced`, `changed` and `ended`, each with a Break as its data.",
            content_type = "text/event-stream",
            body = String,
        ),
        AuthErrors, NotFound,
    ),
)]
pub async fn follow(
    State(proxy): State<Arc<Proxy>>,
    Query(filter): Query<ChannelFilter>,
) -> Result<Response, Problem> {
    let only = filter.channel.map(|name| find_channel(&proxy, &name)).transpose()?;
    let (sender, mut receiver) = mpsc::channel(64);
    let notices = proxy.notices.subscribe();
    let listener = Listener { proxy, only, sender };
    tokio::spawn(async move { listener.proxy.closing.run_until_cancelled(listener.serve(notices)).await });

    let frames = stream::poll_fn(move |cx| receiver.poll_recv(cx).map(|text| text.map(Ok::<_, Infallible>)));
    let mut response =
        reply::whole(StatusCode::OK, "text/event-stream", "").map(|_| Body::from_stream(frames));
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

/// The listener has closed its connection.
type Gone = SendError<String>;

struct Listener {
    proxy: Arc<Proxy>,
    /// `None` listens to every channel.
    only: Option<Arc<Channel>>,
    /// Takes the text of the response.
    sender: mpsc::Sender<String>,
}

impl Listener {
    /// Ends when the listener goes, or falls so far behind that it must connect again to catch up.
    async fn serve(&self, notices: broadcast::Receiver<Notice>) -> Result<(), Gone> {
        self.sender.send("retry: 1000\n\n".into()).await?;
        let announced = self.announce_open_breaks().await?;
        tokio::select! {
            ended = self.keep_streams_fresh() => ended,
            ended = self.forward(notices, announced) => ended,
        }
    }

    /// Tells of what is coming or running, so that a listener that reconnects misses no break.
    async fn announce_open_breaks(&self) -> Result<Vec<BreakDescription>, Gone> {
        let mut announced = Vec::new();
        for channel in self.channels() {
            for stream in known_streams(&self.proxy, &channel).await {
                for ad_break in stream.snapshot.breaks.iter().filter(|ad_break| ad_break.end.is_none()) {
                    let description = stream.describe(&channel, ad_break);
                    self.send("announced", &description).await?;
                    announced.push(description);
                }
            }
        }
        Ok(announced)
    }

    async fn keep_streams_fresh(&self) -> Result<(), Gone> {
        let mut polls = 0;
        while !self.sender.is_closed() {
            tokio::time::sleep(POLL).await;
            for channel in self.channels() {
                known_streams(&self.proxy, &channel).await;
            }
            polls += 1;
            if polls % POLLS_PER_COMMENT == 0 {
                self.sender.send(":\n\n".into()).await?;
            }
        }
        Ok(())
    }

    async fn forward(
        &self,
        mut notices: broadcast::Receiver<Notice>,
        mut announced: Vec<BreakDescription>,
    ) -> Result<(), Gone> {
        while let Ok(Notice { event, data }) = notices.recv().await {
            // Only a break's next notice can repeat its announcement. A later one like it is news again.
            let is_repeat = announced.contains(&data);
            announced.retain(|earlier| earlier.channel != data.channel || earlier.id != data.id);
            let is_wanted = self.only.as_ref().is_none_or(|only| *only.name == data.channel);
            if is_wanted && !is_repeat {
                self.send(event, &data).await?;
            }
        }
        Ok(())
    }

    fn channels(&self) -> Vec<Arc<Channel>> {
        match &self.only {
            Some(channel) => vec![channel.clone()],
            None => self.proxy.channels.load().values().cloned().collect(),
        }
    }

    async fn send(&self, event: &str, data: &BreakDescription) -> Result<(), Gone> {
        self.sender.send(format!("event: {event}\ndata: {}\n", reply::json_line(data))).await
    }
}
