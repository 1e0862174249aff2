//! The library's face: the splice for one viewer, with no I/O and no clock.

mod hls;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use url::Url;

use crate::format::mpd::{self, Mpd, PlayerBeacons};
use crate::format::time::Time;
use crate::render::{AdTexts, Document, Guide, PodUrls, Renderer, Shape, Viewer};
use crate::splice::breaks::{Booking, Break, BreakId, Mode, Schedule, Source};
use crate::splice::hls::Fit;
use crate::splice::live::{self, Ledger, Suspicion};
use crate::splice::viewing::{Asking, Event, Joined, Viewing};
use crate::splice::{Candidate, Creative, CreativeSource, Fill, Offer, Options, Pod, Role, Snapshot};

/// How long before a guided break a player may fetch its pod.
const POD_LEAD: Time = Time::from_secs(10);

/// Why a document could not be read or spliced. The message names the cause and the place.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

/// The content's MPD.
#[derive(Clone, Debug)]
pub struct Content(pub(crate) Mpd);

impl Content {
    /// Reads an MPD. Its relative URLs are resolved against `url`.
    pub fn parse(mpd: &[u8], url: &str) -> Result<Self, Error> {
        Mpd::parse(within_limit(mpd)?, &parse_url(url)?).map(Self).map_err(Error::new)
    }
}

/// An ad or a slate: a static MPD of one Period.
#[derive(Clone, Debug)]
pub struct Ad(pub(crate) Arc<Creative>);

impl Ad {
    /// Reads an MPD. Its relative URLs are resolved against `url`.
    pub fn parse(mpd: &[u8], url: &str) -> Result<Self, Error> {
        let creative = Creative::new(CreativeSource::new(parse_url(url)?, within_limit(mpd)?));
        creative.map(|creative| Self(Arc::new(creative))).map_err(|skip| Error(skip.detail))
    }
}

fn parse_url(url: &str) -> Result<Url, Error> {
    url.parse().map_err(|error| Error(format!("{url:?} is not an absolute URL: {error}")))
}

fn within_limit(mpd: &[u8]) -> Result<&[u8], Error> {
    let refusal = || Error(format!("the MPD is larger than the limit of {} MiB", mpd::MAX_BYTES >> 20));
    Some(mpd).filter(|mpd| mpd.len() <= mpd::MAX_BYTES).ok_or_else(refusal)
}

/// Splices ads into one viewer's MPD.
///
/// For a live stream, keep the stitcher and give it each refresh in turn, at least once an hour.
/// It remembers what it has published, and never contradicts it.
///
/// ```
/// use std::time::{Duration, SystemTime};
/// use dashsplice::{Ad, Content, Mode, Stitcher};
///
/// let mpd = |seconds: u32| format!(
///     r#"<MPD mediaPresentationDuration="PT{seconds}S"><Period><AdaptationSet mimeType="video/mp4">
///          <SegmentTemplate duration="2" media="$Number$.m4s"/><Representation id="v"/>
///        </AdaptationSet></Period></MPD>"#
/// );
/// let mut stitcher = Stitcher::new(Mode::Insert);
/// stitcher.set_ads([Ad::parse(mpd(10).as_bytes(), "https://ads.example/a/index.mpd")?]);
/// stitcher.add_break(Duration::from_secs(20), None);
/// let film = Content::parse(mpd(60).as_bytes(), "https://cdn.example/film/index.mpd")?;
/// stitcher.refresh(film, SystemTime::UNIX_EPOCH)?;
/// assert!(stitcher.mpd().is_some_and(|mpd| mpd.contains(r#"mediaPresentationDuration="PT70S""#)));
/// # Ok::<(), dashsplice::Error>(())
/// ```
pub struct Stitcher {
    options: Options,
    offer: Offer<'static>,
    points: Vec<(Time, Option<Time>)>,
    ledger: Ledger,
    suspicion: Suspicion,
    latest: Option<(Renderer, Timestamp)>,
    ad_texts: AdTexts,
    viewing: Viewing<Pod>,
    pub(crate) shape: Shape,
    /// Ad Periods carry SVTA 2053 signalling.
    pub(crate) svta: bool,
    /// Only ads that HLS can carry are placed.
    pub(crate) is_hls: bool,
}

