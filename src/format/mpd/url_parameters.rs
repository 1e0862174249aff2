//! Query parameters for segment requests (ISO/IEC 23009-1, Annex I).
//!
//! `@useMPDUrlQuery` would have the player copy the proxy's query, and a descriptor on the MPD
//! would reach the ads' hosts. So the query is worked out here and written into the content's
//! URLs, which also serves players that do not read Annex I.

use super::urls::file_name;
use super::{Addressing, Mpd, Representation, UrlKind};
use crate::format::xml::{Element, Node};

/// A query is copied into every SegmentURL. Tracks past this much go without it.
const MAX_ADDED_BYTES: usize = 128 << 20;

impl Mpd {
    /// Whether a descriptor on the MPD itself would apply to inserted Periods.
    pub fn has_shared_url_parameters(&self) -> bool {
        let mut children = self.element.children.iter().chain(&self.tail);
        children.any(|node| matches!(node, Node::Element(e) if is_segment_query(e)))
    }

    /// Replaces Annex I descriptors by their result. `extra` goes to every segment as well.
    pub fn resolve_url_parameters(&mut self, extra: Option<&str>) {
        let own = self.url.query().unwrap_or_default().to_owned();
        let mut tail = Element { children: std::mem::take(&mut self.tail), ..Element::default() };
        let for_all = take_query(&mut self.element, &own, extra.unwrap_or_default());
        let for_all = take_query(&mut tail, &own, &for_all);
        self.tail = tail.children;
        let mut added = 0;
        for period in &mut self.periods {
            let for_period = take_query(&mut period.element, &own, &for_all);
            for set in &mut period.sets {
                let for_set = take_query(&mut set.element, &own, &for_period);
                for representation in &mut set.representations {
                    let query = take_query(&mut representation.element, &own, &for_set);
                    added += query.len() * (4 + representation.segments.list.len());
                    if !query.is_empty() && added <= MAX_ADDED_BYTES {
                        representation.add_query(&query);
                    }
                }
            }
        }
    }
}

fn query_info(descriptor: &Element) -> Option<&Element> {
    let scheme = descriptor.get("schemeIdUri")?;
    let info = descriptor.child("UrlQueryInfo").or_else(|| descriptor.child("ExtUrlQueryInfo"));
    info.filter(|_| scheme.starts_with("urn:mpeg:dash:urlparam:"))
}

/// Parameters that come from another document, or that only the player knows, are left to it.
fn is_segment_query(descriptor: &Element) -> bool {
    query_info(descriptor).is_some_and(|info| {
        info.get("includeInRequests").is_none_or(|requests| requests.contains("segment"))
            && info.get_loosely("href").is_none()
            && !info.get("queryTemplate").unwrap_or_default().contains("$urn:")
    })
}

/// Removes one level's descriptors, and adds their query to `inherited`.
fn take_query(level: &mut Element, own: &str, inherited: &str) -> String {
    let mut query = inherited.to_owned();
    for descriptor in level.take(is_segment_query).iter().take(4) {
        let Some(info) = query_info(descriptor) else { continue };
        let from_mpd = if matches!(info.get("useMPDUrlQuery"), Some("true" | "1")) { own } else { "" };
        let initial = joined(from_mpd, info.get("queryString").unwrap_or_default());
        let template = info.get("queryTemplate").unwrap_or_default().split('$').take(65).enumerate();
        let value =
            |name| initial.split('&').find_map(|pair| pair.split_once('=').filter(|pair| pair.0 == name));
        let parts = template.map(|(index, part)| match (part, part.strip_prefix("query:")) {
            _ if index % 2 == 0 => part,
            ("", _) => "$",
            ("querypart", _) => &initial,
            (_, name) => name.and_then(value).map_or("", |pair| pair.1),
        });
        query = joined(&query, &parts.collect::<String>());
    }
    query.truncate(query.floor_char_boundary(8192));
    query
}

fn joined(first: &str, second: &str) -> String {
    if first.is_empty() || second.is_empty() || first == second {
        first.max(second).to_owned()
    } else {
        format!("{first}&{second}")
    }
}

fn with_query(url: &str, query: &str) -> String {
    format!("{url}{}{query}", if url.contains('?') { '&' } else { '?' })
}

impl Representation {
    fn add_query(&mut self, query: &str) {
        self.segments.rewrite_urls(|url, kind| match kind {
            _ if url.is_empty() => String::new(),
            UrlKind::Template => with_query(url, &query.replace('$', "$$")),
            _ => with_query(url, query),
        });
        if self.segments.addressing == Addressing::Template {
            return;
        }
        // A level above may name the track's one file. Its name alone leads there on every host.
        if self.element.child("BaseURL").is_none()
            && let Some(name) = file_name(&self.base)
        {
            self.set_base_url(&if name.contains(':') { format!("./{name}") } else { name.to_owned() });
        }
        let files = self.element.elements_mut().filter(|e| e.name == "BaseURL" && !e.text().ends_with('/'));
        for (index, base) in files.enumerate() {
            let url = with_query(&base.text(), query);
            if index == 0 {
                self.base.set_query(url.split_once('?').map(|(_, query)| query));
            }
            *base = base.shell().with_text(url);
        }
    }
}
