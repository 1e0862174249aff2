//! `dashsplice check`.

mod patches;
mod playlists;

use std::collections::{HashMap, HashSet};
use std::process::ExitCode;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};
use url::Url;

use super::input::{Document, Reader};
use crate::Error;
use crate::conformance::{Media, Profiles, Report, Rule, Severity, Track, tracks};
use crate::format::cmaf::{CmafError, Header, Segment, SegmentIndex};
use crate::format::hls::read::is_playlist;
use crate::format::mpd::{Mpd, MpdError, Resource};
use crate::format::time::Time;
use crate::platform::clock;
use patches::{Patched, PatchedMpd};

/// For each of headers, indexes and segments.
const MAX_FETCHES: usize = 200;
const MAX_IMPORTS: usize = 32;
const MAX_MEDIA_BYTES: u64 = 64 << 20;
const PARALLEL_FETCHES: usize = 4;
/// The bounds on the wait between refreshes, whatever `@minimumUpdatePeriod` says.
const REFRESH: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(5)];

#[derive(clap::Args)]
pub struct Args {
    /// The path or URL of an MPD or an HLS playlist
    mpd: String,
    /// Write JSON
    #[arg(long)]
    json: bool,
    /// Also fetch headers, indexes, a few segments of each track, and the MPDs that a list imports
    #[arg(long)]
    media: bool,
    /// Refresh a live MPD or playlist for this long, such as 2m, and judge each update or patch
    #[arg(long, value_name = "DURATION", value_parser = Time::parse_human)]
    follow: Option<Time>,
    /// Apply the DASH profile for CMAF, even if the MPD does not claim it
    #[arg(long)]
    cmaf: bool,
    /// Apply that profile and the rules for continuous multi-Period content
    #[arg(long)]
    continuous: bool,
}

struct Checker {
    reader: Reader,
    profiles: Profiles,
    report: Report,
}

pub async fn run(args: Args) -> Result<ExitCode, Error> {
    let profiles = Profiles { cmaf: args.cmaf, continuous: args.continuous };
    let mut checker = Checker { reader: Reader::default(), profiles, report: Report::default() };
    let document = checker.reader.document(&args.mpd).await?;
    if is_playlist(&document.bytes) {
        if args.media || args.cmaf || args.continuous {
            return Err(
                document.refuse("it is a playlist, and --media, --cmaf and --continuous are for MPDs")
            );
        }
        return conclude(
            &playlists::check(&checker.reader, &args.mpd, &document, args.follow).await,
            args.json,
        );
    }
    match Mpd::parse(&document.bytes, &document.url) {
        Ok(mpd) => {
            let media = if args.media { checker.media(&document, &mpd).await } else { Media::default() };
            checker.report.check(&mpd, &media, profiles);
            checker.report.check_references(&document.bytes);
            if args.media {
                checker.imports(&document, &mpd).await;
            }
            if let Some(span) = args.follow {
                checker
                    .follow(args.mpd, mpd, PatchedMpd::of(&document), Instant::now() + span.to_std())
                    .await;
            }
        }
        // It is an MPD, and a wrong one.
        Err(error @ (MpdError::Invalid { .. } | MpdError::NoPeriod)) => {
            checker.report.unreadable(Rule::Unreadable, "MPD", error);
        }
        Err(error) => return Err(document.refuse(error)),
    }
    conclude(&checker.report, args.json)
}

fn conclude(report: &Report, as_json: bool) -> Result<ExitCode, Error> {
    if as_json { super::print(format_args!("{:#}", report.to_json())) } else { super::print(report) }?;
    Ok(ExitCode::from(u8::from(report.findings(Severity::Error).next().is_some())))
}

impl Checker {
    /// Refreshes as a player would, until `end` or until the MPD promises no more updates.
    async fn follow(&mut self, mut name: String, mut held: Mpd, mut copy: Option<PatchedMpd>, end: Instant) {
        while let Some(period) = held.minimum_update_period.filter(|_| held.dynamic && Instant::now() < end) {
            // Twice a period, so that no version is likely to be missed.
            sleep_until(end.min(Instant::now() + (period.to_std() / 2).clamp(REFRESH[0], REFRESH[1]))).await;
            name = location(&name, &held).map_or(name, String::from);
            let patched = match &mut copy {
                Some(copy) => copy.refresh(&self.reader, &mut self.report).await,
                None => Patched::NeedsWholeMpd,
            };
            let update = match patched {
                Patched::Update(update) => Ok(*update),
                Patched::Unchanged => continue,
                Patched::NeedsWholeMpd => self.reader.document(&name).await.and_then(|document| {
                    copy = PatchedMpd::of(&document);
                    self.report.check_references(&document.bytes);
                    document.mpd()
                }),
            };
            match update {
                Ok(update) => {
                    // A stream that has just turned static still lists only its last window.
                    let windowed = Mpd { dynamic: true, ..update.clone() };
                    self.report.check(&windowed, &Media::default(), self.profiles);
                    self.report.check_update(&held, &update);
                    held = update;
                }
                Err(error) => self.report.unreadable(Rule::Unreadable, "MPD", error),
            }
        }
    }

