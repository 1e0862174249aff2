//! A plan as MPD text. Each part of an origin Period is written once, for all who ask for it.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{RwLock, RwLockUpgradableReadGuard};

use super::ad_period::Delivery;
use super::ad_texts::{AdTexts, Variant};
use super::content_urls::ContentUrls;
use super::ending::turns_static;
use super::events;
use super::guide::PeriodPlace;
use super::hls::{ContentLines, Playlists};
use super::hole::{PeriodHole, PeriodTemplate, RootHole};
use super::patch::{Patches, PlayerVersion, Unpatchable, Version};
use super::period::PeriodText;
use super::root::{self, Root, Totals};
use super::route::SegmentPath;
use super::segment_info::Notation;
use super::shape::{Document, Shape};
use super::text::{self, TextUrls};
use super::tokens::TokenText;
use super::uniform::{self, Ladders};
use super::viewer::Viewer;
use crate::format::mpd::{Event, EventStream, Period};
use crate::format::time::Time;
use crate::format::xml::escape_into;
use crate::splice::breaks::{Break, BreakId};
use crate::splice::{Body, Extent, LinkKinds, PodAd, Slot, Snapshot};

/// Past this, parts are written for each response and not kept.
const MAX_PIECE_BYTES: usize = 64 << 20;
/// An ad's audio segment often starts a few milliseconds before its video's. It waits for that one.
const RELEASE_SLACK: Time = Time::from_millis(100);

#[derive(Default)]
struct Pieces {
    by_part: foldhash::HashMap<Part, Arc<PeriodTemplate>>,
    bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Source {
    /// The index of the origin Period.
    Origin(usize),
    /// See [`Snapshot::alternate_part`].
    Alternate((usize, usize)),
}

/// All that the text of a Period of content, or of an alternate, depends on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Part {
    period: Source,
    from: Time,
    to: Option<Time>,
    between: [Option<BreakId>; 2],
    links: LinkKinds,
    shape: Shape,
    mixed: bool,
    /// It starts and ends where every player works out its length exactly, or as the origin has it.
    is_round: bool,
    /// If its subtitles are copies, where its origin Period would start in the output.
    text_shift: Option<Time>,
}

/// Writes the MPDs of one snapshot, and keeps the text that they share.
pub struct Renderer {
    pub snapshot: Arc<Snapshot>,
    /// The snapshot's Periods with the URLs that players get, if those are not the origin's.
    public_periods: Option<Vec<Period>>,
    /// For alternates and playlists, which are given those URLs when a viewer first needs them.
    content_urls: Option<ContentUrls>,
    content_lines: ContentLines,
    events: events::Index,
    /// Without ads and with.
    roots: [Root; 2],
    guided_roots: [Root; 2],
    /// Once a live stream has ended.
    static_root: Option<Root>,
    patches: Patches,
    ladders: Ladders,
    pieces: RwLock<Pieces>,
    ad_texts: AdTexts,
    /// The length of a recent response, to size the next one's buffer.
    size_hint: AtomicUsize,
}

impl Renderer {
    pub fn new(snapshot: Snapshot, ad_texts: AdTexts) -> Self {
        Self::with_urls(snapshot, ad_texts, None)
    }

    pub fn with_urls(snapshot: Snapshot, ad_texts: AdTexts, urls: Option<&ContentUrls>) -> Self {
        let mpd = &snapshot.mpd;
        let located = snapshot.options.proxied && snapshot.window.is_some();
        Self {
            public_periods: urls
                .map(|urls| mpd.periods.iter().map(|period| urls.period(period, &mpd.url)).collect()),
            content_urls: urls.cloned(),
            content_lines: ContentLines::default(),
            events: events::Index::of(mpd),
            roots: [false, true].map(|with_ads| Root::of(mpd, located, with_ads, urls)),
            guided_roots: [false, true].map(|with_ads| Root::guided(mpd, with_ads, urls)),
            static_root: snapshot
                .window
                .is_some_and(|window| window.ended)
                .then(|| root::turned_static(&snapshot, urls)),
            patches: Patches::new(&snapshot, urls),
            ladders: Ladders::default(),
            pieces: RwLock::default(),
            size_hint: AtomicUsize::new(0),
            snapshot: Arc::new(snapshot),
            ad_texts,
        }
    }

