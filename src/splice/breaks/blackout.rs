//! Blackouts for an audience. They lie beside the stream's breaks, and over them only for the
//! viewers who are in that audience.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::pairing::event_ends;
use super::{Break, BreakId, Cue, CueCondition, Length, Mode, Signal, Source};
use crate::format::conditions::{Absent, Conditions, Facts};
use crate::format::mpd::Mpd;
use crate::format::time::Time;
use crate::splice::Alternate;

/// How long an event with no length and no end is taken to last.
pub const LONGEST_EVENT: Time = Time::from_secs(24 * 3600);
const FOR_EVER: Time = Time::from_secs(20 * 365 * 24 * 3600);
/// Two blackouts on the same terms that start this close together are one.
const SAME_START: Time = Time::from_secs(3);
/// A blackout's id is its start plus a few milliseconds, so that a break can start with it. Those of
/// the rules begin here, above any that a booking takes.
const RULES_ID_OFFSET: i64 = 10_007;

/// Who a blackout is for, and what they get.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    /// That of its `[[blackout]]`. `None` if it was booked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Arc<str>>,
    pub viewer: Conditions,
    /// Below the origin's URL, or a URL.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alternate: Option<String>,
    /// It does not hold in start-over and catch-up.
    pub replay: bool,
}

impl Terms {
    /// In doubt it holds, so a viewer whose fact is unknown is in it.
    pub fn hold_for(&self, viewer: &Facts) -> bool {
        self.viewer.hold(viewer, Absent::Holds)
    }
}

/// A blackout as it was asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct Order {
    pub terms: Arc<Terms>,
    pub when: When,
}

#[derive(Clone, Debug, PartialEq)]
pub enum When {
    Always,
    /// For as long as each segmentation event that meets the condition.
    Cued(Box<CueCondition>),
    Booked {
        id: BreakId,
        start: Time,
        length: Time,
    },
    /// The live stream has had it there. A start-over or a catch-up may lack its cue.
    Recorded {
        start: Time,
        length: Time,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Blackout {
    pub span: Break,
    pub terms: Arc<Terms>,
    /// It has no start or end of its own.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_always: bool,
    /// What its alternate has played, and where.
    #[serde(default, skip_serializing_if = "Alternate::is_empty")]
    pub played: Alternate,
}

impl Blackout {
    fn new(order: &Order, start: Time, end: Option<Time>) -> Self {
        let is_always = order.when == When::Always;
        let length = end.map_or(Length::Open, |end| Length::Known(end - start));
        let end = end.unwrap_or(start + if is_always { FOR_EVER } else { LONGEST_EVENT });
        let mut span =
            Break::announced(Signal { start, length, end, source: Source::Blackout }, Mode::Replace);
        span.id = match order.when {
            When::Booked { id, .. } => id,
            _ => BreakId(span.id.0 + RULES_ID_OFFSET),
        };
        Self { span, terms: order.terms.clone(), is_always, played: Alternate::default() }
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        let starts_together = (self.span.signal.start - other.span.signal.start).abs() <= SAME_START;
        self.terms == other.terms && self.is_always == other.is_always && (self.is_always || starts_together)
    }

    /// Gives it an id that `is_taken` does not know.
    pub fn take_free_id(&mut self, is_taken: impl Fn(BreakId) -> bool) {
        while is_taken(self.span.id) {
            self.span.id.0 += 1;
        }
    }
}

/// The blackouts that `orders` come to. `cues` are those of breaks, and the informative ones. One
/// that always holds starts at `earliest`.
pub fn ordered(orders: &[Order], cues: [&[Cue]; 2], mpd: &Mpd, earliest: Time) -> Vec<Blackout> {
    let has_cued = orders.iter().any(|order| matches!(order.when, When::Cued(_)));
    let events: Vec<_> =
        cues.into_iter().filter(|_| has_cued).flat_map(|cues| event_ends(cues, mpd)).collect();
    let (mut found, mut recorded) = (Vec::<Blackout>::new(), Vec::new());
    for order in orders {
        match &order.when {
            When::Always => found.push(Blackout::new(order, earliest, None)),
            When::Booked { start, length, .. } => {
                found.push(Blackout::new(order, *start, Some(*start + *length)))
            }
            When::Recorded { start, length } => {
                recorded.push(Blackout::new(order, *start, Some(*start + *length)))
            }
            When::Cued(condition) => {
                for &(cue, end) in events.iter().filter(|(cue, _)| condition.holds(cue, cue.duration)) {
                    let blackout = Blackout::new(order, cue.time, end);
                    match found.iter_mut().find(|other| other.is_same_as(&blackout)) {
                        Some(other) if other.span.signal.end < blackout.span.signal.end => *other = blackout,
                        Some(_) => {}
                        None => found.push(blackout),
                    }
                }
            }
        }
    }
    recorded.retain(|record| !found.iter().any(|known| known.is_same_as(record)));
    found.append(&mut recorded);
    found.retain(|blackout| blackout.span.signal.end > blackout.span.signal.start);
    found
}

/// One viewer's breaks: `breaks`, with `blackouts` laid over them, in order.
///
/// In a live stream this never changes what has been published, since it acts only on the starts and
/// ends that are fixed, and those are fixed ahead of what is published.
pub fn lay_over<'a>(breaks: &'a [Break], blackouts: impl Iterator<Item = &'a Break>) -> Vec<Break> {
    let mut all: Vec<&Break> = breaks.iter().filter(|known| known.is_blackout()).chain(blackouts).collect();
    all.sort_by_key(|blackout| (blackout.opening.is_none(), blackout.start(), blackout.id));
    let hidden = one_after_another(all);
    let mut laid: Vec<Break> = Vec::with_capacity(breaks.len() + hidden.len());
    for ad_break in breaks.iter().filter(|known| !known.is_blackout()) {
        let start = ad_break.start();
        let is_inside = |blackout: &Break| match (&blackout.opening, &ad_break.opening) {
            (None, Some(_)) => false,
            (Some(_), Some(_)) => blackout.start() <= start && blackout.end.is_none_or(|end| start < end),
            // No ad server is asked about a break that will most likely be hidden.
            (_, None) => (blackout.start()..blackout.expected_end()).contains(&start),
        };
        if hidden.iter().any(is_inside) {
            continue;
        }
        let mut ad_break = ad_break.clone();
        let next = hidden
            .iter()
            .filter_map(|blackout| Some(blackout.opening.as_ref()?.start))
            .find(|&at| at > start);
        if ad_break.opening.is_some() {
            ad_break.end = ad_break.end.into_iter().chain(next).min();
        }
        laid.push(ad_break);
    }
    laid.extend(hidden);
    laid.sort_by_key(|ad_break| (ad_break.opening.is_none(), ad_break.start()));
    laid
}

/// Of two that overlap, the earlier runs to its end, and the later takes over there.
fn one_after_another(blackouts: Vec<&Break>) -> Vec<Break> {
    let mut chain: Vec<Break> = Vec::new();
    let mut free_from = Some(Time::MIN);
    for blackout in blackouts {
        let mut blackout = blackout.clone();
        if let Some(opening) = &mut blackout.opening {
            let Some(earliest) = free_from.filter(|&from| blackout.end.is_none_or(|end| end > from)) else {
                continue;
            };
            opening.start = opening.start.max(earliest);
            free_from = blackout.end;
        }
        chain.push(blackout);
    }
    chain
}