    /// Judges each MPD that a List MPD imports, with its media.
    async fn imports(&mut self, document: &Document, list: &Mpd) {
        let named = list.periods.iter().enumerate();
        let urls =
            named.filter_map(|(index, period)| Some((index, list.url.join(&period.imported_mpd()?).ok()?)));
        for (count, (index, url)) in urls.enumerate() {
            if count == MAX_IMPORTS {
                let message = format!("Only the first {MAX_IMPORTS} imported MPDs were fetched.");
                return self.report.warning(Rule::ListImport, "MPD", message);
            }
            let place = format!("the ImportedMPD of Period number {}", index + 1);
            match self.import(document, &url).await {
                Ok((document, imported)) => {
                    self.report.check_import(list, index, &imported);
                    let of_list = std::mem::take(&mut self.report);
                    let media = self.media(&document, &imported).await;
                    self.report.check(&imported, &media, self.profiles);
                    self.report.check_references(&document.bytes);
                    let of_import = std::mem::replace(&mut self.report, of_list);
                    self.report.include(of_import, &place);
                }
                Err(error) => self.report.unreadable(Rule::ListImport, place, error),
            }
        }
    }

    async fn import(&self, list: &Document, url: &Url) -> Result<(Document, Mpd), Error> {
        if !list.may_name(url) {
            return Err(Error::new("its URL is not HTTP, and only a local MPD may name a file"));
        }
        let document = self.reader.document(url.as_str()).await?;
        let mpd = document.mpd()?;
        Ok((document, mpd))
    }

    async fn media(&mut self, document: &Document, mpd: &Mpd) -> Media {
        let now = mpd.availability_start_time.map(|start| Time::between(start, clock::now()));
        let mut media = Media { now: now.unwrap_or_default(), ..Media::default() };
        let mut tracks: Vec<_> = tracks(mpd).filter(|track| track.is_mp4()).collect();
        // If the limit is reached, every set has had a turn.
        tracks.sort_by_key(|track| track.index);

        let wanted =
            tracks.iter().filter_map(|&track| Some((track, track.representation.initialization()?, ())));
        media.headers = self.fetch(document, "header", wanted, |bytes, _, ()| Header::parse(bytes)).await;

        let wanted = tracks.iter().filter_map(|&track| Some((track, track.representation.index()?, ())));
        media.indexes = self
            .fetch(document, "index", wanted, |bytes, offset, ()| SegmentIndex::parse(bytes, offset))
            .await;

        let headed = tracks.iter().filter_map(|&track| Some((track, media.header(track)?)));
        let wanted = headed.flat_map(|(track, header)| {
            media.samples(track).into_iter().map(move |(_, resource)| (track, resource, header))
        });
        let segments =
            self.fetch(document, "segment", wanted, |bytes, _, header| Segment::parse(bytes, header));
        media.segments = segments.await;
        media
    }

    /// Fetches each resource once. `parse` gets its bytes, their offset in the file, and its context.
    async fn fetch<'a, C, T>(
        &mut self,
        document: &Document,
        kind: &str,
        wanted: impl Iterator<Item = (Track<'a>, Resource, C)>,
        parse: impl Fn(&[u8], u64, C) -> Result<T, CmafError>,
    ) -> HashMap<Resource, T> {
        let Self { reader, report, .. } = self;
        let mut seen = HashSet::new();
        let mut wanted = wanted.filter(|(_, resource, _)| seen.insert(resource.clone()));
        let read = async |(track, resource, context): (Track<'a>, Resource, C)| {
            let offset = resource.range.as_ref().map_or(0, |range| *range.start());
            let found = reader.resource(document, &resource, MAX_MEDIA_BYTES).await.and_then(|bytes| {
                let refuse = |error| Error::new(format!("the {kind} {}: {error}", resource.url.path()));
                parse(&bytes, offset, context).map_err(refuse)
            });
            (track, resource, found)
        };
        let results = stream::iter(wanted.by_ref().take(MAX_FETCHES)).map(read).buffered(PARALLEL_FETCHES);
        let mut all = HashMap::new();
        for (track, resource, found) in results.collect::<Vec<_>>().await {
            match found {
                Ok(found) => drop(all.insert(resource, found)),
                Err(error) => report.unreadable(Rule::MediaUnreadable, track, error),
            }
        }
        if wanted.next().is_some() {
            let message = format!("Only the first {MAX_FETCHES} {kind} requests were made.");
            report.warning(Rule::MediaUnreadable, "MPD", message);
        }
        all
    }
}