    /// The text of that document, whose Periods are `plan`.
    pub fn write(&self, document: Document<'_>, plan: Vec<Slot<'_>>, viewer: &Viewer<'_>) -> String {
        let snapshot = &*self.snapshot;
        // Viewers with patches and without share their Periods' text.
        let shape = match document {
            Document::Stitched if viewer.shape == Shape::Uniform => Shape::Uniform,
            Document::Stitched | Document::Pod => Shape::Stitched,
            Document::Guided(_) => Shape::Guided,
        };
        let slots = shape.timed(snapshot, plan);
        let totals = Totals::of(snapshot, &slots, document, shape);
        let with_ads = usize::from(totals.with_ads);
        let root = match (document, &self.static_root) {
            (Document::Pod, _) => &Root::of_pod(&snapshot.mpd),
            (Document::Guided(_), _) => &self.guided_roots[with_ads],
            (Document::Stitched, Some(root)) if turns_static(snapshot, &slots, shape) => root,
            (Document::Stitched, _) => {
                self.patches.root(viewer, totals.with_ads).unwrap_or(&self.roots[with_ads])
            }
        };
        let version = Version { snapshot, periods: self.periods(), slots: &slots, totals: &totals, viewer };
        let tokens = LazyCell::new(|| TokenText::of(viewer.tokens));
        let fill_root = |hole, out: &mut String| match hole {
            RootHole::Totals => {
                self.patches.write_id(&snapshot.mpd, viewer, out);
                totals.write(&snapshot.mpd, out);
            }
            RootHole::Location => {
                escape_into(out, viewer.proxy);
                escape_into(out, viewer.path);
            }
            RootHole::PatchLocation => self.patches.write_location(&version, out),
            RootHole::Now => out.push_str(&format!("{:.3}", viewer.now)),
            RootHole::Token(place) => tokens.write(place, out),
        };

        let hint = self.size_hint.load(Ordering::Relaxed);
        let mut out = String::with_capacity(hint);
        root.head.write(&mut out, fill_root);
        let text_urls = LazyCell::new(|| TextUrls::of(viewer.proxy, viewer.path));
        let segments = LazyCell::new(|| SegmentFolder::of(viewer));
        let mut ids = Ids::with_capacity(slots.len());
        for (index, slot) in slots.iter().enumerate() {
            ids.push(slot, snapshot);
            let links = snapshot.links(&slots[..=index]);
            self.template(slot, links.kinds, shape, &totals).write(&mut out, |hole, out| match hole {
                PeriodHole::Timing => self.write_timing(slot, ids.back(0), out),
                PeriodHole::Base => segments.write(slot, out),
                PeriodHole::Proxy => escape_into(out, viewer.proxy),
                PeriodHole::AdEvents => self.write_ad_events(slot, out),
                PeriodHole::GuideEvents => {
                    if let (Document::Guided(guide), Some(place)) = (document, PeriodPlace::of(&slots, index))
                    {
                        guide.write_events(&place, out);
                    }
                }
                PeriodHole::Link(set) => out.push_str(ids.back(links.back[set].into())),
                PeriodHole::Token(place) => tokens.write(place, out),
                PeriodHole::Text(place) => text_urls.write(place, out),
            });
        }
        root.tail.write(&mut out, fill_root);
        if out.len() > hint {
            self.size_hint.store(out.len() + out.len() / 16, Ordering::Relaxed);
        }
        out
    }

    /// The MPD Patch for a player that has `held` of what [`Renderer::write`] gives.
    pub fn write_patch(
        &self,
        slots: &[Slot<'_>],
        viewer: &Viewer<'_>,
        held: &PlayerVersion,
    ) -> Result<String, Unpatchable> {
        let totals = &Totals::of(&self.snapshot, slots, Document::Stitched, viewer.shape);
        self.patches.write(
            &Version { snapshot: &self.snapshot, periods: self.periods(), slots, totals, viewer },
            held,
        )
    }

    pub fn playlists(&self) -> Playlists<'_> {
        let Self { snapshot, content_urls, content_lines, .. } = self;
        Playlists { snapshot, content_urls: content_urls.as_ref(), content_lines }
    }

    fn periods(&self) -> &[Period] {
        self.public_periods.as_ref().unwrap_or(&self.snapshot.mpd.periods)
    }

