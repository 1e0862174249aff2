//! A response as shared text with a few personal bytes between.

mod gzip;

use std::ops::Range;
use std::sync::OnceLock;

use gzip::{Encoder, Piece, hash};

/// Text that many responses share, with holes of kind `H` for what differs between them.
#[derive(Debug)]
pub struct Template<H> {
    /// Append here while building.
    pub text: String,
    pieces: Vec<Piece>,
    /// Each hole, with how many pieces and how many bytes come before it.
    holes: Vec<(usize, usize, H)>,
}

impl<H> Default for Template<H> {
    fn default() -> Self {
        Self { text: String::new(), pieces: Vec::new(), holes: Vec::new() }
    }
}

impl<H> Template<H> {
    /// Ends a piece. Mark off text that differs from Period to Period, and the text that does not
    /// is sent as a back-reference.
    pub fn mark(&mut self) {
        // A few bytes are not worth a piece of their own.
        self.end_piece(12);
    }

    pub fn hole(&mut self, hole: H) {
        self.end_piece(1);
        self.holes.push((self.pieces.len(), self.text.len(), hole));
    }

    pub fn finish(mut self) -> Self {
        self.end_piece(1);
        self.text.shrink_to_fit();
        self
    }

    /// A finished template again, with a hole in place of each stretch of text that `find` finds.
    pub fn with_more_holes(self, find: impl Fn(&str) -> Option<(Range<usize>, H)>) -> Self {
        if find(&self.text).is_none() {
            return self;
        }
        let (mut out, mut start) = (Self::default(), 0);
        let mut holes = self.holes.into_iter().peekable();
        for (index, piece) in self.pieces.iter().enumerate() {
            while let Some((_, _, hole)) = holes.next_if(|hole| hole.0 == index) {
                out.hole(hole);
            }
            let mut rest = &self.text[start..piece.end];
            while let Some((found, hole)) = find(rest) {
                out.text.push_str(&rest[..found.start]);
                out.hole(hole);
                rest = &rest[found.end..];
            }
            out.text.push_str(rest);
            out.mark();
            start = piece.end;
        }
        for (_, _, hole) in holes {
            out.hole(hole);
        }
        out.finish()
    }

    fn end_piece(&mut self, shortest: usize) {
        let piece = &self.text.as_bytes()[self.pieces.last().map_or(0, |piece| piece.end)..];
        if piece.len() >= shortest {
            self.pieces.push(Piece { end: self.text.len(), hash: hash(piece), deflated: OnceLock::new() });
        }
    }
}

/// A response being written.
pub struct Output {
    text: String,
    gzip: Option<Box<Encoder>>,
}

impl Output {
    pub fn new(gzip: bool, capacity: usize) -> Self {
        Self {
            text: String::with_capacity(capacity),
            gzip: gzip.then(|| Box::new(Encoder::new(capacity / 8))),
        }
    }

    pub fn template<H: Copy>(&mut self, template: &Template<H>, mut fill: impl FnMut(H, &mut Self)) {
        let mut next = (0, 0);
        for &(pieces, bytes, hole) in &template.holes {
            self.shared(template, next, (pieces, bytes));
            fill(hole, self);
            next = (pieces, bytes);
        }
        self.shared(template, next, (template.pieces.len(), template.text.len()));
    }

    #[inline]
    fn shared<H>(
        &mut self,
        template: &Template<H>,
        (from, start): (usize, usize),
        (to, end): (usize, usize),
    ) {
        self.text.push_str(&template.text[start..end]);
        if let Some(encoder) = &mut self.gzip {
            encoder.add_shared(self.text.as_bytes(), &template.pieces[from..to], start);
        }
    }

    /// Appends personal text. Text that will recur compresses best in a call of its own.
    #[inline]
    pub fn personal(&mut self, write: impl FnOnce(&mut String)) {
        write(&mut self.text);
        if let Some(encoder) = &mut self.gzip {
            encoder.add_personal(self.text.as_bytes());
        }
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
        match self.gzip {
            Some(encoder) => encoder.finish(self.text.as_bytes()),
            None => self.text.into_bytes(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn gzip_inflates_to_the_plain_text() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..60 {
            let mut word = |longest: usize| -> String {
                let length = random.usize(..longest);
                (0..length).map(|_| ['a', '<', '\u{e9}', '9'][random.usize(..4)]).collect()
            };
            let words: Vec<String> = [2, 3, 5, 8, 8, 30, 200, 262, 600, 5000, 40_000].map(&mut word).into();
            let mut output = Output::new(true, 0);
            let mut expected = String::new();
            for _ in 0..12 {
                let [a, b, c] = [(); 3].map(|()| words[random.usize(..words.len())].as_str());
                let mut template = Template::default();
                template.text.push_str(a);
                template.hole(());
                template.text.push_str(c);
                output.template(&template.finish(), |(), output| output.personal(|text| text.push_str(b)));
                expected.extend([a, b, c]);
            }
            let mut inflated = String::new();
            flate2::read::GzDecoder::new(&output.into_bytes()[..]).read_to_string(&mut inflated).unwrap();
            assert!(inflated == expected);
        }
    }
}
