//! The world around the proxy in `dashsplice demo`: an origin, an ad server and a player page, on one port.

mod ad_server;
mod clips;
mod cues;
mod manifest;
mod site;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;

use crate::platform::clock;
pub use site::Site;

/// The names and rules of the demo's channels, given the URL of the [`Site`].
pub fn channels(site: &str) -> [(&'static str, String); 2] {
    let rules = |name: &str, pod_size: usize, breaks: &str| {
        format!(
            r#"[origin]
url = "{site}/{name}/"

[ads]
vast = "{site}/vast?ads={pod_size}&session=[session.id]&viewer=[player_params.viewer]&break=[avail.index]"
slate = "{site}/media/slate/index.mpd"

[breaks]
{breaks}

# A real channel takes these from a signed pass and a CDN's header.
[viewer.facts]
tier = {{ parameter = "tier" }}
country = {{ parameter = "country" }}

[[rule]]
name = "subscribers"
viewer = {{ tier = "premium" }}
action = "content"

# It holds for a viewer whose country is unknown, so it leaves index.mpd open to any player.
[[blackout]]
name = "out of region"
path = "regional.mpd"
viewer = {{ country = {{ not = "GB" }} }}
"#
        )
    };
    [("live", rules("live", 2, "")), ("vod", rules("vod", 1, r#"at = ["0s", "16s", "32s"]"#))]
}

/// Serves the site until the future is dropped.
pub async fn serve(listener: TcpListener, site: Site) -> Infallible {
    let site = Arc::new(site);
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            // Most likely out of file descriptors, which only waiting cures.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let site = Arc::clone(&site);
        let service =
            service_fn(move |request| ready(Ok::<_, Infallible>(site.respond(request.uri(), clock::now()))));
        tokio::spawn(
            http1::Builder::new().timer(TokioTimer::new()).serve_connection(TokioIo::new(socket), service),
        );
    }
}
