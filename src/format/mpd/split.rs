//! An MPD of several Periods, as one MPD for each.

use super::Mpd;
use crate::format::time::Time;
use crate::format::xml::{self, Element, Node, XmlError};

/// `mpd` is what `text` reads as. Periods of no length are left out.
pub fn one_mpd_each(text: &str, mpd: &Mpd) -> Result<Vec<String>, XmlError> {
    let mut root = xml::parse(text.as_bytes())?;
    let is_period = |element: &Element| element.local_name() == "Period";
    let place = root.children.iter().position(|node| matches!(node, Node::Element(e) if is_period(e)));
    let elements = root.take(is_period);
    root.remove("mediaPresentationDuration");
    // With neither starts nor durations, lengths read as zero and only the segments tell them.
    let has_known_lengths = !mpd.periods.iter().any(|period| period.floating);
    let mut texts = Vec::new();
    for (mut element, period) in elements.into_iter().zip(&mpd.periods) {
        element.remove("start");
        match period.length() {
            Some(length) if length > Time::ZERO && !period.floating => {
                element.set("duration", length.to_xs())
            }
            Some(_) if has_known_lengths => continue,
            _ => {}
        }
        let mut own = root.clone();
        own.children.insert(place.unwrap_or_default(), Node::Element(element));
        texts.push(own.to_string());
    }
    Ok(texts)
}
