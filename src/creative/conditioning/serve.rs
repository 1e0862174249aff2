//! Conditioned files over HTTP, in a form that a CDN can front.

use std::ops::Range;

use bytes::Bytes;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{HeaderMap, Response, StatusCode};

use super::key::{EncodeId, Key};

pub const MPD: &str = "index.mpd";

/// A path of the form `{key}-{encode}/{name}`.
pub struct FilePath<'a> {
    pub key: Key,
    pub encode: EncodeId,
    pub name: &'a str,
}

impl<'a> FilePath<'a> {
    pub fn parse(path: &'a str) -> Option<Self> {
        let (folder, name) = path.split_once('/')?;
        let (key, encode) = folder.split_once('-')?;
        let stem = name.strip_suffix(".m4s").or(name.strip_suffix(".mp4")).or((name == MPD).then_some(""))?;
        let plain = stem.len() < 32 && stem.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
        plain.then_some(Self { key: Key::parse(key)?, encode: EncodeId::parse(encode)?, name })
    }
}

/// The answer to a GET or HEAD of `path`, given its file or why there is none.
pub fn answer(
    path: &str,
    file: Result<Bytes, StatusCode>,
    headers: &HeaderMap,
    is_head: bool,
) -> Response<Bytes> {
    let mut response = match file {
        Ok(file) => respond(path, file, headers),
        Err(status) => refusal(status),
    };
    if response.status() != StatusCode::NOT_MODIFIED {
        let length = response.body().len();
        response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    }
    if is_head { response.map(|_| Bytes::new()) } else { response }
}

fn respond(path: &str, file: Bytes, request: &HeaderMap) -> Response<Bytes> {
    let field = |name| request.get(name).and_then(|value| value.to_str().ok());
    // A path's bytes never change, so it is its own validator.
    let etag = format!("\"{path}\"");
    let content_type = match path.rsplit('/').next() {
        Some(MPD) => "application/dash+xml",
        Some(name) if name.starts_with('a') => "audio/mp4",
        _ => "video/mp4",
    };
    let mut fields = vec![
        (header::CONTENT_TYPE, content_type.to_owned()),
        (header::CACHE_CONTROL, "public, max-age=31536000, immutable".to_owned()),
        (header::ACCEPT_RANGES, "bytes".to_owned()),
        (header::ETAG, etag.clone()),
    ];
    if field(header::IF_NONE_MATCH).is_some_and(|tags| tags == "*" || tags.contains(&etag)) {
        return response(StatusCode::NOT_MODIFIED, fields, Bytes::new());
    }
    let wanted = field(header::RANGE).filter(|_| field(header::IF_RANGE).is_none_or(|tag| tag == etag));
    match wanted.and_then(|wanted| byte_range(wanted, file.len())) {
        None => response(StatusCode::OK, fields, file),
        Some(range) if range.is_empty() => {
            let fields = vec![(header::CONTENT_RANGE, format!("bytes */{}", file.len()))];
            response(StatusCode::RANGE_NOT_SATISFIABLE, fields, Bytes::new())
        }
        Some(range) => {
            fields.push((
                header::CONTENT_RANGE,
                format!("bytes {}-{}/{}", range.start, range.end - 1, file.len()),
            ));
            response(StatusCode::PARTIAL_CONTENT, fields, file.slice(range))
        }
    }
}

/// The one range that the field asks for, empty if it cannot be met (RFC 9110 14.1.2).
/// `None` for several ranges or a malformed field, which a server may ignore.
fn byte_range(field: &str, length: usize) -> Option<Range<usize>> {
    match field.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", suffix) => Some(length.saturating_sub(suffix.parse().ok()?)..length),
        (first, "") => Some(first.parse().ok()?..length),
        (first, last) => {
            let (first, last): (usize, usize) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last).then(|| first..length.min(last.saturating_add(1)))
        }
    }
}

fn refusal(status: StatusCode) -> Response<Bytes> {
    let text = match status {
        StatusCode::NOT_FOUND => "no conditioned creative has this file\n",
        _ => "the data store could not be read\n",
    };
    let fields = [(header::CONTENT_TYPE, "text/plain"), (header::CACHE_CONTROL, "no-store")];
    response(status, fields.map(|(name, value)| (name, value.to_owned())).into(), text.into())
}

fn response(status: StatusCode, fields: Vec<(HeaderName, String)>, body: Bytes) -> Response<Bytes> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let valid = |(name, value)| Some((name, HeaderValue::try_from(value).ok()?));
    response.headers_mut().extend(fields.into_iter().filter_map(valid));
    response
}
