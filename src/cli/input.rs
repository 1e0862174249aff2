//! Reading what a command names, from a path or a URL.

use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;
use url::Url;

use crate::Error;
use crate::creative::media::MediaPart;
use crate::format::mpd::{self, Mpd, Resource};
use crate::platform::fetch::{self, Client, Guard, Request};
use crate::splice::MediaFacts;
use crate::stream::RemotePeriods;

const TIMEOUT: Duration = Duration::from_secs(20);

pub struct Document {
    /// The path or URL, for messages.
    pub name: String,
    /// After redirects; `file:` for a path.
    pub url: Url,
    pub bytes: Bytes,
    /// Only a local document may name local files.
    pub local: bool,
}

impl Document {
    pub fn refuse(&self, cause: impl std::fmt::Display) -> Error {
        Error::new(format!("{}: {cause}", self.name))
    }

    /// Whether a document that this one names may be read.
    pub fn may_name(&self, url: &Url) -> bool {
        matches!(url.scheme(), "http" | "https") || (self.local && url.scheme() == "file")
    }

    pub fn mpd(&self) -> Result<Mpd, Error> {
        Mpd::parse(&self.bytes, &self.url).map_err(|error| self.refuse(error))
    }
}

#[derive(Default)]
pub struct Reader(std::sync::OnceLock<Result<Client, Error>>);

impl Reader {
    pub async fn document(&self, name: &str) -> Result<Document, Error> {
        let limit = mpd::MAX_BYTES as u64;
        let url = Url::parse(name).ok();
        if let Some(url) = url.clone().filter(|url| matches!(url.scheme(), "http" | "https")) {
            let name = fetch::redact(&url);
            let response = self.get(url, None, limit).await?;
            return Ok(Document { name, url: response.url, bytes: response.body, local: false });
        }
        let path = url.and_then(|url| url.to_file_path().ok()).unwrap_or_else(|| name.into());
        let bytes = read_file(&path, None, limit)?;
        let absolute = std::fs::canonicalize(&path).or_else(|_| std::path::absolute(&path)).ok();
        let url = absolute.and_then(|path| Url::from_file_path(path).ok());
        let url = url.ok_or_else(|| Error::new(format!("{name}: the path has no URL")))?;
        Ok(Document { name: name.to_owned(), url, bytes, local: true })
    }

    /// A header, index or segment that `document` names.
    pub async fn resource(
        &self,
        document: &Document,
        resource: &Resource,
        limit: u64,
    ) -> Result<Bytes, Error> {
        let range = resource.range.as_ref().map(|range| *range.start()..range.end().saturating_add(1));
        match resource.url.to_file_path().ok().filter(|_| document.local && resource.url.scheme() == "file") {
            Some(path) => read_file(&path, range, limit),
            None => Ok(self.get(resource.url.clone(), range, limit).await?.body),
        }
    }

    /// The headers and indexes of `mpd`, with a warning for each that cannot be read.
    pub async fn media_facts(&self, document: &Document, mpd: &Mpd) -> MediaFacts {
        let get = async |resource: Resource| {
            self.resource(document, &resource, MediaFacts::MAX_BYTES).await.map_err(|error| error.to_string())
        };
        let reads = stream::iter(MediaPart::all(mpd)).map(async |wanted| wanted.read(&get).await);
        let mut media_facts = MediaFacts::default();
        for found in reads.buffered(8).collect::<Vec<_>>().await {
            match found {
                Ok(found) => media_facts.add(&found),
                Err(error) => eprintln!("warning: {error}"),
            }
        }
        media_facts
    }

    /// `document`, with the remote Periods that load with it in their places.
    pub async fn with_remote_periods(&self, document: Document) -> Document {
        let get = async |url: Url| {
            let resource = Resource { url, range: None };
            match self.resource(&document, &resource, mpd::MAX_BYTES as u64).await {
                Ok(bytes) => Ok((resource.url, bytes)),
                Err(error) => Err(error.to_string()),
            }
        };
        let periods = RemotePeriods::default();
        let (bytes, errors) =
            periods.resolve(&document.url, document.bytes.clone(), mpd::MAX_BYTES, &get).await;
        for error in errors {
            eprintln!("warning: {error}");
        }
        Document { bytes, ..document }
    }

    async fn get(
        &self,
        url: Url,
        range: Option<std::ops::Range<u64>>,
        limit: u64,
    ) -> Result<fetch::Response, Error> {
        let client = self.0.get_or_init(|| Client::new().map_err(Error::new)).clone()?;
        let request = Request { range, ..Request::new(url, &Guard::open(), limit, Instant::now() + TIMEOUT) };
        client.get(request).await.map_err(Error::new)
    }
}

fn read_file(path: &Path, range: Option<std::ops::Range<u64>>, limit: u64) -> Result<Bytes, Error> {
    let refuse = |cause: &dyn std::fmt::Display| Error::new(format!("{}: {cause}", path.display()));
    let mut file = std::fs::File::open(path).map_err(|error| refuse(&error))?;
    if let Some(range) = &range {
        file.seek(SeekFrom::Start(range.start)).map_err(|error| refuse(&error))?;
    }
    let mut bytes = Vec::new();
    let wanted = range.map_or(u64::MAX, |range| range.end - range.start);
    file.take(wanted.min(limit + 1)).read_to_end(&mut bytes).map_err(|error| refuse(&error))?;
    if bytes.len() as u64 > limit {
        return Err(refuse(&format_args!("it is larger than the limit of {} MiB", limit >> 20)));
    }
    Ok(bytes.into())
}
