//! An answer's body: decompressed, cut to the range asked for, and held to the size limit.

use std::io::Write;
use std::ops::Range;

use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Body as _;
use hyper::header::CONTENT_ENCODING;

use super::error::Cause;
use super::message::{Answer, Frames, Request};

pub(super) struct Body {
    frames: Frames,
    gzip: Option<Box<Gzip>>,
    /// The bytes of the body that the caller wants.
    wanted: Range<u64>,
    read: u64,
    limit: u64,
}

struct Gzip {
    decoder: MultiGzDecoder<Vec<u8>>,
    /// Has arrived, and is yet to be decoded.
    input: Bytes,
    /// Whether there has been input, and its end is yet to be checked. A 304 has none.
    is_open: bool,
}

impl Body {
    pub fn new(response: Answer, request: &Request) -> Result<Self, Cause> {
        let wanted = match &request.range {
            // RFC 9110 14.2: a server may ignore Range.
            Some(range) if response.status() == StatusCode::OK => range.clone(),
            Some(range) => 0..range.end.saturating_sub(range.start),
            None => 0..u64::MAX,
        };
        let coding = response.headers().get(CONTENT_ENCODING).and_then(|coding| coding.to_str().ok());
        let is_gzip =
            coding.is_some_and(|coding| ["gzip", "x-gzip"].iter().any(|c| coding.eq_ignore_ascii_case(c)));
        let gzip = is_gzip.then(|| {
            Box::new(Gzip { decoder: MultiGzDecoder::new(Vec::new()), input: Bytes::new(), is_open: false })
        });
        let frames = response.into_body();
        if frames.size_hint().exact().is_some_and(|length| length.min(wanted.end) > request.limit) {
            return Err(Cause::TooLarge { limit: request.limit });
        }
        Ok(Self { frames, gzip, wanted, read: 0, limit: request.limit })
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Cause> {
        if self.read >= self.wanted.end {
            return Ok(None);
        }
        let chunk = match &mut self.gzip {
            Some(gzip) => gzip.next(&mut self.frames).await?,
            None => next_frame(&mut self.frames).await?,
        };
        let Some(chunk) = chunk else { return Ok(None) };
        let start = self.read;
        self.read += chunk.len() as u64;
        if self.read.min(self.wanted.end) > self.limit {
            return Err(Cause::TooLarge { limit: self.limit });
        }
        let within = |offset: u64| (offset.clamp(start, self.read) - start) as usize;
        let end = within(self.wanted.end);
        Ok(Some(chunk.slice(within(self.wanted.start).min(end)..end)))
    }
}

impl Gzip {
    /// One write gives at most the decoder's buffer, so the limit stops a bomb before it has grown.
    async fn next(&mut self, frames: &mut Frames) -> Result<Option<Bytes>, Cause> {
        let corrupt = |error: std::io::Error| Cause::CutOff(error.to_string());
        while self.input.is_empty() {
            match next_frame(frames).await? {
                Some(frame) => self.input = frame,
                None if std::mem::take(&mut self.is_open) => {
                    self.decoder.try_finish().map_err(corrupt)?;
                    return Ok(Some(self.take_output()));
                }
                None => return Ok(None),
            }
        }
        self.is_open = true;
        match self.decoder.write(&self.input).map_err(corrupt)? {
            0 => return Err(corrupt(std::io::ErrorKind::InvalidData.into())),
            taken => self.input.advance(taken),
        }
        Ok(Some(self.take_output()))
    }

    fn take_output(&mut self) -> Bytes {
        std::mem::take(self.decoder.get_mut()).into()
    }
}

async fn next_frame(frames: &mut Frames) -> Result<Option<Bytes>, Cause> {
    let frame = frames.frame().await.transpose().map_err(|error| Cause::of(&*error, false))?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}
