//! Text to tree.

use std::borrow::Cow;

use quick_xml::errors::SyntaxError::InvalidBangMarkup;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Error, Reader};

use super::{Element, Node, decode};

const MAX_DEPTH: usize = 64;
const MAX_ATTRIBUTES: usize = 256;
/// Elements, attributes and runs of text together. This bounds the tree's memory.
const MAX_NODES: usize = 3_000_000;
/// Past this many nodes, memory matters more than speed.
const LARGE: usize = 100_000;

/// Why bytes are not an XML document.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum XmlError {
    #[error("the document is empty")]
    Empty,
    #[error("it is an HTML page, not the XML expected")]
    Html,
    #[error("it is not XML: it starts with {0:?}")]
    NotXml(String),
    #[error("the document is cut off inside <{0}>")]
    CutOff(String),
    #[error("line {line}: {cause}")]
    Malformed { line: usize, cause: String },
}

/// Reads a document's root element. Entities that a DOCTYPE defines are never expanded.
pub fn parse(bytes: &[u8]) -> Result<Element, XmlError> {
    let text = decode(bytes);
    let start = text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let head = start.chars().take(20).collect::<String>();
    if head.is_empty() {
        return Err(XmlError::Empty);
    } else if ["<!doctype html", "<html"].iter().any(|tag| head.to_ascii_lowercase().starts_with(tag)) {
        return Err(XmlError::Html);
    } else if !head.starts_with('<') {
        return Err(XmlError::NotXml(head));
    }
    let mut reader = Reader::from_str(&text);
    reader.config_mut().allow_dangling_amp = true;
    let mut tree = Tree::default();
    loop {
        let event = reader.read_event();
        let step = match event {
            Ok(Event::Eof) | Err(Error::Syntax(_))
                if !matches!(event, Err(Error::Syntax(InvalidBangMarkup))) =>
            {
                let inside = tree.open.last().map_or("the first tag", |e| e.name.as_str());
                return Err(XmlError::CutOff(inside.to_owned()));
            }
            Ok(event) => tree.add(event),
            Err(error) => Err(error.to_string()),
        };
        match step {
            Ok(Some(root)) if root.is("html") => return Err(XmlError::Html),
            Ok(Some(root)) => return Ok(root),
            Ok(None) => {}
            Err(cause) => {
                let read = text.bytes().take(reader.buffer_position() as usize);
                return Err(XmlError::Malformed { line: 1 + read.filter(|&b| b == b'\n').count(), cause });
            }
        }
    }
}

#[derive(Default)]
struct Tree {
    open: Vec<Element>,
    /// Text since the last tag. Entities arrive as events of their own, and are joined here.
    text: String,
    nodes: usize,
}

impl Tree {
    /// Returns the root once it closes.
    fn add(&mut self, event: Event<'_>) -> Result<Option<Element>, String> {
        match event {
            Event::Start(tag) => self.start(&tag)?,
            Event::Empty(tag) => return self.start(&tag).and_then(|()| self.end()),
            Event::End(_) => return self.end(),
            Event::Text(text) => self.text.push_str(&text.xml10_content()),
            Event::GeneralRef(name) => match entity(&name) {
                Some(c) => self.text.push(c),
                None => self.text.extend(["&", &name, ";"]),
            },
            Event::CData(data) => self.append(Node::CData(data.xml10_content().into_owned()))?,
            Event::Comment(text) if !text.contains("--") && !text.ends_with('-') => {
                self.append(Node::Comment(text.xml10_content().into_owned()))?;
            }
            Event::Eof => return Err("the document ends early".into()),
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) | Event::DocType(_) => {}
        }
        Ok(None)
    }

    fn start(&mut self, tag: &BytesStart<'_>) -> Result<(), String> {
        if self.open.len() >= MAX_DEPTH {
            return Err(format!("elements are nested more than {MAX_DEPTH} deep"));
        }
        self.flush_text(false)?;
        let mut element = Element::new(checked_name(tag.name().0)?);
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(|error| format!("<{}>: {error}", element.name))?;
            if element.attributes.len() >= MAX_ATTRIBUTES {
                return Err(format!("<{}> has more than {MAX_ATTRIBUTES} attributes", element.name));
            }
            element
                .attributes
                .push((checked_name(attribute.key.0)?.into(), unescape(&attribute.value).into()));
        }
        self.count(element.attributes.len())?;
        self.open.push(element);
        Ok(())
    }

    fn end(&mut self) -> Result<Option<Element>, String> {
        self.flush_text(self.open.last().is_some_and(|element| element.children.is_empty()))?;
        let mut element = self.open.pop().ok_or("an end tag has no start tag")?;
        // Spare room for four would make a tree of lone children several times its size.
        if self.nodes > LARGE {
            element.attributes.shrink_to_fit();
            element.children.shrink_to_fit();
        }
        if self.open.is_empty() {
            return Ok(Some(element));
        }
        self.append(Node::Element(element)).map(|()| None)
    }

    fn append(&mut self, node: Node) -> Result<(), String> {
        self.flush_text(false)?;
        if let Some(parent) = self.open.last_mut() {
            parent.children.push(node);
        }
        self.count(1)
    }

    /// Drops indentation: white space with a line break, or that is not an element's whole content.
    fn flush_text(&mut self, whole_content: bool) -> Result<(), String> {
        let blank = self.text.trim_ascii().is_empty();
        let keep = !blank || (whole_content && !self.text.is_empty() && !self.text.contains('\n'));
        if let Some(parent) = self.open.last_mut().filter(|_| keep) {
            parent.children.push(Node::Text(std::mem::take(&mut self.text)));
            return self.count(1);
        }
        self.text.clear();
        Ok(())
    }

    fn count(&mut self, nodes: usize) -> Result<(), String> {
        self.nodes += nodes;
        if self.nodes > MAX_NODES {
            return Err(format!("the document has more than {MAX_NODES} elements and attributes"));
        }
        Ok(())
    }
}

/// Names are written back unescaped, so they must be names.
fn checked_name(name: &str) -> Result<&str, String> {
    let part = |part: &str| {
        part.starts_with(|c: char| c.is_alphabetic() || c == '_')
            && part.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-' | '.'))
    };
    let is_plain = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphabetic());
    if is_plain || name.splitn(2, ':').all(part) {
        Ok(name)
    } else {
        Err(format!("{:?} is not an XML name", name.chars().take(40).collect::<String>()))
    }
}

fn entity(name: &str) -> Option<char> {
    let code = match name {
        "amp" => return Some('&'),
        "lt" => return Some('<'),
        "gt" => return Some('>'),
        "quot" => return Some('"'),
        "apos" => return Some('\''),
        _ => name.strip_prefix('#')?,
    };
    let number = code.strip_prefix('x').map_or_else(|| code.parse(), |hex| u32::from_str_radix(hex, 16));
    char::from_u32(number.ok()?)
}

/// An `&` that starts no entity stays as it is, since URLs often come with it unescaped.
fn unescape(value: &str) -> Cow<'_, str> {
    if !value.bytes().any(|b| b == b'&' || b < b' ') {
        return value.into();
    }
    let spaced = value.replace("\r\n", " ").replace(['\t', '\n', '\r'], " ");
    let mut parts = spaced.split('&');
    let mut out = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let known = part.split_once(';').and_then(|(name, rest)| Some((entity(name)?, rest)));
        let (c, rest) = known.unwrap_or(('&', part));
        out.push(c);
        out.push_str(rest);
    }
    out.into()
}
