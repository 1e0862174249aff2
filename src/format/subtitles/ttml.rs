//! TTML 1, section 10: an element's times count from its parent's begin, and end with it.
//!
//! The document is edited as a stream of events, since white space between spans is text.

use std::ops::Range;

use quick_xml::events::attributes::Attribute;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, Writer};

use super::clock::{self, Excerpt};
use crate::format::time::Time;

const TIMING: [&str; 3] = ["begin", "end", "dur"];
const MAX_DEPTH: usize = 64;

/// An open element: when it is active in the file, and when it begins in the excerpt.
#[derive(Clone)]
struct Parent {
    active: Range<Time>,
    begins: Time,
}

/// What frames and ticks are worth. `kiloframe` is the length of a thousand frames.
#[derive(Clone, Copy, Default)]
struct Rates {
    kiloframe: Time,
    ticks_per_second: i64,
}

pub(super) fn excerpt(text: &str, excerpt: Excerpt) -> Result<String, String> {
    let (mut reader, mut writer) = (Reader::from_str(text), Writer::new(Vec::new()));
    let (mut open, mut rates) = (Vec::<Parent>::new(), Rates::default());
    let whole = Parent { active: Time::ZERO..excerpt.to, begins: Time::ZERO };
    loop {
        let event = reader.read_event().map_err(|error| error.to_string())?;
        let is_empty = matches!(event, Event::Empty(_));
        let event = match event {
            Event::Eof if rates.ticks_per_second == 0 => return Err("it has no tt element".into()),
            Event::Eof => return String::from_utf8(writer.into_inner()).map_err(|error| error.to_string()),
            // It may name another encoding than the UTF-8 that is written.
            Event::Decl(_) => continue,
            Event::Start(_) if open.len() >= MAX_DEPTH => return Err("it is nested too deeply".into()),
            Event::Start(tag) | Event::Empty(tag) => {
                if tag.local_name().as_ref() == "tt" {
                    rates = Rates::of(&tag);
                }
                let Some((retimed, own)) = retime(&tag, open.last().unwrap_or(&whole), rates, excerpt) else {
                    if !is_empty {
                        reader.read_to_end(tag.name()).map_err(|error| error.to_string())?;
                    }
                    continue;
                };
                if is_empty {
                    Event::Empty(retimed)
                } else {
                    open.push(own);
                    Event::Start(retimed)
                }
            }
            Event::End(tag) => {
                open.pop();
                Event::End(tag)
            }
            other => other,
        };
        writer.write_event(event).map_err(|error| error.to_string())?;
    }
}

/// `None` for an element that is not active in the excerpt.
fn retime(
    tag: &BytesStart<'_>,
    parent: &Parent,
    rates: Rates,
    excerpt: Excerpt,
) -> Option<(BytesStart<'static>, Parent)> {
    let [begin, end, duration] = TIMING.map(|name| rates.time(&attribute(tag, name)?));
    if begin.or(end).or(duration).is_none() {
        return Some((tag.to_owned(), parent.clone()));
    }
    let start = parent.active.start + begin.unwrap_or_default();
    let ends = [end.map(|end| parent.active.start + end), duration.map(|duration| start + duration)];
    let active = start..ends.into_iter().flatten().fold(parent.active.end, Time::min);
    // The body and the layout stay, even with nothing in them to show.
    let is_needed = matches!(tag.local_name().as_ref(), "body" | "region");
    let shown = excerpt.place(active.clone()).or(is_needed.then_some(parent.begins..parent.begins))?;
    let mut retimed = tag.to_owned();
    retimed.clear_attributes();
    for kept in tag.attributes().flatten().filter(|stated| !TIMING.contains(&stated.key.as_ref())) {
        // A value that was between apostrophes may hold a quotation mark.
        let value = kept.value.replace('"', "&quot;");
        retimed.push_attribute(Attribute { key: kept.key, value: value.into() });
    }
    retimed.push_attribute(("begin", clock::write(shown.start - parent.begins).as_str()));
    retimed.push_attribute(("end", clock::write(shown.end - parent.begins).as_str()));
    Some((retimed, Parent { active, begins: shown.start }))
}

fn attribute(tag: &BytesStart<'_>, name: &str) -> Option<String> {
    let found = tag.attributes().flatten().find(|stated| stated.key.local_name().as_ref() == name)?;
    Some(found.value.trim().to_owned())
}

impl Rates {
    /// With the defaults of section 6.2.
    fn of(root: &BytesStart<'_>) -> Self {
        let positive = |text: &str| Some(i64::from(text.trim().parse::<std::num::NonZeroU32>().ok()?.get()));
        let frame_rate = attribute(root, "frameRate").and_then(|rate| positive(&rate));
        let multiplier = attribute(root, "frameRateMultiplier").unwrap_or_default();
        let (above, below) = multiplier.split_once(' ').unwrap_or_default();
        let nominal = Time::from_secs(1000).scaled(1, frame_rate.unwrap_or(30));
        let tick_rate = attribute(root, "tickRate").and_then(|rate| positive(&rate));
        Self {
            kiloframe: nominal.scaled(positive(below).unwrap_or(1), positive(above).unwrap_or(1)),
            ticks_per_second: tick_rate.or(frame_rate).unwrap_or(1),
        }
    }

    /// A clock time, with or without frames, or a count and its metric.
    fn time(self, text: &str) -> Option<Time> {
        let frames = |count: &str| Some(self.kiloframe.scaled(whole_part(count)?, 1000));
        if text.matches(':').count() == 3 {
            let (time, count) = text.rsplit_once(':')?;
            Some(clock::read(time)? + frames(count)?)
        } else if text.contains(':') {
            clock::read(text)
        } else if let Some(count) = text.strip_suffix('f') {
            frames(count)
        } else if let Some(count) = text.strip_suffix('t') {
            Some(Time::from_secs(1).scaled(whole_part(count)?, self.ticks_per_second.max(1)))
        } else {
            Time::parse_human(text).ok()
        }
    }
}

fn whole_part(count: &str) -> Option<i64> {
    count.split('.').next()?.parse().ok()
}