impl Stitcher {
    /// With no ads yet.
    pub fn new(mode: Mode) -> Self {
        Self {
            options: Options {
                mode,
                cut_anywhere: true,
                memory: Time::from_secs(3600),
                ..Options::default()
            },
            offer: Offer { allow_repeats: true, ..Offer::default() },
            points: Vec::new(),
            ledger: Ledger::default(),
            suspicion: Suspicion::default(),
            latest: None,
            ad_texts: AdTexts::default(),
            viewing: Viewing::new(Joined::default()),
            shape: Shape::Stitched,
            svta: false,
            is_hls: false,
        }
    }

    /// For one MPD that no refresh follows. Its segments are all kept, at the times that it states.
    pub(crate) fn of_one_mpd(mode: Mode) -> Self {
        let mut stitcher = Self::new(mode);
        stitcher.options.as_listed = true;
        stitcher
    }

    /// The ads, in order, for each break that begins from now on.
    pub fn set_ads(&mut self, ads: impl IntoIterator<Item = Ad>) {
        self.offer.candidates = ads
            .into_iter()
            .map(|ad| Candidate { role: Role::Ad, creative: ad.0, asset: None, categories: Vec::new() })
            .collect();
    }

    /// What fills the rest of a replaced break.
    pub fn set_slate(&mut self, slate: Option<Ad>) {
        self.offer.slate = slate.map(|slate| slate.0);
    }

    /// Gives every Period the content's Adaptation Sets and Representation ids, and no BaseURL,
    /// for players that cannot change ladder at a Period.
    pub fn set_uniform(&mut self, uniform: bool) {
        self.shape = if uniform { Shape::Uniform } else { Shape::Stitched };
    }

    /// Adds a break that has no cue. `start` is on the MPD timeline.
    pub fn add_break(&mut self, start: Duration, duration: Option<Duration>) {
        self.points.push((start.into(), duration.map(Time::from)));
    }

    /// Takes the content as it is at `now`. Returns a sentence for each cue, break or ad that is
    /// left out. After an error, [`Stitcher::mpd`] is what it was before.
    pub fn refresh(&mut self, Content(mut mpd): Content, now: SystemTime) -> Result<Vec<String>, Error> {
        let now = Timestamp::try_from(now).map_err(Error::new)?;
        let mode = self.options.mode;
        let point = |&(start, length): &(Time, Option<Time>)| {
            let length = length.or((mode == Mode::Split).then_some(Time::ZERO));
            Booking { start, length, source: Source::Rules }
        };
        let schedule = Schedule { added: self.points.iter().map(point).collect(), ..Schedule::default() };
        let snapshot = if mpd.dynamic || self.ledger.window.is_some() {
            if matches!(mode, Mode::Insert | Mode::Remove) {
                return Err(Error::new("insert and remove are for on-demand MPDs, and this one is dynamic"));
            }
            if self.options.as_listed {
                live::list_open_templates(&mut mpd, now);
            } else {
                live::follow_clock(&mut mpd, now);
            }
            self.follow(mpd, &schedule, now)?
        } else {
            self.viewing = Viewing::new(Joined::default());
            Snapshot::on_demand(mpd, &self.options, &schedule)
        };
        let mut warnings = snapshot.warnings.clone();
        for &(start, _) in &self.points {
            if snapshot.find_break(BreakId::at(start)).is_none_or(|at| at.opening.is_none())
                && self.latest.is_none()
                && snapshot.window.is_some()
            {
                warnings.push(format!(
                    "no cut is made at {start} s: the MPD lists no segment there, or another break is there"
                ));
            }
        }
        self.decide(&snapshot, now, &mut warnings);
        self.latest = Some((Renderer::new(snapshot, self.ad_texts.clone()), now));
        Ok(warnings)
    }

    fn follow(&mut self, mpd: Mpd, schedule: &Schedule, now: Timestamp) -> Result<Snapshot, Error> {
        let before = (&self.ledger, self.latest.as_ref().map(|(renderer, _)| &*renderer.snapshot));
        let spare = self.suspicion.is_raised().then(|| mpd.clone());
        let mut result = Snapshot::live(mpd, &self.options, schedule, before, now);
        if let Err(regression) = &result
            && self.suspicion.confirms(regression, now)
            && let Some(mpd) = spare
        {
            result = Snapshot::restarted(mpd, &self.options, schedule, before, now);
        }
        let (snapshot, ledger) = result.map_err(Error::new)?;
        self.ledger = ledger;
        self.suspicion.clear();
        Ok(snapshot)
    }

