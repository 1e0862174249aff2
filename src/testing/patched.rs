//! A player's copy of a live MPD, kept up by patches. It takes only the operations that both dash.js
//! and Shaka Player are known to play, and shares no patch code with the product.

use jiff::Timestamp;

use super::player::read;
use crate::format::xml::{self, Element};

pub struct PlayerCopy(Element);

fn millis(element: &Element, name: &str) -> i64 {
    element.get(name).unwrap().parse::<Timestamp>().unwrap().as_millisecond()
}

impl PlayerCopy {
    pub fn of(mpd: &str) -> Self {
        Self(xml::parse(mpd.as_bytes()).unwrap())
    }

    pub fn text(&self) -> String {
        self.0.to_string()
    }

    pub fn published(&self) -> i64 {
        millis(&self.0, "publishTime")
    }

    pub fn patch_url(&self) -> Option<String> {
        self.0.child("PatchLocation").map(Element::text)
    }

    /// Panics on a patch that either player would refuse or misread.
    pub fn apply(&mut self, patch: &str) {
        let patch = xml::parse(patch.as_bytes()).unwrap();
        assert_eq!(patch.get("xmlns"), Some("urn:mpeg:dash:schema:mpd-patch:2020"));
        assert_eq!(patch.get("mpdId"), Some(self.0.get("id").unwrap()));
        assert_eq!(patch.get("originalPublishTime"), self.0.get("publishTime"));
        assert!(millis(&patch, "publishTime") > self.published(), "publishTime did not rise");
        for operation in patch.elements() {
            match (operation.name.as_str(), operation.get("sel").unwrap()) {
                ("replace", "/MPD/@publishTime") => self.0.set("publishTime", operation.text()),
                ("replace", "/MPD/PatchLocation[1]") => {
                    *only(&mut self.0, "PatchLocation") = operation.child("PatchLocation").unwrap().clone();
                }
                ("remove", "/MPD/PatchLocation[1]") => {
                    assert_eq!(self.0.take(|child| child.name == "PatchLocation").len(), 1);
                }
                ("add", selector) => {
                    assert!(selector.ends_with("/SegmentTemplate/SegmentTimeline"), "{selector}");
                    assert!(operation.elements().all(|added| added.name == "S"));
                    let timeline = selector.strip_prefix("/MPD/").unwrap().split('/').fold(&mut self.0, only);
                    timeline.children.extend(operation.children.clone());
                }
                other => panic!("{other:?} is not known to play"),
            }
        }
        assert_eq!(self.0.get("publishTime"), patch.get("publishTime"));
    }

    /// Panics unless it is `mpd`, apart from what has left the window.
    pub fn assert_is(&self, mpd: &str) {
        let (ours, theirs) = (read(&self.text()), read(mpd));
        let left = ours.periods.len().checked_sub(theirs.periods.len()).expect("a Period is missing");
        for (ours, theirs) in ours.periods[left..].iter().zip(&theirs.periods) {
            for (ours, theirs) in ours.tracks.iter().zip(&theirs.tracks) {
                assert!(ours.segments.ends_with(&theirs.segments), "the segments of {} differ", ours.id);
            }
        }
        let gone: Vec<&str> = ours.periods[..left].iter().map(|period| period.id.as_str()).collect();
        let mut root = ours.root.clone();
        root.take(|child| child.name == "Period" && gone.contains(&child.get("id").unwrap()));
        assert_eq!(timeless(root, &gone).to_string(), timeless(theirs.root, &gone).to_string());
    }

    /// Panics if it has a segment that is not in `mpd`, and has not left the window.
    pub fn assert_has_nothing_beyond(&self, mpd: &str) {
        let (ours, theirs) = (read(&self.text()), read(mpd));
        for theirs in &theirs.periods {
            let Some(ours) = ours.periods.iter().find(|ours| ours.id == theirs.id) else { continue };
            // A player presents nothing past a Period's end, which the origin may tell late.
            let end = theirs.end.unwrap_or(i128::MAX);
            for (ours, theirs) in ours.tracks.iter().zip(&theirs.tracks) {
                let Some(front) = theirs.segments.first() else { continue };
                let kept = ours.segments.iter().filter(|segment| (front.start..end).contains(&segment.start));
                let name = |url: &str| url.rsplit('/').next().map(str::to_owned);
                for (index, segment) in kept.enumerate() {
                    let wanted = &theirs.segments[index];
                    assert_eq!((name(&segment.url), segment.end), (name(&wanted.url), wanted.end));
                }
            }
        }
    }
}

/// The one child that a step such as `Period[@id='p']` finds.
fn only<'a>(parent: &'a mut Element, step: &str) -> &'a mut Element {
    let (name, id) = match step.split_once("[@id='") {
        Some((name, id)) => (name, Some(id.strip_suffix("']").unwrap())),
        None => (step, None),
    };
    let mut found =
        parent.elements_mut().filter(|e| e.name == name && id.is_none_or(|id| e.get("id") == Some(id)));
    let first = found.next().unwrap_or_else(|| panic!("there is no {step}"));
    assert!(found.next().is_none(), "there are several of {step}");
    first
}

/// Without its segments, what follows the front of the window, and links to the Periods `gone`.
fn timeless(mut element: Element, gone: &[&str]) -> Element {
    for name in ["publishTime", "startNumber", "eptDelta"] {
        element.remove(name);
    }
    let is_link = |child: &Element| {
        child.get("schemeIdUri").is_some_and(|scheme| scheme.starts_with("urn:mpeg:dash:period-"))
            && child.get("value").is_some_and(|target| gone.contains(&target))
    };
    element
        .take(|child| ["S", "SegmentURL", "PatchLocation"].contains(&child.name.as_str()) || is_link(child));
    for child in element.elements_mut() {
        *child = timeless(std::mem::take(child), gone);
    }
    element
}
