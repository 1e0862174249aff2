//! The demo's routes.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode, Uri};
use jiff::Timestamp;

use super::ad_server::{self, Beacons};
use super::clips::{Clip, Kind, PROGRAMME};
use super::{cues, manifest};
use crate::format::time::Time;
use crate::format::xml::{self, Element};

/// The npm release, so the browser tests can hold this hash to the copy they install.
const PLAYER_FROM_CDN: &str = concat!(
    r#"src="https://cdn.jsdelivr.net/npm/dashjs@5.3.0/dist/modern/umd/dash.all.min.js" "#,
    r#"integrity="sha384-zJdwI0qToBQJPUcEHqnveWGDxsPJoRq2tZW+SlOnDIWJHSaTxGGWj511YXK2U1li" "#,
    r#"crossorigin="anonymous""#,
);
const MPD: &str = "application/dash+xml";
const JAVASCRIPT: &str = "text/javascript; charset=utf-8";

/// Everything in the demo that is not the proxy.
pub struct Site {
    url: String,
    page: Bytes,
    player_js: Option<Bytes>,
    on_air: Timestamp,
    beacons: Beacons,
}

/// A media type and a body.
type Resource = (&'static str, Bytes);

impl Site {
    /// A site at `url`, whose page plays from `proxy_url`. Neither ends in a slash.
    pub fn new(url: &str, proxy_url: &str, player_js: Option<Bytes>, now: Timestamp) -> Self {
        let mut proxy = String::new();
        xml::escape_into(&mut proxy, proxy_url);
        let player = if player_js.is_some() { r#"src="player.js""# } else { PLAYER_FROM_CDN };
        let page = include_str!("page/index.html").replace("{player}", player).replace("{proxy}", &proxy);
        let on_air = Time::from_secs(now.as_second() - cues::HEAD_START as i64).after(Timestamp::UNIX_EPOCH);
        Self { url: url.to_owned(), page: page.into(), player_js, on_air, beacons: Beacons::default() }
    }

    pub(super) fn respond(&self, uri: &Uri, now: Timestamp) -> Response<Full<Bytes>> {
        let (status, (media_type, body)) = match self.resource(uri, now) {
            Some(resource) => (StatusCode::OK, resource),
            None => (StatusCode::NOT_FOUND, ("text/plain", "the demo has nothing at this path\n".into())),
        };
        let mut response = Response::new(Full::new(body));
        *response.status_mut() = status;
        response.headers_mut().extend(
            [(CONTENT_TYPE, media_type), (ACCESS_CONTROL_ALLOW_ORIGIN, "*"), (CACHE_CONTROL, "no-cache")]
                .map(|(name, value)| (name, HeaderValue::from_static(value))),
        );
        response
    }

    fn resource(&self, uri: &Uri, now: Timestamp) -> Option<Resource> {
        let query = uri.query().unwrap_or_default();
        let path: Vec<&str> = uri.path().split('/').skip(1).collect();
        Some(match path[..] {
            [""] => ("text/html; charset=utf-8", self.page.clone()),
            ["page.css"] => ("text/css", include_str!("page/page.css").into()),
            ["page.js"] => (JAVASCRIPT, include_str!("page/page.js").into()),
            ["playback.js"] => (JAVASCRIPT, include_str!("page/playback.js").into()),
            ["playlist.js"] => (JAVASCRIPT, include_str!("page/playlist.js").into()),
            ["players.js"] => (JAVASCRIPT, include_str!("page/players.js").into()),
            ["player.js"] => (JAVASCRIPT, self.player_js.clone()?),

            ["time"] => ("text/plain", format!("{now:.3}").into()),
            ["live", "index.mpd" | "regional.mpd"] => {
                (MPD, document(&manifest::live(&self.url, self.on_air, now)?))
            }
            ["vod", "index.mpd" | "regional.mpd"] => {
                (MPD, document(&manifest::on_demand(&self.url, &PROGRAMME, 2)?))
            }
            ["media", clip, "index.mpd"] => {
                (MPD, document(&manifest::on_demand(&self.url, Clip::named(clip)?, 1)?))
            }
            ["media", clip, kind, file] => media(clip, kind, file)?,

            ["vast"] => ("application/xml", document(&ad_server::vast(&self.url, query))),
            ["beacon"] => {
                self.beacons.record(query, now);
                ("text/plain", Bytes::new())
            }
            ["beacons"] => ("application/json", serde_json::to_vec(&self.beacons.list(query)).ok()?.into()),
            _ => return None,
        })
    }
}

fn media(clip: &str, kind: &str, file: &str) -> Option<Resource> {
    let (kind, media_type) = match kind {
        "video" => (Kind::Video, "video/mp4"),
        "audio" => (Kind::Audio, "audio/mp4"),
        _ => return None,
    };
    let track = Clip::named(clip)?.track(kind)?;
    let bytes = match file {
        "init.mp4" => track.header.into(),
        _ => track.segment(file.strip_suffix(".m4s")?.parse().ok()?).into(),
    };
    Some((media_type, bytes))
}

fn document(root: &Element) -> Bytes {
    let mut text = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    root.write(&mut text);
    text.into()
}
