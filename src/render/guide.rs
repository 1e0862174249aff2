//! Server-guided insertion: breaks as Alternative MPD events (ISO/IEC 23009-1, 6th edition, 5.16).

use std::ops::Range;

use super::route::PodPath;
use crate::format::mpd::AlternativeKind;
use crate::format::time::Time;
use crate::format::xml::Element;
use crate::splice::{Body, GuidedBreak, Slot};

/// Shaka Player starts an event only while the content is playing, so a post-roll starts this early.
const POSTROLL_LEAD: Time = Time::from_millis(250);

/// The breaks that an MPD leaves to the player, and how it is to ask for their pods.
pub struct Guide<'a> {
    pub breaks: Vec<GuidedBreak>,
    pub pods: &'a PodUrls,
    /// How long before a break its pod may be asked for.
    pub lead: Time,
}

/// The resolution URLs of one stream's breaks.
pub struct PodUrls {
    /// Absolute, and up to the file's name.
    pub folder: String,
    /// What the URLs have themselves. With none, the player is to copy all of the MPD's query.
    /// Otherwise it copies only the session, since Shaka Player encodes anew what it copies.
    pub query: Option<String>,
}

/// Where a content Period is on the origin's timeline, and among the MPD's.
pub(super) struct PeriodPlace {
    span: Range<Time>,
    is_first: bool,
    is_last: bool,
}

impl PeriodPlace {
    /// `None` if the slot at `index` is not content.
    pub fn of(slots: &[Slot<'_>], index: usize) -> Option<Self> {
        let slot = slots.get(index)?;
        let Body::Content { from, .. } = slot.body else { return None };
        let to = slot.end.map_or(Time::MAX, |end| from + (end - slot.start));
        Some(Self { span: from..to, is_first: index == 0, is_last: index + 1 == slots.len() })
    }
}

impl Guide<'_> {
    /// The EventStreams of the breaks that start in that Period.
    pub(super) fn write_events(&self, period: &PeriodPlace, out: &mut String) {
        let is_here = |start: Time| {
            (period.is_first || start >= period.span.start) && (period.is_last || start < period.span.end)
        };
        for kind in AlternativeKind::ALL {
            let mut stream = Element::new("EventStream").with("schemeIdUri", kind.scheme());
            for guided in &self.breaks {
                if kind_of(guided) == kind && is_here(guided.span.start) {
                    stream.push(self.event(guided, period));
                }
            }
            if !stream.children.is_empty() {
                stream.push(self.request_param());
                stream.with("timescale", 1000).write(out);
            }
        }
    }

    fn event(&self, guided: &GuidedBreak, period: &PeriodPlace) -> Element {
        let kind = kind_of(guided);
        let is_postroll = guided.span.start >= period.span.end;
        let start = if is_postroll { period.span.end - POSTROLL_LEAD } else { guided.span.start };
        let start = start.max(period.span.start);
        let mut uri = [&self.pods.folder, &PodPath::file_name(guided.id) as &str].concat();
        if let Some(query) = &self.pods.query {
            uri.extend(["?", query]);
        }
        // An id has 32 bits, so one comes again after 49 days.
        let mut event = Element::new("Event")
            .with("id", guided.id.0.rem_euclid(1 << 32))
            .with("presentationTime", (start - period.span.start).as_millis());
        let mut presentation = Element::new(kind.element())
            .with("uri", uri)
            .with("earliestResolutionTimeOffset", self.lead.as_millis());
        // Neither kind has `maxDuration`, with which Shaka Player cuts short a viewer who joins late.
        if kind == AlternativeKind::Insert {
            // It has no duration either, which would cap the pod, so it plays only if it is forced.
            presentation.set("noJump", 2);
        } else {
            let duration = (guided.span.end - start).as_millis();
            event.set("duration", duration);
            // An event ends with its Period, and the break goes on.
            if guided.span.end > period.span.end {
                presentation.set("returnOffset", duration);
            }
        }
        if guided.returns_early {
            event.set("status", "update");
        }
        event.push(presentation);
        event
    }

    /// The session reaches a pod's URL from the MPD's own, so the text need not name it (Annex I).
    fn request_param(&self) -> Element {
        let template = if self.pods.query.is_some() { "session=$query:session$" } else { "$querypart$" };
        Element::new("RequestParam")
            .with("includeInRequests", "altmpd")
            .with("useMPDUrlQuery", true)
            .with("queryTemplate", template)
    }
}

fn kind_of(guided: &GuidedBreak) -> AlternativeKind {
    if guided.span.is_empty() { AlternativeKind::Insert } else { AlternativeKind::Replace }
}
