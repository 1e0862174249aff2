//! A journal's line, as any release writes it.

use std::borrow::Cow;

use compact_str::CompactString;
use jiff::Timestamp;
use serde::Deserialize;
use serde::de::IgnoredAny;

pub struct Line {
    pub time: Timestamp,
    pub channel: CompactString,
    /// `[session.uuid]`.
    pub session: Option<CompactString>,
    /// Names one session's break.
    pub transaction: Option<CompactString>,
    /// The break's id. A beacon's line has none.
    pub break_id: Option<CompactString>,
    /// `[content.path]`. The second release wrote none.
    pub title: Option<CompactString>,
    pub entry: Entry,
}

pub enum Entry {
    AdCall { outcome: CompactString, took_ms: u64 },
    Decision(Decision),
    Beacon(Beacon),
}

pub struct Decision {
    pub decided_by: CompactString,
    pub rule: Option<CompactString>,
    pub action: Option<CompactString>,
    pub ads: Vec<Placed>,
    pub skipped: Vec<Skipped>,
}

/// One Period of an ad.
#[derive(Deserialize)]
pub struct Placed {
    pub ad: Option<CompactString>,
    pub creative: Option<CompactString>,
    pub ad_title: Option<CompactString>,
    /// In seconds.
    pub duration: f64,
    pub tracked: bool,
    #[serde(default)]
    pub continues: bool,
}

#[derive(Deserialize)]
pub struct Skipped {
    pub ad: Option<CompactString>,
    pub reason: CompactString,
}

pub struct Beacon {
    pub ad: Option<CompactString>,
    /// The second release wrote neither this nor `url_index`.
    pub creative: Option<CompactString>,
    pub url_index: Option<u16>,
    pub event: CompactString,
    pub tracker: Option<CompactString>,
    pub due: Option<CompactString>,
    pub outcome: CompactString,
}

impl Beacon {
    pub fn is_sent(&self) -> bool {
        self.outcome == "sent"
    }

    /// The others are of a break, or of an ad that could not play.
    pub fn is_of_an_ad(&self) -> bool {
        !matches!(self.event.as_str(), "error" | "breakStart" | "breakEnd")
    }
}

/// The fields of all kinds together, since serde reads a tagged enum through a copy of the line.
#[derive(Deserialize)]
struct Fields<'a> {
    time: Timestamp,
    #[serde(borrow)]
    kind: Cow<'a, str>,
    channel: CompactString,
    session: Option<CompactString>,
    transaction: Option<CompactString>,
    #[serde(rename = "break")]
    break_id: Option<CompactString>,
    title: Option<CompactString>,
    outcome: Option<CompactString>,
    took_ms: Option<u64>,
    decided_by: Option<CompactString>,
    rule: Option<CompactString>,
    action: Option<CompactString>,
    ads: Option<Vec<Placed>>,
    #[serde(default)]
    skipped: Vec<Skipped>,
    ad: Option<CompactString>,
    creative: Option<CompactString>,
    url_index: Option<u16>,
    event: Option<CompactString>,
    tracker: Option<CompactString>,
    due: Option<CompactString>,
}

impl Line {
    /// `None` for a line that is sound and is not about ads.
    pub fn parse(text: &[u8]) -> Result<Option<Self>, String> {
        if !text.starts_with(b"{") {
            return Err("it is not a JSON object".into());
        }
        let fields: Fields<'_> = match serde_json::from_slice(text) {
            Ok(fields) => fields,
            Err(_) if is_about_something_else(text) => return Ok(None),
            // The parser was given one line, so its own line number would mislead.
            Err(error) => return Err(error.to_string().replace(" at line 1 column ", " at column ")),
        };
        let missing = |name: &str| format!("missing field `{name}`");
        let entry = match &*fields.kind {
            "ad_call" => Entry::AdCall {
                outcome: fields.outcome.ok_or_else(|| missing("outcome"))?,
                took_ms: fields.took_ms.ok_or_else(|| missing("took_ms"))?,
            },
            "decision" => Entry::Decision(Decision {
                decided_by: fields.decided_by.ok_or_else(|| missing("decided_by"))?,
                rule: fields.rule,
                action: fields.action,
                ads: fields.ads.ok_or_else(|| missing("ads"))?,
                skipped: fields.skipped,
            }),
            "beacon" => Entry::Beacon(Beacon {
                ad: fields.ad,
                creative: fields.creative,
                url_index: fields.url_index,
                event: fields.event.ok_or_else(|| missing("event"))?,
                tracker: fields.tracker,
                due: fields.due,
                outcome: fields.outcome.ok_or_else(|| missing("outcome"))?,
            }),
            other if is_other_kind(other) => return Ok(None),
            other => return Err(format!("{other:?} is not a kind of line")),
        };
        let Fields { time, channel, session, transaction, break_id, title, .. } = fields;
        Ok(Some(Self { time, channel, session, transaction, break_id, title, entry }))
    }
}

/// Whether it is of another kind, or is the log's, which a container's output mixes with `--journal -`.
fn is_about_something_else(text: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Head {
        kind: Option<String>,
        level: Option<IgnoredAny>,
    }
    let Ok(head) = serde_json::from_slice::<Head>(text) else { return false };
    head.kind.as_deref().is_some_and(is_other_kind) || head.level.is_some()
}

/// A later release may add kinds. One that no release would spell so is damage, and must not pass in silence.
fn is_other_kind(kind: &str) -> bool {
    let is_snake_case =
        !kind.is_empty() && kind.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    is_snake_case && !matches!(kind, "ad_call" | "decision" | "beacon")
}
