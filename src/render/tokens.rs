//! A viewer's tokens, and the marks that keep their places in shared text.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::LazyLock;

use crate::format::xml::escape_into;

/// How a mark begins. It is random and never sent, so no origin or cue can write one.
static MARK: LazyLock<String> = LazyLock::new(|| format!("T{:016x}", RandomState::new().hash_one(())));

/// What a request carried to prove its right to the content, as it came. Either part may be empty.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Tokens<'a> {
    /// One segment of a path.
    pub path: &'a str,
    /// `name=value` pairs, with `&` between.
    pub query: &'a str,
}

/// Where in a URL a token goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Position {
    /// After a slash.
    Path,
    /// At the end of a URL that has no query.
    NewQuery,
    /// At the end of a query.
    Query,
    /// Before the name of a text file that the proxy serves. A token is there with the rest of the path.
    TextFolder,
    /// After that name, with the rest of the query.
    TextQuery,
}

/// A place for a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub position: Position,
    /// The URL is a template, in which `$` is written twice (ISO/IEC 23009-1, 5.3.9.4.4).
    pub in_template: bool,
}

impl Place {
    /// Letters and digits only, so that it passes through URL parsing and XML escaping unchanged.
    pub fn mark(self) -> String {
        format!("{}{}{}", *MARK, self.position as u8, u8::from(self.in_template))
    }

    /// The first mark in `text`.
    pub fn find(text: &str) -> Option<(Range<usize>, Self)> {
        let start = text.find(MARK.as_str())?;
        let end = start + MARK.len() + 2;
        let &[position, in_template] = text.as_bytes().get(end - 2..end)? else { return None };
        let positions =
            [Position::Path, Position::NewQuery, Position::Query, Position::TextFolder, Position::TextQuery];
        let position = *positions.get(usize::from(position.checked_sub(b'0')?))?;
        Some((start..end, Self { position, in_template: in_template == b'1' }))
    }
}

/// One response's tokens, escaped once for all their places.
pub(super) struct TokenText {
    text: String,
    /// Where the path token ends and the query starts.
    split: usize,
    has_dollar: bool,
}

impl TokenText {
    pub fn of(tokens: Tokens<'_>) -> Self {
        let mut text = String::with_capacity(tokens.path.len() + tokens.query.len() + 16);
        escape_into(&mut text, tokens.path);
        let split = text.len();
        escape_into(&mut text, tokens.query);
        Self { has_dollar: text.contains('$'), text, split }
    }

    pub fn write(&self, place: Place, out: &mut String) {
        let (path, query) = self.text.split_at(self.split);
        let (before, token, after) = match place.position {
            Position::Path => ("", path, "/"),
            Position::NewQuery => ("?", query, ""),
            Position::Query => ("&amp;", query, ""),
            Position::TextFolder | Position::TextQuery => return,
        };
        if token.is_empty() {
            return;
        }
        if place.in_template && self.has_dollar {
            out.extend([before, &token.replace('$', "$$"), after]);
        } else {
            out.extend([before, token, after]);
        }
    }
}