    fn template(
        &self,
        slot: &Slot<'_>,
        links: LinkKinds,
        shape: Shape,
        totals: &Totals,
    ) -> Arc<PeriodTemplate> {
        match slot.body {
            Body::Content { period, from, to, between } => {
                let origin = &self.snapshot.mpd.periods[period];
                let is_as_origin = slot.start == origin.start && from == origin.start && to.is_none();
                let is_whole = |time: Time| time.as_nanos() % Time::from_secs(1).as_nanos() == 0;
                let is_round = is_as_origin
                    || self.snapshot.window.is_some()
                    || is_whole(slot.start) && slot.end.is_none_or(is_whole);
                let has_copies = totals.copies_text && text::has_plain_text(origin);
                let text_shift = has_copies.then(|| slot.start - (from - origin.start));
                self.content(Part {
                    period: Source::Origin(period),
                    from,
                    to,
                    between,
                    links,
                    shape,
                    mixed: totals.mixed,
                    is_round,
                    text_shift,
                })
            }
            Body::Alternate { part, from, to, .. } => self.content(Part {
                period: Source::Alternate(part),
                from,
                to,
                between: [None; 2],
                links,
                shape,
                mixed: totals.mixed,
                is_round: false,
                text_shift: None,
            }),
            Body::Ad { fitted, ad, from, length, .. } => {
                let ladder =
                    if shape == Shape::Uniform { self.ladders.at(&self.snapshot, from) } else { None };
                let edge = self
                    .snapshot
                    .window
                    .filter(|_| slot.end.is_none())
                    .map(|window| window.edge - slot.start - RELEASE_SLACK);
                self.ad_texts.get(
                    fitted,
                    Variant {
                        released: fitted
                            .released_before(edge.map_or(length, |edge| edge.max(RELEASE_SLACK).min(length))),
                        trimmed: Some(length).filter(|&length| length < fitted.duration),
                        links,
                        delivery: match ad.filter(|ad| ad.tracked && fitted.is_trackable()) {
                            Some(ad) if ad.direct_audio => Delivery::ProxiedVideo,
                            Some(_) => Delivery::Proxied,
                            None => Delivery::Direct,
                        },
                        mixed: totals.mixed,
                        ept_delta: self.snapshot.options.ept_delta,
                        ladder: ladder.as_ref().map(|ladder| ladder.key),
                    },
                    ladder.as_deref(),
                )
            }
        }
    }

    fn content(&self, part: Part) -> Arc<PeriodTemplate> {
        if let Some(template) = self.pieces.read().by_part.get(&part) {
            return template.clone();
        }
        // One thread cuts at a time, and those that waited find its text. Readers go on meanwhile.
        let pieces = self.pieces.upgradable_read();
        if let Some(template) = pieces.by_part.get(&part) {
            return template.clone();
        }
        let template = match part.period {
            Source::Origin(index) => self.write_content(index, part),
            Source::Alternate(index) => self.write_alternate(index, part),
        };
        let template = Arc::new(template.with_token_holes());
        let mut pieces = RwLockUpgradableReadGuard::upgrade(pieces);
        if pieces.bytes < MAX_PIECE_BYTES {
            pieces.bytes += template.text.len();
            pieces.by_part.insert(part, template.clone());
        }
        template
    }

    fn write_alternate(&self, index: (usize, usize), part: Part) -> PeriodTemplate {
        let Part { from, to, mut links, mixed, .. } = part;
        let (snapshot, document) = (&*self.snapshot, &self.snapshot.mpd.url);
        let own = &snapshot.alternate_part(index).period;
        // Its BaseURLs are absolute, so any document will do.
        let public = self.content_urls.as_ref().map(|urls| urls.period(own, document));
        let mut period = public.map_or(Cow::Borrowed(own), Cow::Owned);
        let extent = Extent { from: from - own.start, to: to.map(|to| to - own.start), limit: None };
        if part.shape == Shape::Uniform
            && let Some(ladder) = self.ladders.at(snapshot, from)
        {
            uniform::ad(period.to_mut(), document, None, &ladder, extent.from + text::UNKNOWN_LENGTH);
            links = LinkKinds::default();
        }
        let notation = Notation {
            live: snapshot.window.is_some(),
            explicit: true,
            ept_delta: snapshot.options.ept_delta,
        };
        PeriodText { period: &period, extent, notation, links, mixed, proxied: None }.write(|_| {})
    }

    fn write_content(&self, index: usize, part: Part) -> PeriodTemplate {
        let Part { from, to, between, shape, mixed, .. } = part;
        let period = &self.periods()[index];
        let extent = Extent {
            from: from - period.start,
            to: to.map(|to| to - period.start),
            limit: self.snapshot.window.and_then(|window| window.limit).map(|limit| limit - period.start),
        };
        let notation = Notation {
            live: self.snapshot.window.is_some(),
            // ExoPlayer counts `@duration` segments from times that it truncates to milliseconds, and
            // so can load one past the cut. video.js takes `@endNumber` for a count.
            explicit: self.snapshot.window.is_some() || !part.is_round || shape == Shape::Uniform,
            ept_delta: self.snapshot.options.ept_delta,
        };
        // A cue is not offered downstream once its break is filled, nor while it yet may be.
        let spent = |at: &Break| {
            between.contains(&Some(at.id))
                || (self.snapshot.may_fill && at.opening.is_none())
                || (shape == Shape::Guided && at.is_left_to_player())
        };
        let shown = |event: &&Event| {
            (from..to.unwrap_or(Time::MAX)).contains(&period.place_of(event))
                && !(event.is_cue
                    && event.time.and_then(|time| self.snapshot.break_of_cue(time)).is_some_and(spent))
        };
        let (mut written, mut links) = (Cow::Borrowed(period), part.links);
        if let Some(shift) = part.text_shift {
            text::use_copies(written.to_mut(), index, &extent, shift);
        }
        if shape == Shape::Uniform
            && let Some(ladder) = self.ladders.at(&self.snapshot, from)
            && !uniform::content(written.to_mut(), &self.snapshot, &ladder)
        {
            links = LinkKinds::default();
        }
        PeriodText { period: &written, extent, notation, links, mixed, proxied: None }.write(|out| {
            for stream in &period.event_streams {
                if self.snapshot.window.is_some()
                    || stream.events.is_empty()
                    || stream.events.iter().any(|event| shown(&event))
                {
                    events::write(stream, stream.events.iter().filter(shown), from, &mut out.text);
                }
            }
            if shape == Shape::Guided {
                out.hole(PeriodHole::GuideEvents);
            }
        })
    }

