//! Tells answers from HTTP/2's own chatter, in the bytes that a connection writes.
//!
//! A peer can have PINGs and SETTINGS acknowledged for ever, so those are no sign of use.

/// RFC 9113 4.1: three bytes of length, then the type, the flags and the stream.
const FRAME_HEADER_BYTES: usize = 9;
/// DATA, HEADERS and CONTINUATION.
const ANSWER_FRAMES: [u8; 3] = [0, 1, 9];

#[derive(Default)]
pub(super) enum Output {
    #[default]
    Unwritten,
    Http1,
    Http2(Frame),
}

/// The frame that is being written.
#[derive(Default)]
pub(super) struct Frame {
    header: [u8; FRAME_HEADER_BYTES],
    written: usize,
}

impl Output {
    /// Takes the next bytes, and says whether any of them is part of an answer.
    pub fn has_answer_in(&mut self, bytes: &[u8]) -> bool {
        match (&mut *self, bytes.first()) {
            (_, None) => false,
            (Self::Http1, _) => true,
            (Self::Http2(frame), _) => frame.has_answer_in(bytes),
            (Self::Unwritten, Some(first)) => {
                // A status line starts with "HTTP", and HTTP/2 with the length of a short SETTINGS frame.
                *self = if *first == b'H' { Self::Http1 } else { Self::Http2(Frame::default()) };
                self.has_answer_in(bytes)
            }
        }
    }

    pub fn is_http2(&self) -> bool {
        matches!(self, Self::Http2(_))
    }
}

impl Frame {
    fn has_answer_in(&mut self, mut bytes: &[u8]) -> bool {
        let mut has_answer = false;
        while let Some((&byte, rest)) = bytes.split_first() {
            if self.written < FRAME_HEADER_BYTES {
                self.header[self.written] = byte;
                self.written += 1;
                bytes = rest;
            }
            if self.written < FRAME_HEADER_BYTES {
                continue;
            }
            let [high, middle, low, kind, ..] = self.header;
            let length = FRAME_HEADER_BYTES + u32::from_be_bytes([0, high, middle, low]) as usize;
            let payload = bytes.len().min(length - self.written);
            bytes = &bytes[payload..];
            self.written = (self.written + payload) % length;
            has_answer |= ANSWER_FRAMES.contains(&kind);
        }
        has_answer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, length: u16) -> Vec<u8> {
        let [high, low] = length.to_be_bytes();
        [vec![0, high, low, kind, 0, 0, 0, 0, 0], vec![0; length.into()]].concat()
    }

    #[test]
    fn only_headers_and_data_are_answers_however_the_writes_are_cut() {
        let chatter = [frame(4, 18), frame(4, 0), frame(8, 4), frame(6, 8)].concat();
        for size in 1..=40 {
            let mut output = Output::default();
            let mut write =
                |bytes: &[u8]| bytes.chunks(size).filter(|chunk| output.has_answer_in(chunk)).count() > 0;
            for answer in [frame(1, 20), frame(0, 300), frame(0, 0)] {
                assert!(!write(&chatter) && write(&answer), "{size}");
            }
        }
        let mut output = Output::default();
        assert!(output.has_answer_in(b"HTTP/1.1 200 OK\r\n") && output.has_answer_in(&chatter));
    }
}
