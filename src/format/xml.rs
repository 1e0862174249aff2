//! A small XML tree that keeps what it does not understand.
//!
//! Names are kept as written, prefix included. Look-ups go by local name in any case, because
//! packagers and ad servers disagree on both.

mod decode;
mod read;
mod write;

use std::borrow::Cow;

use compact_str::{CompactString, ToCompactString};

pub use decode::decode;
pub use read::{XmlError, parse};
pub use write::escape_into;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Element(Element),
    Text(String),
    CData(String),
    Comment(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Element {
    pub name: CompactString,
    pub attributes: Vec<(CompactString, CompactString)>,
    pub children: Vec<Node>,
}

/// The part of a name after its prefix.
pub fn local(name: &str) -> &str {
    name.rsplit_once(':').map_or(name, |(_, local)| local)
}

/// A number, time or keyword without the spaces and invisible marks that editors leave in it.
pub fn token(text: &str) -> Cow<'_, str> {
    let stray = |c: char| {
        c.is_whitespace()
            || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
    };
    if text.bytes().all(|b| b.is_ascii_graphic()) { text.into() } else { text.replace(stray, "").into() }
}

impl Element {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub fn with(mut self, name: &str, value: impl ToCompactString) -> Self {
        self.set(name, value);
        self
    }

    pub fn with_text(mut self, text: impl Into<String>) -> Self {
        self.children = vec![Node::Text(text.into())];
        self
    }

    /// A copy with no children.
    pub fn shell(&self) -> Self {
        Self { name: self.name.clone(), attributes: self.attributes.clone(), children: Vec::new() }
    }

    pub fn local_name(&self) -> &str {
        local(&self.name)
    }

    /// Whether the local name is `name`, in any case.
    pub fn is(&self, name: &str) -> bool {
        self.local_name().eq_ignore_ascii_case(name)
    }

    /// The attribute with exactly this name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// The attribute with this local name, in any case and with any prefix.
    pub fn get_loosely(&self, name: &str) -> Option<&str> {
        let matches = |key: &str| !key.starts_with("xmlns") && local(key).eq_ignore_ascii_case(name);
        self.attributes.iter().find(|(key, _)| matches(key)).map(|(_, value)| value.as_str())
    }

    pub fn set(&mut self, name: &str, value: impl ToCompactString) {
        let value = value.to_compact_string();
        match self.attributes.iter_mut().find(|(key, _)| key == name) {
            Some((_, old)) => *old = value,
            None => self.attributes.push((name.into(), value)),
        }
    }

    pub fn remove(&mut self, name: &str) -> Option<CompactString> {
        let at = self.attributes.iter().position(|(key, _)| key == name)?;
        Some(self.attributes.remove(at).1)
    }

    pub fn elements(&self) -> impl DoubleEndedIterator<Item = &Element> {
        self.children.iter().filter_map(|node| if let Node::Element(e) = node { Some(e) } else { None })
    }

    pub fn elements_mut(&mut self) -> impl Iterator<Item = &mut Element> {
        self.children.iter_mut().filter_map(|node| if let Node::Element(e) = node { Some(e) } else { None })
    }

    /// The children for which [`Element::is`] holds.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.elements().filter(move |e| e.is(name))
    }

    pub fn child(&self, name: &str) -> Option<&Element> {
        self.elements().find(|e| e.is(name))
    }

    /// The first element of that name at any depth below this one.
    pub fn descendant(&self, name: &str) -> Option<&Element> {
        self.elements().find_map(|e| if e.is(name) { Some(e) } else { e.descendant(name) })
    }

    pub fn push(&mut self, child: Element) {
        self.children.push(Node::Element(child));
    }

    /// Removes and returns the child elements that match.
    pub fn take(&mut self, mut matches: impl FnMut(&Element) -> bool) -> Vec<Element> {
        self.children
            .extract_if(.., |node| matches!(node, Node::Element(e) if matches(e)))
            .filter_map(|node| if let Node::Element(e) = node { Some(e) } else { None })
            .collect()
    }

    /// The element's own text and CDATA, trimmed.
    pub fn text(&self) -> String {
        let mut text = String::new();
        for node in &self.children {
            if let Node::Text(part) | Node::CData(part) = node {
                text.push_str(part);
            }
        }
        text.trim().to_owned()
    }
}

#[cfg(test)]
mod tests;
