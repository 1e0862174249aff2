//! Asking one origin for a stream's MPD, as a player would.

use std::time::Duration;

use tokio::time::Instant;
use url::{Position, Url};

use super::error::OriginError;
use super::record::OriginMpd;
use crate::channel::Settings;
use crate::platform::fetch::{Client, FetchError, Request, Validators};

/// A redirect's target or a `Location` that has failed is not followed again for this long.
const SHUNNED_FOR: Duration = Duration::from_secs(60);

/// What one fetch leaves for the next.
#[derive(Clone)]
pub(super) struct Fetcher {
    /// The URL that the rules give.
    pub start: Url,
    last: Option<(OriginMpd, Validators)>,
    /// Where a live stream is refreshed from, in place of `start`.
    followed: Option<Url>,
    shunned: Option<(Url, Instant)>,
}

impl Fetcher {
    pub fn new(start: Url) -> Self {
        Self { start, last: None, followed: None, shunned: None }
    }

    pub fn last(&self) -> Option<&OriginMpd> {
        self.last.as_ref().map(|(mpd, _)| mpd)
    }

    /// A live stream stays with its `Location`, or a redirect's target, while that works. So the
    /// origin opens one session, and BaseURLs do not change between refreshes.
    pub fn follow(&mut self, url: &Url) {
        let is_start = url[Position::BeforeHost..] == self.start[Position::BeforeHost..];
        let is_shunned = self
            .shunned
            .as_ref()
            .is_some_and(|(shunned, since)| shunned == url && since.elapsed() < SHUNNED_FOR);
        self.followed = if is_start || is_shunned { None } else { Some(url.clone()) };
    }

    pub fn go_back_to_start(&mut self) {
        self.followed = None;
    }

    /// Returns itself too, so that the driver can do other work while this is under way.
    pub async fn fetch(
        mut self,
        client: &Client,
        settings: &Settings,
    ) -> (Self, Result<OriginMpd, OriginError>) {
        if let Some(followed) = self.followed.take() {
            match self.get(&followed, client, settings).await {
                Ok(mpd) => {
                    self.followed = Some(followed);
                    return (self, Ok(mpd));
                }
                Err(error) => {
                    tracing::debug!(%error, "the origin is asked at the URL in the rules again");
                    self.shunned = Some((followed, Instant::now()));
                }
            }
        }
        let fetched = self.get(&self.start.clone(), client, settings).await;
        (self, fetched.map_err(OriginError::from))
    }

    async fn get(
        &mut self,
        url: &Url,
        client: &Client,
        settings: &Settings,
    ) -> Result<OriginMpd, FetchError> {
        let origin = &settings.rules.origin;
        let deadline = Instant::now() + origin.timeout.std();
        let mut request = Request::new(url.clone(), &settings.origin_guard, origin.max_bytes, deadline);
        // A validator speaks only of the URL that gave it.
        let last = self
            .last
            .as_ref()
            .filter(|(mpd, _)| mpd.url[Position::BeforeHost..] == url[Position::BeforeHost..]);
        if let Some((_, validators)) = last {
            request.validators = validators.clone();
        }
        let response = client.get(request).await?;
        let (body, validators) = match last {
            Some((mpd, validators)) if response.is_not_modified() => (mpd.body.clone(), validators.clone()),
            _ => (response.body, response.validators),
        };
        let mpd = OriginMpd { url: response.url, body };
        self.last = Some((mpd.clone(), validators));
        Ok(mpd)
    }
}
