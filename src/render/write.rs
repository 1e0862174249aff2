//! A plan as MPD text. Each part of an origin Period is written once, for all who ask for it.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::RwLock;

use super::ad_texts::{AdTexts, Variant};
use super::content_urls::ContentUrls;
use super::ending::turns_static;
use super::events;
use super::form::Style;
use super::guide::{Guide, PeriodPlace};
use super::hole::{Hole, Template, with_token_holes};
use super::output::Output;
use super::patch::{Patches, PlayerVersion, Unpatchable, Version};
use super::period::PeriodText;
use super::root::{self, Root, Totals};
use super::route::SegmentPath;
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
    by_part: foldhash::HashMap<Part, Arc<Template>>,
    bytes: usize,
}

/// All that the text of a content Period depends on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Part {
    period: usize,
    from: Time,
    to: Option<Time>,
    between: [Option<BreakId>; 2],
    links: LinkKinds,
    style: Style,
    /// It starts and ends where every player works out its length exactly, or as the origin has it.
    is_round: bool,
    /// Where its origin Period would start in the output, if its subtitles are copies.
    text_shift: Time,
}

/// Writes the MPDs of one snapshot, and keeps the text that they share.
pub struct Renderer {
    pub snapshot: Arc<Snapshot>,
    /// The snapshot's Periods with the URLs that players get, if those are not the origin's.
    public_periods: Option<Vec<Period>>,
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

