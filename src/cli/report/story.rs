//! `--session`: what one viewer was given in each break, and why.

use std::collections::{BTreeMap, HashMap};
use std::fmt::{self, Display};

use compact_str::CompactString;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::line::{Beacon, Decision, Entry, Line, Placed, Skipped};
use super::printable;
use crate::format::reason::Reason;
use crate::session::session_uuid;

pub struct Story<'a> {
    /// The session's id, or its UUID.
    session: &'a str,
    zone: TimeZone,
    /// An id has another UUID on each channel.
    uuids: HashMap<CompactString, String>,
    /// By transaction.
    breaks: BTreeMap<Option<CompactString>, Break>,
}

#[derive(Default)]
struct Break {
    channel: CompactString,
    id: Option<CompactString>,
    title: Option<CompactString>,
    sentences: Vec<(Timestamp, String)>,
}

impl<'a> Story<'a> {
    pub fn new(session: &'a str, zone: TimeZone) -> Self {
        Self { session, zone, uuids: HashMap::new(), breaks: BTreeMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.breaks.is_empty()
    }

    pub fn add(&mut self, line: &Line) {
        let Some(session) = &line.session else { return };
        let uuid = self.uuids.entry(line.channel.clone());
        let uuid = uuid.or_insert_with(|| session_uuid(&line.channel, self.session));
        if session != uuid.as_str() && !session.eq_ignore_ascii_case(self.session) {
            return;
        }
        let ad_break = self.breaks.entry(line.transaction.clone()).or_default();
        ad_break.channel.clone_from(&line.channel);
        ad_break.id = ad_break.id.take().or_else(|| line.break_id.clone());
        ad_break.title = ad_break.title.take().or_else(|| line.title.clone());
        let sentences = match &line.entry {
            Entry::AdCall { outcome, took_ms } => vec![tell_call(outcome, *took_ms)],
            Entry::Decision(decision) => tell_decision(decision),
            Entry::Beacon(beacon) => vec![tell_beacon(beacon)],
        };
        ad_break.sentences.extend(sentences.into_iter().map(|sentence| (line.time, sentence)));
    }
}

impl Display for Story<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut breaks: Vec<&Break> = self.breaks.values().collect();
        breaks.sort_by_key(|ad_break| ad_break.sentences.iter().map(|(time, _)| *time).min());
        for Break { channel, id, title, sentences } in breaks {
            let title = optional(", title ", title.as_ref());
            let heading = format!("Channel {channel}{title}{}", optional(", break ", id.as_ref()));
            writeln!(f, "{}", printable(&heading))?;
            let mut sentences: Vec<_> = sentences.iter().collect();
            sentences.sort_by_key(|(time, _)| *time);
            for (time, sentence) in sentences {
                let time = time.to_zoned_datetime(self.zone.clone());
                writeln!(f, "  {}  {}", time.strftime("%F %T %Z"), printable(sentence))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

fn optional(label: &str, value: Option<&CompactString>) -> String {
    value.map(|value| format!("{label}{value}")).unwrap_or_default()
}

fn name_ad(id: Option<&CompactString>) -> String {
    id.map_or_else(|| "an ad with no id".into(), |id| format!("ad {id}"))
}

fn tell_call(outcome: &str, took_ms: u64) -> String {
    let what = match outcome {
        "ads" => "answered with ads",
        "no_ad" => "had no ad",
        "timeout" => "timed out",
        "error" => "failed",
        other => other,
    };
    format!("The ad server {what} after {took_ms} ms")
}

fn tell_decision(decision: &Decision) -> Vec<String> {
    let source = match decision.decided_by.as_str() {
        "ad_server" => "Decided from the ad server's answer",
        "push" => "Decided from ads pushed through the API",
        "pod" => "Decided from the rules' fixed pod",
        _ => "Decided with no ads on offer",
    };
    let mut summary = source.to_owned();
    if let Some(rule) = &decision.rule {
        summary += &format!(", under the rule or blackout \"{rule}\"");
    }
    match decision.action.as_deref() {
        None | Some("fill") => {}
        Some("content") => summary += ": the programme plays on",
        Some("slate") => summary += ": slate plays",
        Some("remove") => summary += ": the break is removed",
        Some(other) => summary += &format!(": {other}"),
    }
    let ads = decision.ads.chunk_by(|_, next| next.continues).filter_map(tell_placed);
    [summary].into_iter().chain(ads).chain(decision.skipped.iter().map(tell_skipped)).collect()
}

/// `periods` are those of one ad.
fn tell_placed(periods: &[Placed]) -> Option<String> {
    let first = periods.first()?;
    let seconds: f64 = periods.iter().map(|period| period.duration).sum();
    let title = first.ad_title.as_ref().map(|title| format!(" \"{title}\"")).unwrap_or_default();
    let creative = optional(", creative ", first.creative.as_ref());
    let tracking = if first.tracked { "" } else { ". The proxy sends no beacons for it" };
    Some(format!("Placed {}{title}{creative}, {seconds:.1} s{tracking}", name_ad(first.ad.as_ref())))
}

fn tell_skipped(Skipped { ad, reason }: &Skipped) -> String {
    let what = match ad.as_deref() {
        None => "Skipped".into(),
        Some(stand_in @ ("slate" | "filler")) => format!("Skipped the {stand_in}"),
        Some(id) => format!("Skipped ad {id}"),
    };
    match Reason::ALL.iter().find(|known| known.name() == reason.as_str()) {
        Some(known) => format!("{what}: {} ({reason})", known.meaning()),
        None => format!("{what}: {reason}"),
    }
}

fn tell_beacon(beacon: &Beacon) -> String {
    let ad =
        if beacon.is_of_an_ad() { format!(" of {}", name_ad(beacon.ad.as_ref())) } else { String::new() };
    let tracker = optional(" to ", beacon.tracker.as_ref());
    format!("Beacon {}{ad}{tracker}: {}", beacon.event, beacon.outcome)
}
