//! Every place in a Period that holds a URL of its media.

use std::sync::Arc;

use url::{Position, Url};

use super::{Period, Representation, Segments, order};
use crate::format::xml::{Element, Node};

/// The attributes of a SegmentTemplate that are URL templates.
pub const URL_TEMPLATES: [&str; 4] = ["media", "initialization", "index", "bitstreamSwitching"];

/// What a reference leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UrlKind {
    /// A BaseURL: a folder, or a track's one file.
    Base,
    File,
    /// Many files. In it, `$` is written twice.
    Template,
}

/// The last segment of the path, with the query. `None` for a folder.
pub fn file_name(url: &Url) -> Option<&str> {
    let name = url.path().rfind('/').map(|slash| slash + 1).filter(|&name| name < url.path().len())?;
    url[Position::BeforePath..Position::AfterQuery].get(name..)
}

impl Period {
    /// Gives `level` the BaseURLs of the Period, of each set and of each track, with what it
    /// returned for the level above. Then gives `track` that track, with what its own level returned.
    pub fn walk_urls<Scope>(
        &mut self,
        document: &Scope,
        mut level: impl FnMut(&mut Vec<Element>, &Scope) -> Scope,
        mut track: impl FnMut(&mut Representation, &Scope),
    ) {
        let in_period = level(&mut self.base_urls, document);
        let mut level_of = |element: &mut Element, above: &Scope| {
            let mut base_urls = element.take(|e| e.name == "BaseURL");
            let scope = level(&mut base_urls, above);
            let at = order::place(&element.name, &element.children, "BaseURL");
            element.children.splice(at..at, base_urls.into_iter().map(Node::Element));
            scope
        };
        for set in &mut self.sets {
            let in_set = level_of(&mut set.element, &in_period);
            for own in &mut set.representations {
                let in_track = level_of(&mut own.element, &in_set);
                track(own, &in_track);
            }
        }
    }
}

impl Segments {
    /// Replaces each reference. One that is left out, and so means the BaseURL, is given as empty.
    pub fn rewrite_urls(&mut self, mut rewrite: impl FnMut(&str, UrlKind) -> String) {
        let mut visit = |element: &mut Element, name: &str, kind: UrlKind, is_implied: bool| {
            let stated = element.get(name).or(is_implied.then_some(""));
            if let Some(url) = stated.map(|stated| rewrite(stated, kind)).filter(|url| !url.is_empty()) {
                element.set(name, url);
            }
        };
        for name in URL_TEMPLATES {
            visit(&mut self.element, name, UrlKind::Template, false);
        }
        for child in self.element.elements_mut() {
            let names_file =
                matches!(&*child.name, "Initialization" | "RepresentationIndex" | "BitstreamSwitching");
            visit(child, "sourceURL", UrlKind::File, names_file);
        }
        for url in Arc::make_mut(&mut self.list) {
            visit(url, "media", UrlKind::File, true);
            visit(url, "index", UrlKind::File, false);
        }
    }
}

impl Representation {
    /// Gives the track this BaseURL and no other.
    pub fn set_base_url(&mut self, url: &str) {
        self.element.take(|e| e.name == "BaseURL");
        order::insert(&mut self.element, Element::new("BaseURL").with_text(url));
    }

    /// Gives the track another id. Its id and bandwidth are first written into its templates.
    pub fn rename(&mut self, id: &str) {
        self.fill_in_names();
        self.element.set("id", id);
    }

    /// Leaves its templates only the identifiers that differ between segments.
    pub fn fill_in_names(&mut self) {
        for name in URL_TEMPLATES {
            let Some(template) = self.segments.element.get(name) else { continue };
            let mut filled = String::new();
            for (index, part) in template.split('$').enumerate() {
                if index % 2 == 0 {
                    filled.push_str(part);
                } else if part.starts_with("RepresentationID") || part.starts_with("Bandwidth") {
                    filled.push_str(&self.expand(&format!("${part}$"), None).replace('$', "$$"));
                } else {
                    filled.extend(["$", part, "$"]);
                }
            }
            self.segments.element.set(name, filled);
        }
    }
}
