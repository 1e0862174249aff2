//! Remote Periods that load with the MPD (ISO/IEC 23009-1 5.5), put into its text.
//!
//! A link is resolved once, and its answer kept while the MPD has the link. A resolver may answer
//! each request differently, and Periods that viewers have been given must not change.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::format::digest;
use crate::format::time::Time;
use crate::format::xml::{self, Element, Node};
use crate::platform::{clock, fetch};

const RESOLVE_TO_ZERO: &str = "urn:mpeg:dash:resolve-to-zero:2013";
/// How many links may lead to each other.
const MAX_DEPTH: usize = 3;
/// For one stream.
const MAX_LINKS: usize = 256;
const PARALLEL_FETCHES: usize = 4;
const RETRY_AFTER: Time = Time::from_secs(30);
/// An answer outlives its link by this much, since another origin's MPD may lack the link.
const FORGET_AFTER: Time = Time::from_secs(60);

/// The answers to one stream's links. Clones share them.
#[derive(Clone, Default)]
pub struct RemotePeriods(Arc<Mutex<StoredPeriods>>);

/// By [`Link::key`].
pub(super) type StoredPeriods = BTreeMap<String, Resolution>;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Resolution {
    /// The Periods, as the children of one element. `None` if they have never come.
    text: Option<Arc<str>>,
    /// When to ask again: after a failure, or while the Period is still being written.
    due: Option<Timestamp>,
    linked_at: Timestamp,
}

struct Link {
    key: String,
    url: Url,
    /// It is the last Period of a live stream.
    is_at_edge: bool,
}

impl RemotePeriods {
    /// The MPD with its links replaced, and why any was not. `get` gives a document's final URL too.
    pub async fn resolve<F>(
        &self,
        url: &Url,
        mut mpd: Bytes,
        max_bytes: usize,
        get: &impl Fn(Url) -> F,
    ) -> (Bytes, Vec<String>)
    where
        F: Future<Output = Result<(Url, Bytes), String>>,
    {
        let now = clock::now();
        let mut errors = Vec::new();
        for _ in 0..MAX_DEPTH {
            if !may_have_links(&mpd) {
                break;
            }
            let text = mpd.clone();
            let Some(Ok(root)) = clock::off_thread(move || xml::parse(&text)).await else { break };
            let fetches: Vec<_> =
                self.due(links(&root, url), now).into_iter().map(|link| ask(link, get)).collect();
            let mut answers = stream::iter(fetches).buffered(PARALLEL_FETCHES);
            while let Some((link, answer)) = answers.next().await {
                if let Err(error) = self.keep(&link, answer, max_bytes, now) {
                    errors.push(format!("a remote Period could not be loaded: {error}"));
                }
            }
            let (known, room) = (self.to_stored(), max_bytes.saturating_sub(mpd.len()));
            let Some(Some(expanded)) = clock::off_thread(move || expand(root, &known, room)).await else {
                break;
            };
            mpd = expanded.into();
        }
        self.0.lock().retain(|_, known| Time::between(known.linked_at, now) < FORGET_AFTER);
        (mpd, errors)
    }

    pub(super) fn to_stored(&self) -> StoredPeriods {
        self.0.lock().clone()
    }

    /// Takes in the answers that another replica has published, in place of this one's.
    pub(super) fn merge(&self, others: StoredPeriods) {
        let mut own = self.0.lock();
        for (key, theirs) in others {
            let is_settled = theirs.text.is_some() && theirs.due.is_none();
            let is_new = theirs.text.is_some() && own.get(&key).is_none_or(|known| known.text.is_none());
            if (is_settled || is_new) && (own.len() < MAX_LINKS || own.contains_key(&key)) {
                own.insert(key, theirs);
            }
        }
    }

    /// Those of `links` that are to be fetched now.
    fn due(&self, mut links: Vec<Link>, now: Timestamp) -> Vec<Link> {
        let mut all = self.0.lock();
        links.retain(|link| {
            if all.len() >= MAX_LINKS && !all.contains_key(&link.key) {
                return false;
            }
            let unasked = Resolution { text: None, due: Some(now), linked_at: now };
            let known = all.entry(link.key.clone()).or_insert(unasked);
            known.linked_at = now;
            known.due.is_some_and(|due| due <= now)
        });
        links.sort_by(|one, other| one.key.cmp(&other.key));
        links.dedup_by(|one, other| one.key == other.key);
        links
    }

    fn keep(
        &self,
        link: &Link,
        answer: Result<Periods, String>,
        max_bytes: usize,
        now: Timestamp,
    ) -> Result<(), String> {
        let mut all = self.0.lock();
        let others = all.iter().filter(|(key, _)| **key != link.key);
        let held: usize = others.filter_map(|(_, known)| known.text.as_deref()).map(str::len).sum();
        let Some(known) = all.get_mut(&link.key) else { return Ok(()) };
        // Periods that have come before were still growing, so each refresh asks for them again.
        if let (Some(_), Err(error)) = (&known.text, &answer) {
            tracing::debug!(%error, "a remote Period stays as it was");
            return Ok(());
        }
        known.due = Some(RETRY_AFTER.after(now));
        let periods = answer?;
        if held + periods.text.len() > max_bytes {
            return Err(format!(
                "{}: the remote Periods are over {max_bytes} bytes",
                fetch::redact(&link.url)
            ));
        }
        known.text = Some(periods.text.into());
        known.due = (link.is_at_edge && !periods.has_end).then_some(now);
        Ok(())
    }
}