/// Where a player would refresh `mpd`, if not at `name`. A local file is just read again.
fn location(name: &str, mpd: &Mpd) -> Option<Url> {
    let is_remote = |url: &Url| matches!(url.scheme(), "http" | "https");
    let mut asked = Url::parse(name).ok().filter(is_remote)?;
    let stated = mpd.element.child("Location").and_then(|location| mpd.url.join(&location.text()).ok());
    let next = stated.filter(is_remote).unwrap_or_else(|| mpd.url.clone());
    // The MPD's own URL has lost any credentials, which `name` still has.
    let _ = (asked.set_username(""), asked.set_password(None));
    (next != asked).then_some(next)
}

#[cfg(test)]
mod tests {
    use wiremock::matchers::{path, query_param};
    use wiremock::{Mock, MockServer, ResponseTemplate};

    use super::*;
    use crate::format::cmaf::build;

    fn mpd(root: &str, location: &str, timeline: &str) -> String {
        format!(
            r#"<MPD {root}>{location}<Period id="p" start="PT0S"><AdaptationSet mimeType="video/mp4">
            <SegmentTemplate timescale="1000" initialization="init" media="$Time$"><SegmentTimeline>{timeline}
            </SegmentTimeline></SegmentTemplate><Representation id="v"/></AdaptationSet></Period></MPD>"#
        )
    }

    fn checker() -> Checker {
        Checker { reader: Reader::default(), profiles: Profiles::default(), report: Report::default() }
    }

    fn errors(checker: &Checker) -> Vec<Rule> {
        checker.report.findings(Severity::Error).map(|finding| finding.rule).collect()
    }

    #[tokio::test]
    async fn media_is_fetched_and_judged() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name, bytes: Vec<u8>| std::fs::write(folder.path().join(name), bytes).unwrap();
        write("a.mpd", mpd(r#"mediaPresentationDuration="PT6S""#, "", r#"<S d="2000" r="2"/>"#).into());
        write("init", build::avc_header((16, 9), &[]));
        write("0", build::chunk(0, &[0, 50]));
        write("4000", build::chunk(6000, &[0, 50]));

        let mut checker = checker();
        let document = checker.reader.document(folder.path().join("a.mpd").to_str().unwrap()).await.unwrap();
        let mpd = document.mpd().unwrap();
        let media = checker.media(&document, &mpd).await;
        checker.report.check(&mpd, &media, Profiles::default());
        assert_eq!(errors(&checker), [Rule::MediaUnreadable, Rule::MediaTime]);
    }

    #[tokio::test]
    async fn a_list_is_judged_with_the_mpds_that_it_imports() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        let period = |name| format!(r#"<Period duration="PT2S"><ImportedMPD>{name}</ImportedMPD></Period>"#);
        write("list.mpd", &format!(r#"<MPD type="list">{}{}</MPD>"#, period("a.mpd"), period("gone.mpd")));
        write("a.mpd", r#"<MPD mediaPresentationDuration="PT3S"><Period duration="PT2S"/></MPD>"#);

        let mut checker = checker();
        let mut list =
            checker.reader.document(folder.path().join("list.mpd").to_str().unwrap()).await.unwrap();
        checker.imports(&list, &list.mpd().unwrap()).await;
        assert_eq!(errors(&checker), [Rule::TotalDuration, Rule::ListImport]);

        list.local = false;
        checker.report = Report::default();
        checker.imports(&list, &list.mpd().unwrap()).await;
        assert_eq!(errors(&checker), [Rule::ListImport, Rule::ListImport], "a remote list names no files");
    }

    #[tokio::test]
    async fn refreshes_go_to_the_location_until_the_stream_ends() {
        let server = MockServer::start().await;
        let ended = mpd(r#"mediaPresentationDuration="PT4S""#, "", r#"<S t="1000" d="1000" r="2"/>"#);
        let refresh = Mock::given(path("/a.mpd")).and(query_param("session", "1"));
        refresh
            .respond_with(ResponseTemplate::new(200).set_body_string(ended))
            .expect(1)
            .mount(&server)
            .await;

        let live = r#"type="dynamic" minimumUpdatePeriod="PT0S""#;
        let first = mpd(live, "<Location>?session=1</Location>", r#"<S d="2000"/>"#);
        let name = format!("{}/a.mpd", server.uri());
        let held = Mpd::parse(first.as_bytes(), &name.parse().unwrap()).unwrap();
        let mut checker = checker();
        checker.follow(name, held, None, Instant::now() + Duration::from_secs(60)).await;
        assert_eq!(errors(&checker), [Rule::UpdateSegment]);
    }

    #[test]
    fn a_remote_mpd_cannot_send_a_refresh_to_a_file() {
        let text = mpd("", "<Location>file:///a.mpd</Location>", "");
        let name = "https://origin.test/a.mpd";
        assert_eq!(location(name, &Mpd::parse(text.as_bytes(), &name.parse().unwrap()).unwrap()), None);
    }
}