    /// With no ad server, the only action is to decide a break that has begun.
    fn decide(&mut self, snapshot: &Snapshot, now: Timestamp, warnings: &mut Vec<String>) {
        self.viewing.is_guided = self.shape == Shape::Guided;
        let mut decided = Vec::new();
        for (scoped, _) in self.viewing.next(snapshot, |_| Asking::default(), now) {
            decided
                .extend(self.fill(snapshot, scoped.ad_break, warnings).map(|pod| (scoped.ad_break.id, pod)));
        }
        for (id, pod) in decided {
            self.viewing.record(id, Event::Decision(pod));
        }
        self.viewing.follow_window(snapshot);
    }

    /// Goes on as a replica that has just started, from the stored ledger and the origin's last MPD.
    #[cfg(test)]
    pub(crate) fn hand_over(&mut self, Content(mut mpd): Content) {
        self.ledger = serde_json::from_str(&serde_json::to_string(&self.ledger).unwrap()).unwrap();
        let (renderer, now) = self.latest.as_mut().unwrap();
        live::follow_clock(&mut mpd, *now);
        let snapshot = Snapshot::published(mpd, &self.options, (&self.ledger, None));
        *renderer = Renderer::new(snapshot, self.ad_texts.clone());
    }

    /// Writes live MPDs with the locations that the proxy's have.
    #[cfg(test)]
    pub(crate) fn act_as_proxy(&mut self) {
        self.options.proxied = true;
    }

    #[cfg(test)]
    pub(crate) fn patch(
        &self,
        held: &crate::render::PlayerVersion,
    ) -> Option<Result<String, crate::render::Unpatchable>> {
        let (renderer, now) = self.latest.as_ref()?;
        Some(renderer.write_patch(&self.viewing.plan(&renderer.snapshot), &self.viewer(*now), held))
    }

    /// `None` if the break has not begun.
    fn fill(&self, snapshot: &Snapshot, ad_break: &Break, warnings: &mut Vec<String>) -> Option<Pod> {
        let opening = ad_break.opening.as_ref()?;
        let hls = self.is_hls.then_some(Fit { snapshot, is_guided: false });
        let mut filled = snapshot.fill(ad_break, opening, &Offer { hls, ..self.offer.clone() });
        for (candidate, skip) in filled.skips {
            let what = candidate.map_or("the slate".into(), |index| format!("ad {}", index + 1));
            warnings.push(format!(
                "the break at {} s: {what} is skipped ({}): {}",
                opening.start, skip.reason, skip.detail
            ));
        }
        if self.svta {
            for (id, ad) in (ad_break.id.0 as u32..=u32::MAX).zip(&mut filled.pod.ads) {
                ad.beacons =
                    Some(PlayerBeacons::of_slot(&ad.fitted.svta_slot(), ad.fitted.duration, id).into());
            }
        }
        Some(filled.pod)
    }

    /// The viewer's MPD, once there has been a refresh.
    pub fn mpd(&self) -> Option<String> {
        let (renderer, now) = self.latest.as_ref()?;
        Some(renderer.write(Document::Stitched, self.viewing.plan(&renderer.snapshot), &self.viewer(*now)))
    }

    /// The guided MPD, whose pods are to be served from `folder`.
    pub(crate) fn guided_mpd(&self, folder: String) -> Option<String> {
        let (renderer, now) = self.latest.as_ref()?;
        let (snapshot, pods) = (&renderer.snapshot, PodUrls { folder, query: None });
        let guide = Guide { breaks: self.viewing.guided_breaks(snapshot), pods: &pods, lead: POD_LEAD };
        Some(renderer.write(Document::Guided(&guide), self.viewing.plan(snapshot), &self.viewer(*now)))
    }

    /// One of the guided MPD's pods. `None` if it has no such break.
    pub(crate) fn pod_mpd(&self, id: BreakId, warnings: &mut Vec<String>) -> Option<String> {
        let (renderer, now) = self.latest.as_ref()?;
        let snapshot = &renderer.snapshot;
        let ad_break = snapshot.as_if_begun(snapshot.find_break(id)?);
        snapshot.guided_break(&ad_break)?;
        let pod = self.fill(snapshot, &ad_break, warnings)?;
        let slots = snapshot.plan_pod(Fill { at: &ad_break, pod: &pod });
        Some(renderer.write(Document::Pod, slots, &self.viewer(*now)))
    }

    fn viewer(&self, now: Timestamp) -> Viewer<'static> {
        Viewer { proxy: "", path: "", segments: "", tokens: Default::default(), shape: self.shape, now }
    }
}