/// What a link resolves to.
struct Periods {
    text: String,
    /// The last has a `@duration`.
    has_end: bool,
}

async fn ask<F>(link: Link, get: &impl Fn(Url) -> F) -> (Link, Result<Periods, String>)
where
    F: Future<Output = Result<(Url, Bytes), String>>,
{
    let answer = match get(link.url.clone()).await {
        Ok((url, bytes)) => {
            let read = clock::off_thread(move || read_periods(&url, &bytes)).await;
            read.unwrap_or(Err("it was not read to its end".into()))
                .map_err(|cause| format!("{}: {cause}", fetch::redact(&link.url)))
        }
        Err(error) => Err(error),
    };
    (link, answer)
}

/// A remote entity is a run of Period elements, with no root.
fn read_periods(url: &Url, bytes: &[u8]) -> Result<Periods, String> {
    let wrapped = format!("<Periods>{}</Periods>", xml::decode(bytes));
    let mut parsed = xml::parse(wrapped.as_bytes()).map_err(|error| error.to_string())?;
    if parsed.child("Period").is_none() || parsed.elements().any(|element| !element.is("Period")) {
        return Err("the answer is not one or more Period elements".into());
    }
    for period in parsed.elements_mut() {
        make_links_absolute(period, url);
        if href_on_load(period) == Some(url.as_str()) {
            return Err("the Period links to itself".into());
        }
    }
    let has_end = parsed.elements().next_back().is_some_and(|last| last.get("duration").is_some());
    let mut text = String::new();
    parsed.write(&mut text);
    Ok(Periods { text, has_end })
}

/// A link is relative to the document that it was written in.
fn make_links_absolute(element: &mut Element, base: &Url) {
    for (name, value) in &mut element.attributes {
        if name.ends_with(":href")
            && let Ok(url) = base.join(value.trim())
        {
            *value = url.as_str().into();
        }
    }
    for child in element.elements_mut() {
        make_links_absolute(child, base);
    }
}

/// Spares nearly every MPD a second parse.
fn may_have_links(mpd: &[u8]) -> bool {
    let text = xml::decode(mpd);
    text.contains("onLoad") || text.contains(RESOLVE_TO_ZERO)
}

fn href(element: &Element) -> Option<&str> {
    element.get_loosely("href").filter(|_| element.is("Period")).map(str::trim)
}

/// The default is `onRequest`, which asks the player to resolve the link when it gets there.
fn href_on_load(element: &Element) -> Option<&str> {
    let is_on_load = element.get_loosely("actuate").is_some_and(|actuate| actuate.trim() == "onLoad");
    href(element).filter(|href| is_on_load && *href != RESOLVE_TO_ZERO)
}

/// What a link is known by. In a live stream that leaves out a query, whose token may be renewed,
/// and tells apart two Periods with one link.
fn key_of(period: &Element) -> Option<String> {
    let href = href_on_load(period)?;
    let key = match period.get("id").or(period.get("start")) {
        Some(name) => format!("{name} {}", href.split_once('?').map_or(href, |(path, _)| path)),
        None => href.to_owned(),
    };
    Some(digest::hex(key.as_bytes(), 32))
}

fn links(root: &Element, base: &Url) -> Vec<Link> {
    let is_live = root.get("type").is_some_and(|kind| kind.trim() == "dynamic");
    let count = root.all("Period").count();
    let link = |(index, period): (usize, &Element)| {
        let url = base.join(href_on_load(period)?).ok()?;
        let is_at_edge = is_live && index + 1 == count && period.get("duration").is_none();
        Some(Link { key: key_of(period)?, url, is_at_edge })
    };
    root.all("Period").enumerate().filter_map(link).collect()
}

/// The MPD's text, grown by about `room` bytes at most. `None` if no link was replaced.
fn expand(mut root: Element, known: &StoredPeriods, mut room: usize) -> Option<String> {
    let mut has_changed = false;
    for node in std::mem::take(&mut root.children) {
        let periods = match &node {
            Node::Element(period) if href(period) == Some(RESOLVE_TO_ZERO) => Some(Vec::new()),
            Node::Element(period) => replacement(period, known, &mut room),
            _ => None,
        };
        has_changed |= periods.is_some();
        match periods {
            Some(periods) => root.children.extend(periods.into_iter().map(Node::Element)),
            None => root.children.push(node),
        }
    }
    has_changed.then(|| {
        let mut text = String::new();
        root.write(&mut text);
        text
    })
}

fn replacement(link: &Element, known: &StoredPeriods, room: &mut usize) -> Option<Vec<Element>> {
    let text = known.get(&key_of(link)?)?.text.as_ref()?;
    *room = room.checked_sub(text.len())?;
    let mut periods = xml::parse(text.as_bytes()).ok()?.take(|_| true);
    // As in Shaka Player, the link's own attributes stand where the answer is silent.
    let is_alone = periods.len() == 1;
    for (index, period) in periods.iter_mut().enumerate() {
        for (name, value) in &link.attributes {
            let applies = match name.as_str() {
                "id" | "start" => index == 0,
                "duration" => is_alone,
                _ => name.starts_with("xmlns:"),
            };
            if applies && period.get(name).is_none() {
                period.set(name, value);
            }
        }
    }
    Some(periods)
}

#[cfg(test)]
mod tests;
