//! The CSV: a row for each day, channel and ad.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;

use compact_str::CompactString;
use jiff::civil::Date;
use jiff::tz::TimeZone;

use super::line::{Beacon, Decision, Entry, Line};
use super::plays::{Plays, RecentEvents};

/// VAST's events, and their columns.
const EVENTS: [(&str, &str); 6] = [
    ("impression", "impressions"),
    ("start", "starts"),
    ("firstQuartile", "first_quartiles"),
    ("midpoint", "midpoints"),
    ("thirdQuartile", "third_quartiles"),
    ("complete", "completes"),
];
/// An ad server may give each play a creative id or a title of its own.
const MAX_NAMES: usize = 20;

pub struct Totals {
    zone: TimeZone,
    rows: BTreeMap<Key, Row>,
    recent: RecentEvents,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    day: Date,
    channel: CompactString,
    ad: AdName,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum AdName {
    Id(CompactString),
    /// `Ad@id` is optional, and an ad with none is known by its creative.
    Creative(Option<CompactString>),
}

#[derive(Default)]
struct Row {
    creatives: Names,
    titles: Names,
    placed: u64,
    untracked: u64,
    events: [Plays; EVENTS.len()],
    failed: u64,
}

/// The first in alphabetical order, so that the order of the files changes nothing.
#[derive(Default)]
struct Names(BTreeSet<CompactString>);

impl Totals {
    pub fn new(zone: TimeZone) -> Self {
        Self { zone, rows: BTreeMap::new(), recent: RecentEvents::default() }
    }

    pub fn add(&mut self, line: &Line) {
        match &line.entry {
            Entry::Decision(decision) => self.add_decision(line, decision),
            Entry::Beacon(beacon) if beacon.is_of_an_ad() => self.add_beacon(line, beacon),
            _ => {}
        }
    }

    fn add_decision(&mut self, line: &Line, decision: &Decision) {
        for placed in decision.ads.iter().filter(|placed| !placed.continues) {
            let key = self.key(line, placed.ad.as_ref(), placed.creative.as_ref());
            let row = self.rows.entry(key).or_default();
            row.creatives.add(placed.creative.as_ref());
            row.titles.add(placed.ad_title.as_ref());
            row.placed += 1;
            row.untracked += u64::from(!placed.tracked);
        }
    }

    fn add_beacon(&mut self, line: &Line, beacon: &Beacon) {
        let key = self.key(line, beacon.ad.as_ref(), beacon.creative.as_ref());
        let row = self.rows.entry(key).or_default();
        row.creatives.add(beacon.creative.as_ref());
        if !beacon.is_sent() {
            row.failed += 1;
        } else if let Some(column) = EVENTS.iter().position(|(event, _)| *event == beacon.event) {
            row.events[column].add(line, beacon, &mut self.recent);
        }
    }

    fn key(&self, line: &Line, ad: Option<&CompactString>, creative: Option<&CompactString>) -> Key {
        let ad = match ad {
            Some(id) => AdName::Id(id.clone()),
            None => AdName::Creative(creative.cloned()),
        };
        Key { day: self.zone.to_datetime(line.time).date(), channel: line.channel.clone(), ad }
    }

    pub fn write(&self, output: impl Write) -> csv::Result<()> {
        let mut csv = csv::Writer::from_writer(output);
        let leading = ["day", "channel", "ad", "creative", "ad_title", "placed", "untracked"];
        csv.write_record(leading.into_iter().chain(EVENTS.map(|(_, column)| column)).chain(["failed"]))?;
        for (key, row) in &self.rows {
            let ad = if let AdName::Id(id) = &key.ad { id.as_str() } else { "" };
            csv.write_field(key.day.to_string())?;
            for text in [key.channel.as_str(), ad, &row.creatives.joined(), &row.titles.joined()] {
                csv.write_field(as_text(text))?;
            }
            let plays = row.events.iter().map(Plays::count);
            let counts = [row.placed, row.untracked].into_iter().chain(plays).chain([row.failed]);
            csv.write_record(counts.map(|count| count.to_string()))?;
        }
        Ok(csv.flush()?)
    }
}

impl Names {
    fn add(&mut self, name: Option<&CompactString>) {
        let Some(name) = name.filter(|name| !self.0.contains(*name)) else { return };
        self.0.insert(name.clone());
        // One more is kept than is shown, to know that there were more.
        if self.0.len() > MAX_NAMES + 1 {
            self.0.pop_last();
        }
    }

    fn joined(&self) -> String {
        let shown = self.0.iter().take(MAX_NAMES).map(CompactString::as_str);
        let more = (self.0.len() > MAX_NAMES).then_some("...");
        shown.chain(more).collect::<Vec<_>>().join(" | ")
    }
}

/// Puts an apostrophe before what a spreadsheet would take for a formula. In much of Europe a
/// spreadsheet splits a line at semicolons, so a cell can begin after one of those too.
fn as_text(text: &str) -> String {
    let guard = |part: &str| {
        let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        if start.starts_with(['=', '+', '-', '@']) { format!("'{part}") } else { part.to_owned() }
    };
    super::printable(text).split(';').map(guard).collect::<Vec<_>>().join(";")
}