    pub fn write(&self, slots: &[Slot<'_>], viewer: &Viewer<'_>) -> Output {
        let totals = Totals::of_session(&self.snapshot, slots, viewer.form.uniform);
        let root = match &self.static_root {
            Some(root) if turns_static(&self.snapshot, slots, viewer.form.uniform) => root,
            _ => self
                .patches
                .root(viewer, totals.with_ads)
                .unwrap_or(&self.roots[usize::from(totals.with_ads)]),
        };
        self.write_in(root, &totals, slots, viewer, None)
    }

    /// The MPD Patch for a player that has `held` of what [`Renderer::write`] gives.
    pub fn write_patch(
        &self,
        slots: &[Slot<'_>],
        viewer: &Viewer<'_>,
        held: &PlayerVersion,
    ) -> Result<String, Unpatchable> {
        let totals = &Totals::of_session(&self.snapshot, slots, viewer.form.uniform);
        self.patches.write(
            &Version { snapshot: &self.snapshot, periods: self.periods(), slots, totals, viewer },
            held,
        )
    }

    fn periods(&self) -> &[Period] {
        self.public_periods.as_ref().unwrap_or(&self.snapshot.mpd.periods)
    }

    /// An MPD that leaves the guide's breaks to the player, and names no session.
    pub fn write_guided(&self, slots: &[Slot<'_>], viewer: &Viewer<'_>, guide: &Guide<'_>) -> Output {
        let totals = Totals::of(&self.snapshot, slots);
        self.write_in(&self.guided_roots[usize::from(totals.with_ads)], &totals, slots, viewer, Some(guide))
    }

    /// One of a guided MPD's pods, as a static MPD.
    pub fn write_pod(&self, slots: &[Slot<'_>], viewer: &Viewer<'_>) -> Output {
        let totals = Totals::of_pod(&self.snapshot, slots);
        self.write_in(&Root::of_pod(&self.snapshot.mpd), &totals, slots, viewer, None)
    }

    fn write_in(
        &self,
        root: &Root,
        totals: &Totals,
        slots: &[Slot<'_>],
        viewer: &Viewer<'_>,
        guide: Option<&Guide<'_>>,
    ) -> Output {
        let hint = self.size_hint.load(Ordering::Relaxed);
        let mut out = Output::new(viewer.gzip, hint);
        let tokens = LazyCell::new(|| TokenText::of(viewer.tokens));
        let text_urls = LazyCell::new(|| TextUrls::of(viewer.proxy, viewer.path));
        let fill_root = |hole, out: &mut Output| match hole {
            Hole::Totals => out.personal(|text| {
                self.patches.write_id(&self.snapshot.mpd, viewer, text);
                totals.write(&self.snapshot.mpd, text);
            }),
            Hole::PatchLocation => {
                let version =
                    Version { snapshot: &self.snapshot, periods: self.periods(), slots, totals, viewer };
                out.personal(|text| self.patches.write_location(&version, text));
            }
            Hole::Location => {
                out.personal(|text| escape_into(text, viewer.proxy));
                out.personal(|text| escape_into(text, viewer.path));
            }
            Hole::Token(place) => out.personal(|text| tokens.write(place, text)),
            _ => out.personal(|text| text.push_str(&format!("{:.3}", viewer.now))),
        };
        out.template(&root.head, fill_root);
        let (mut ids, mut base) = (Ids::with_capacity(slots.len()), None);
        for (index, slot) in slots.iter().enumerate() {
            ids.push(slot, &self.snapshot);
            let links = self.snapshot.links(&slots[..=index]);
            let template =
                self.template(slot, links.kinds, Style { guided: guide.is_some(), ..totals.style });
            out.template(&template, |hole, out| match hole {
                Hole::Link(set) => out.personal(|text| text.push_str(ids.back(links.back[set].into()))),
                Hole::Text(place) => out.personal(|text| text_urls.write(place, text)),
                Hole::Timing => self.write_timing(slot, ids.back(0), out),
                Hole::Base => base.get_or_insert_with(|| Base::of(viewer)).write(slot, out),
                Hole::Proxy => out.personal(|text| escape_into(text, viewer.proxy)),
                Hole::Token(place) => out.personal(|text| tokens.write(place, text)),
                _ => match guide.zip(PeriodPlace::of(slots, index)) {
                    Some((guide, place)) => out.personal(|text| guide.write_events(&place, text)),
                    None => self.write_ad_events(slot, out),
                },
            });
        }
        out.template(&root.tail, fill_root);
        if out.len() > hint {
            self.size_hint.store(out.len() + out.len() / 16, Ordering::Relaxed);
        }
        out
    }

    fn template(&self, slot: &Slot<'_>, links: LinkKinds, style: Style) -> Arc<Template> {
        match slot.body {
            Body::Content { period, from, to, between } => {
                let origin = &self.snapshot.mpd.periods[period];
                let is_as_origin = slot.start == origin.start && from == origin.start && to.is_none();
                let is_whole = |time: Time| time.as_nanos() % Time::from_secs(1).as_nanos() == 0;
                let is_round = is_as_origin
                    || self.snapshot.window.is_some()
                    || is_whole(slot.start) && slot.end.is_none_or(is_whole);
                let has_copies = style.copies_text && text::has_sidecar(origin);
                let text_shift = if has_copies { slot.start - (from - origin.start) } else { Time::ZERO };
                self.content(Part { period, from, to, between, links, style, is_round, text_shift })
            }
            Body::Ad { fitted, ad, from, length, .. } => {
                let ladder = if style.uniform { self.ladders.at(&self.snapshot, from) } else { None };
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
                        tracked: ad.is_some_and(|ad| ad.tracked),
                        direct_audio: ad.is_some_and(|ad| ad.direct_audio),
                        mixed: style.mixed,
                        ept_delta: self.snapshot.options.ept_delta,
                        ladder: ladder.as_ref().map(|ladder| ladder.key),
                    },
                    ladder.as_deref(),
                )
            }
        }
    }

    fn content(&self, part: Part) -> Arc<Template> {
        if let Some(template) = self.pieces.read().by_part.get(&part) {
            return template.clone();
        }
        let template = Arc::new(with_token_holes(self.write_content(part)));
        let mut pieces = self.pieces.write();
        if pieces.bytes < MAX_PIECE_BYTES {
            pieces.bytes += template.text.len();
            pieces.by_part.insert(part, template.clone());
        }
        template
    }

    fn write_content(&self, part: Part) -> Template {
        let Part { from, to, between, style, .. } = part;
        let period = &self.periods()[part.period];
        let extent = Extent {
            from: from - period.start,
            to: to.map(|to| to - period.start),
            limit: self.snapshot.window.and_then(|window| window.limit).map(|limit| limit - period.start),
            live: self.snapshot.window.is_some(),
            // ExoPlayer counts `@duration` segments from times that it truncates to milliseconds, and
            // so can load one past the cut. video.js takes `@endNumber` for a count.
            explicit: self.snapshot.window.is_some() || !part.is_round || style.uniform,
            ept_delta: self.snapshot.options.ept_delta,
        };
        // A cue is not offered downstream once its break is filled, nor while it yet may be.
        let spent = |at: &Break| {
            between.contains(&Some(at.id))
                || (self.snapshot.may_fill && at.opening.is_none())
                || (style.guided && at.is_left_to_player())
        };
        let shown = |event: &&Event| {
            (from..to.unwrap_or(Time::MAX)).contains(&period.place_of(event))
                && !(event.is_cue
                    && event.time.and_then(|time| self.snapshot.break_of_cue(time)).is_some_and(spent))
        };
        let (mut written, mut links) = (Cow::Borrowed(period), part.links);
        if style.copies_text && text::has_sidecar(period) {
            text::use_copies(written.to_mut(), part.period, &extent, part.text_shift);
        }
        if style.uniform
            && let Some(ladder) = self.ladders.at(&self.snapshot, from)
            && !uniform::content(written.to_mut(), &self.snapshot, &ladder)
        {
            links = LinkKinds::default();
        }
        PeriodText { period: &written, extent, links, mixed: style.mixed, proxied: None }.write(|out| {
            for stream in &period.event_streams {
                if self.snapshot.window.is_some()
                    || stream.events.is_empty()
                    || stream.events.iter().any(|event| shown(&event))
                {
                    events::write(stream, stream.events.iter().filter(shown), from, &mut out.text);
                }
            }
            if style.guided {
                out.hole(Hole::Events);
            }
        })
    }

    fn write_timing(&self, slot: &Slot<'_>, id: &str, out: &mut Output) {
        let origin = match slot.body {
            Body::Content { period, .. } => self.snapshot.mpd.periods.get(period),
            Body::Ad { at, .. } => self
                .snapshot
                .window
                .is_none()
                .then(|| self.snapshot.mpd.periods.get(self.snapshot.mpd.period_at(at.start())))
                .flatten(),
        };
        out.personal(|text| text.push_str(id));
        out.personal(|text| {
            // After a remote Period only the player can know the start.
            if origin.is_none_or(|origin| !origin.floating) {
                text.push_str("\" start=\"");
                slot.start.push_xs(text);
            }
            if let Some(length) = slot.end.map(|end| end - slot.start).filter(|&length| length > Time::ZERO) {
                text.push_str("\" duration=\"");
                length.push_xs(text);
            }
            text.push('"');
        });
    }

    /// The origin's events under an ad, and the ad's callbacks.
    fn write_ad_events(&self, slot: &Slot<'_>, out: &mut Output) {
        let Body::Ad { at, ad, from: start, .. } = slot.body else { return };
        if let Some(callbacks) = ad.and_then(|ad| ad.callbacks.as_deref()) {
            out.personal(|text| text.push_str(callbacks));
        }
        if at.event_streams.is_empty() {
            return;
        }
        let under = self.events.within(start..slot.end.map_or(Time::MAX, |end| start + (end - slot.start)));
        for id in &at.event_streams {
            let mut found = under
                .iter()
                .map(|place| place.in_mpd(&self.snapshot.mpd))
                .filter(|(stream, _)| stream.id == *id)
                .peekable();
            let empty = EventStream::empty(id.clone());
            if let Some(stream) = found.peek().map(|found| found.0).or(self.snapshot.window.map(|_| &empty)) {
                out.personal(|text| events::write(stream, found.map(|(_, event)| event), start, text));
            }
        }
    }
}

/// The escaped URL below which the session's tracked segments are.
struct Base {
    text: String,
    /// How much of it names the proxy.
    proxy: usize,
}

impl Base {
    fn of(viewer: &Viewer<'_>) -> Self {
        let mut text = String::with_capacity(viewer.proxy.len() + viewer.segments.len());
        escape_into(&mut text, viewer.proxy);
        let proxy = text.len();
        escape_into(&mut text, viewer.segments);
        Self { text, proxy }
    }

    fn write(&self, slot: &Slot<'_>, out: &mut Output) {
        let Body::Ad { at, place, ad: Some(PodAd { tracked: true, .. }), .. } = slot.body else {
            return out.personal(|text| text.push_str(&self.text[..self.proxy]));
        };
        out.personal(|text| text.push_str(&self.text));
        out.personal(|text| SegmentPath::push_place_part(text, at.id, place));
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
