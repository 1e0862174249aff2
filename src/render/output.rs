//! A response as shared text with a few personal bytes between.

use std::ops::Range;

use super::gzip;

/// Text that many responses share, with holes of kind `H` for what differs between them.
#[derive(Debug)]
pub struct Template<H> {
    /// Append here while building.
    pub text: String,
    /// Each hole, with how many bytes come before it.
    holes: Vec<(usize, H)>,
}

impl<H> Default for Template<H> {
    fn default() -> Self {
        Self { text: String::new(), holes: Vec::new() }
    }
}

impl<H> Template<H> {
    pub fn hole(&mut self, hole: H) {
        self.holes.push((self.text.len(), hole));
    }

    pub fn finish(mut self) -> Self {
        self.text.shrink_to_fit();
        self
    }

    /// A finished template again, with a hole in place of each stretch of text that `find` finds.
    pub fn with_more_holes(self, find: impl Fn(&str) -> Option<(Range<usize>, H)>) -> Self {
        if find(&self.text).is_none() {
            return self;
        }
        let copy = |out: &mut Self, mut rest: &str| {
            while let Some((found, hole)) = find(rest) {
                out.text.push_str(&rest[..found.start]);
                out.hole(hole);
                rest = &rest[found.end..];
            }
            out.text.push_str(rest);
        };
        let (mut out, mut start) = (Self::default(), 0);
        for (end, hole) in self.holes {
            copy(&mut out, &self.text[start..end]);
            out.hole(hole);
            start = end;
        }
        copy(&mut out, &self.text[start..]);
        out.finish()
    }
}

/// A response being written.
pub struct Output {
    text: String,
    is_gzip: bool,
}

impl Output {
    pub fn new(is_gzip: bool, capacity: usize) -> Self {
        Self { text: String::with_capacity(capacity), is_gzip }
    }

    pub fn of(text: String, is_gzip: bool) -> Self {
        Self { text, is_gzip }
    }

    pub fn template<H: Copy>(&mut self, template: &Template<H>, mut fill: impl FnMut(H, &mut Self)) {
        let mut start = 0;
        for &(end, hole) in &template.holes {
            self.text.push_str(&template.text[start..end]);
            fill(hole, self);
            start = end;
        }
        self.text.push_str(&template.text[start..]);
    }

    /// Appends text that is this response's own.
    #[inline]
    pub fn personal(&mut self, write: impl FnOnce(&mut String)) {
        write(&mut self.text);
    }

    /// The length before compression.
    pub fn len(&self) -> usize {
        self.text.len()
    }

    pub fn into_text(self) -> String {
        self.text
    }

    /// The body: gzip if that was asked for.
    pub fn into_bytes(self) -> Vec<u8> {
        if self.is_gzip { gzip::compress(self.text.as_bytes()) } else { self.text.into_bytes() }
    }
}
