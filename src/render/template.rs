//! Shared text, with holes for what is each response's own.

use std::ops::Range;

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

    /// Appends the text, and has `fill` append what goes in each hole.
    pub fn write(&self, out: &mut String, mut fill: impl FnMut(H, &mut String))
    where
        H: Copy,
    {
        let mut start = 0;
        for &(end, hole) in &self.holes {
            out.push_str(&self.text[start..end]);
            fill(hole, out);
            start = end;
        }
        out.push_str(&self.text[start..]);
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
