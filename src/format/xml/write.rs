//! Tree to text, with no indentation.

use std::fmt;

use super::{Element, Node};

/// Appends `text` so that it stays text in an element or a double-quoted attribute.
pub fn escape_into(out: &mut String, text: &str) {
    if is_plain(text) {
        return out.push_str(text);
    }
    // A URL has nothing but ampersands to escape, so its parts are copied whole.
    for (index, part) in text.split('&').enumerate() {
        if index > 0 {
            out.push_str("&amp;");
        }
        if is_plain(part) { out.push_str(part) } else { escape_each(out, part) }
    }
}

/// A fold does not stop early, so it is vectorised.
fn is_plain(text: &str) -> bool {
    text.bytes().fold(true, |plain, b| {
        plain & matches!(b, b' '..=b'~') & (b != b'&') & (b != b'<') & (b != b'>') & (b != b'"')
    })
}

/// `text` has no ampersand.
fn escape_each(out: &mut String, text: &str) {
    for c in text.chars() {
        match c {
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            '\t' => out.push_str("&#9;"),
            '\n' => out.push_str("&#10;"),
            '\r' => out.push_str("&#13;"),
            c => out.push(legal(c)),
        }
    }
}

/// XML 1.0 has no way to write most control characters.
fn legal(c: char) -> char {
    match c {
        '\t' | '\n' | '\r' => c,
        ..' ' | '\u{fffe}' | '\u{ffff}' => char::REPLACEMENT_CHARACTER,
        _ => c,
    }
}

impl Element {
    pub fn write(&self, out: &mut String) {
        self.write_open(out);
        if self.children.is_empty() {
            return out.push_str("/>");
        }
        out.push('>');
        self.children.iter().for_each(|node| node.write(out));
        self.write_close(out);
    }

    /// The start tag, less its closing `>`.
    pub fn write_open(&self, out: &mut String) {
        out.extend(["<", &self.name]);
        self.write_attributes(out);
    }

    pub fn write_attributes(&self, out: &mut String) {
        for (name, value) in &self.attributes {
            out.extend([" ", name, "=\""]);
            escape_into(out, value);
            out.push('"');
        }
    }

    pub fn write_close(&self, out: &mut String) {
        out.extend(["</", &self.name, ">"]);
    }
}

impl Node {
    pub fn write(&self, out: &mut String) {
        let (open, raw, close) = match self {
            Node::Element(element) => return element.write(out),
            // Line breaks stay literal: not every player's parser reads character references.
            Node::Text(text) => {
                return text.split_inclusive(['\n', '\t', '"']).for_each(|run| {
                    let plain = run.trim_end_matches(['\n', '\t', '"']);
                    escape_into(out, plain);
                    out.push_str(&run[plain.len()..]);
                });
            }
            Node::CData(data) => ("<![CDATA[", data.replace("]]>", "]]]]><![CDATA[>"), "]]>"),
            Node::Comment(comment) => ("<!--", comment.clone(), "-->"),
        };
        out.push_str(open);
        out.extend(raw.chars().map(legal));
        out.push_str(close);
    }
}

impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = String::new();
        self.write(&mut out);
        f.write_str(&out)
    }
}