    fn write_timing(&self, slot: &Slot<'_>, id: &str, out: &mut String) {
        let origin = match slot.body {
            Body::Content { period, .. } => self.snapshot.mpd.periods.get(period),
            Body::Ad { at, .. } | Body::Alternate { at, .. } => self
                .snapshot
                .window
                .is_none()
                .then(|| self.snapshot.mpd.periods.get(self.snapshot.mpd.period_at(at.start())))
                .flatten(),
        };
        out.push_str(id);
        // After a remote Period only the player can know the start.
        if origin.is_none_or(|origin| !origin.floating) {
            out.push_str("\" start=\"");
            slot.start.push_xs(out);
        }
        if let Some(length) = slot.end.map(|end| end - slot.start).filter(|&length| length > Time::ZERO) {
            out.push_str("\" duration=\"");
            length.push_xs(out);
        }
        out.push('"');
    }

    /// The origin's events under an ad, and the ad's beacons.
    fn write_ad_events(&self, slot: &Slot<'_>, out: &mut String) {
        let Body::Ad { at, ad, from: start, .. } = slot.body else { return };
        if let Some(beacons) = ad.and_then(|ad| ad.beacons.as_deref()) {
            out.push_str(beacons.as_event_stream());
        }
        if at.event_streams.is_empty() {
            return;
        }
        let under = self.events.within(start..slot.end.map_or(Time::MAX, |end| start + (end - slot.start)));
        // The ad that the origin had here is not seen, so it must not be counted.
        for id in at.event_streams.iter().filter(|id| !id.counts_an_ad()) {
            let mut found = under
                .iter()
                .map(|place| place.in_mpd(&self.snapshot.mpd))
                .filter(|(stream, _)| stream.id == *id)
                .peekable();
            let empty = EventStream::empty(id.clone());
            if let Some(stream) = found.peek().map(|found| found.0).or(self.snapshot.window.map(|_| &empty)) {
                events::write(stream, found.map(|(_, event)| event), start, out);
            }
        }
    }
}

/// The escaped URL below which the session's tracked segments are.
struct SegmentFolder {
    text: String,
    /// How much of it names the proxy.
    proxy: usize,
}

impl SegmentFolder {
    fn of(viewer: &Viewer<'_>) -> Self {
        let mut text = String::with_capacity(viewer.proxy.len() + viewer.segments.len());
        escape_into(&mut text, viewer.proxy);
        let proxy = text.len();
        escape_into(&mut text, viewer.segments);
        Self { text, proxy }
    }

    fn write(&self, slot: &Slot<'_>, out: &mut String) {
        let Body::Ad { at, place, ad: Some(PodAd { tracked: true, .. }), .. } = slot.body else {
            return out.push_str(&self.text[..self.proxy]);
        };
        out.push_str(&self.text);
        SegmentPath::push_place_part(out, at.id, place);
    }
}

/// The escaped ids of the Periods written so far.
struct Ids {
    text: String,
    starts: Vec<usize>,
}

impl Ids {
    fn with_capacity(periods: usize) -> Self {
        Self { text: String::with_capacity(32 * periods), starts: Vec::with_capacity(periods) }
    }

    fn push(&mut self, slot: &Slot<'_>, snapshot: &Snapshot) {
        self.starts.push(self.text.len());
        slot.push_id(snapshot, escape_into, &mut self.text);
    }

    /// The id that many Periods before the last.
    fn back(&self, steps: usize) -> &str {
        let index = self.starts.len() - 1 - steps;
        &self.text[self.starts[index]..self.starts.get(index + 1).copied().unwrap_or(self.text.len())]
    }
}
