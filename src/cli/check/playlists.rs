//! `dashsplice check` on HLS: a media playlist, or a multivariant one and those that it names.

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};
use url::Url;

use super::{PARALLEL_FETCHES, REFRESH};
use crate::Error;
use crate::cli::input::{Document, Reader};
use crate::conformance::{Report, Rule};
use crate::format::hls::read::{MediaPlaylist, Multivariant, is_multivariant};
use crate::format::time::Time;

const MAX_PLAYLISTS: usize = 64;
const MULTIVARIANT: &str = "the multivariant playlist";

/// One media playlist, as a player holds it.
struct Followed {
    /// The path or URL to fetch.
    source: String,
    /// What findings call it.
    name: String,
    held: Option<MediaPlaylist>,
    refreshes: u64,
    /// When a new segment was last seen.
    grew: Instant,
}

/// `source` is what `document` was read from. Live playlists are refreshed for `follow`.
pub(super) async fn check(
    reader: &Reader,
    source: &str,
    document: &Document,
    follow: Option<Time>,
) -> Report {
    let mut report = Report::default();
    let text = String::from_utf8_lossy(&document.bytes);
    let mut all = if is_multivariant(&text) {
        let mut all = named_by(document, &text, &mut report);
        refresh(reader, &mut all, &mut report).await;
        all
    } else {
        let mut only = Followed::new(source.to_owned(), document.url.path());
        only.take(Ok(text.into_owned()), &mut report);
        vec![only]
    };
    let end = Instant::now() + follow.unwrap_or_default().to_std();
    while let Some(target) = shortest_live_target(&all).filter(|_| Instant::now() < end) {
        sleep_until(end.min(Instant::now() + (target.to_std() / 2).clamp(REFRESH[0], REFRESH[1]))).await;
        refresh(reader, &mut all, &mut report).await;
    }
    report
}

fn named_by(document: &Document, text: &str, report: &mut Report) -> Vec<Followed> {
    let playlist = match Multivariant::parse(text) {
        Ok(playlist) => playlist,
        Err(error) => {
            report.unreadable(Rule::HlsSyntax, MULTIVARIANT, error);
            return Vec::new();
        }
    };
    report.check_multivariant(&playlist);
    let uris = playlist.uris();
    if uris.len() > MAX_PLAYLISTS {
        let message = format!("Only the first {MAX_PLAYLISTS} media playlists were fetched.");
        report.warning(Rule::HlsVariant, MULTIVARIANT, message);
    }
    let mut all = Vec::new();
    for uri in uris.into_iter().take(MAX_PLAYLISTS) {
        match document.url.join(uri).ok().filter(|url| document.may_name(url)) {
            Some(url) => all.push(Followed::new(url.to_string(), url.path())),
            None => {
                let cause = "a URI in it is not HTTP, and only a local playlist may name a file";
                report.unreadable(Rule::HlsSyntax, MULTIVARIANT, cause);
            }
        }
    }
    all
}

fn shortest_live_target(all: &[Followed]) -> Option<Time> {
    let held = all.iter().filter_map(|one| one.held.as_ref());
    held.filter(|playlist| !playlist.has_ended).map(|playlist| playlist.target_duration).min()
}

async fn refresh(reader: &Reader, all: &mut [Followed], report: &mut Report) {
    let requests: Vec<String> = all.iter().map(Followed::request).collect();
    let fetches = stream::iter(requests).map(async |request| {
        Ok(String::from_utf8_lossy(&reader.document(&request).await?.bytes).into_owned())
    });
    let texts: Vec<Result<String, Error>> = fetches.buffered(PARALLEL_FETCHES).collect().await;
    for (followed, text) in all.iter_mut().zip(texts) {
        followed.take(text, report);
    }
    let mut held = all.iter().filter_map(|one| Some((&one.name, one.held.as_ref()?)));
    let Some((_, first)) = held.next() else { return };
    for (name, other) in held {
        let mut own = Report::default();
        own.check_rendition(first, other);
        report.include(own, name);
    }
}

impl Followed {
    /// A query may hold a token, so only the path is shown.
    fn new(source: String, path: &str) -> Self {
        Self { source, name: path.to_owned(), held: None, refreshes: 0, grew: Instant::now() }
    }

    /// Every other refresh asks for a delta update, if they are offered, so that both kinds are judged.
    fn request(&self) -> String {
        let is_offered = self.held.as_ref().is_some_and(|held| held.server_control.has("CAN-SKIP-UNTIL"));
        match Url::parse(&self.source) {
            Ok(mut url) if is_offered && self.refreshes % 2 == 1 && url.scheme().starts_with("http") => {
                url.query_pairs_mut().append_pair("_HLS_skip", "YES");
                url.into()
            }
            _ => self.source.clone(),
        }
    }

    fn take(&mut self, text: Result<String, Error>, report: &mut Report) {
        self.refreshes += 1;
        let nothing = MediaPlaylist::default();
        let held = self.held.as_ref().unwrap_or(&nothing);
        let playlist = match text.and_then(|text| MediaPlaylist::parse_after(&text, held).map_err(Error::new))
        {
            Ok(playlist) => playlist,
            Err(error) => return report.unreadable(Rule::HlsSyntax, &self.name, error),
        };
        let mut own = Report::default();
        own.check_media_playlist(&playlist);
        if self.held.is_some() {
            own.check_playlist_refresh(held, &playlist);
        }
        let newest = |playlist: &MediaPlaylist| playlist.segments.last().map(|last| last.sequence);
        if newest(&playlist) != newest(held) {
            self.grew = Instant::now();
        } else if !playlist.has_ended && self.grew.elapsed() > playlist.target_duration.scaled(3, 2).to_std()
        {
            let message = "No segment was added for one and a half target durations.";
            own.warning(Rule::HlsUpdateWindow, "the playlist", message);
        }
        report.include(own, &self.name);
        self.held = Some(playlist);
    }
}

#[cfg(test)]
mod tests {
    use wiremock::matchers::{path, query_param};
    use wiremock::{Mock, MockServer, ResponseTemplate};

    use super::*;
    use crate::conformance::Severity;

    #[tokio::test]
    async fn the_named_playlists_are_followed_by_delta_until_they_end() {
        let server = MockServer::start().await;
        let answer = |text: String| ResponseTemplate::new(200).set_body_string(text);
        let variant = "#EXT-X-STREAM-INF:BANDWIDTH=1,CODECS=\"mp4a.40.2\"";
        let head =
            "#EXTM3U\n#EXT-X-VERSION:9\n#EXT-X-TARGETDURATION:1\n#EXT-X-SERVER-CONTROL:CAN-SKIP-UNTIL=6\n";
        let segments = |name: &str, count| format!("#EXTINF:1,\n{name}.aac\n").repeat(count);
        let whole = format!("{head}#EXT-X-PROGRAM-DATE-TIME:2026-01-01T00:00:00Z\n{}", segments("a", 8));
        let delta = format!("{head}#EXT-X-SKIP:SKIPPED-SEGMENTS=2\n{}#EXT-X-ENDLIST\n", segments("b", 7));
        let all = format!("#EXTM3U\n{variant}\na.m3u8\n{variant}\nfile:///a.m3u8\n");
        Mock::given(path("/all.m3u8")).respond_with(answer(all)).mount(&server).await;
        Mock::given(query_param("_HLS_skip", "YES"))
            .respond_with(answer(delta))
            .expect(1)
            .mount(&server)
            .await;
        Mock::given(path("/a.m3u8")).respond_with(answer(whole)).expect(1).mount(&server).await;

        let (reader, source) = (Reader::default(), format!("{}/all.m3u8", server.uri()));
        let document = reader.document(&source).await.unwrap();
        let report = check(&reader, &source, &document, Some(Time::from_secs(60))).await;
        let errors: Vec<_> =
            report.findings(Severity::Error).map(|found| (found.rule, &*found.place)).collect();
        assert_eq!(errors, [(Rule::HlsSyntax, MULTIVARIANT), (Rule::HlsUpdateSegment, "/a.m3u8, segment 2")]);
    }
}
