//! Asking one origin for a stream's MPD, as a player would.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use url::{Position, Url};

use super::error::OriginError;
use super::record::OriginMpd;
use super::remote::RemotePeriods;
use crate::channel::Settings;
use crate::platform::clock;
use crate::platform::fetch::{self, Cause, Client, CookieJar, FetchError, Request, Validators};

/// A redirect's target or a `Location` that has failed is not followed again for this long.
const SHUNNED_FOR: Duration = Duration::from_secs(60);

/// What a stream keeps from all its origins, and shares with other replicas. Clones share it too.
#[derive(Clone, Default)]
pub(super) struct OriginSession {
    pub cookies: CookieJar,
    pub remote_periods: RemotePeriods,
}

/// What one fetch leaves for the next.
#[derive(Clone)]
pub(super) struct Fetcher {
    /// The URL that the rules give.
    pub start: Url,
    kept: OriginSession,
    last: Option<Answer>,
    /// Where a live stream is refreshed from, in place of `start`.
    followed: Option<Url>,
    shunned: Option<Shunned>,
}

#[derive(Clone)]
struct Answer {
    /// As the origin sent it.
    body: Bytes,
    validators: Validators,
    /// With its remote Periods in place.
    mpd: OriginMpd,
}

#[derive(Clone)]
struct Shunned {
    url: Url,
    /// So is every other URL on its server.
    is_whole_server: bool,
    /// The last MPD had come from it.
    has_worked: bool,
    since: Instant,
}

impl Shunned {
    fn covers(&self, url: &Url) -> bool {
        let is_same = if self.is_whole_server { self.url.origin() == url.origin() } else { self.url == *url };
        is_same && self.since.elapsed() < SHUNNED_FOR
    }
}

impl Fetcher {
    pub fn new(start: Url, kept: &OriginSession) -> Self {
        Self { start, kept: kept.clone(), last: None, followed: None, shunned: None }
    }

    pub fn last(&self) -> Option<&OriginMpd> {
        self.last.as_ref().map(|answer| &answer.mpd)
    }

    /// A live stream stays with its `Location`, or a redirect's target, while that works. So the
    /// origin opens one session, and BaseURLs do not change between refreshes.
    pub fn follow(&mut self, url: &Url) {
        let mut url = url.clone();
        fetch::lend_password(&self.start, &mut url);
        let is_shunned = self.shunned.as_ref().is_some_and(|shunned| shunned.covers(&url));
        self.followed = if is_shunned || is_same_resource(&url, &self.start) { None } else { Some(url) };
    }

    /// A target that answers with something unusable, or stands still, has failed too.
    pub fn go_back_to_start(&mut self) {
        if let Some(url) = self.followed.clone() {
            self.shun(url, false);
        }
    }

    /// Returns itself too, so that the driver can do other work while this is under way.
    pub async fn fetch(
        mut self,
        client: &Client,
        settings: &Settings,
    ) -> (Self, Result<OriginMpd, OriginError>) {
        let mut answer = match self.ask(client, settings).await {
            Ok(answer) => answer,
            Err(error) => return (self, Err(error.into())),
        };
        answer.mpd.body = self.with_remote_periods(&answer.mpd, client, settings).await;
        let mpd = answer.mpd.clone();
        self.last = Some(answer);
        (self, Ok(mpd))
    }

    async fn ask(&mut self, client: &Client, settings: &Settings) -> Result<Answer, FetchError> {
        let cookies = self.kept.cookies.clone();
        let mut failure = None;
        if let Some(followed) = self.followed.clone() {
            match self.get(&followed, &cookies, client, settings).await {
                Ok(answer) => return Ok(answer),
                Err(error) => {
                    self.leave(followed, &error);
                    failure = Some(error);
                }
            }
        }
        let refusal = match self.ask_at_start(client, settings).await {
            Err(error) if is_refusal(&error) => error,
            fetched => return fetched,
        };
        // The token in that URL may have been good only for opening the session that was left.
        if let (None, Some(shunned)) = (&failure, &self.shunned)
            && shunned.has_worked
        {
            match self.get(&shunned.url, &cookies, client, settings).await {
                Ok(answer) => {
                    self.shunned = None;
                    return Ok(answer);
                }
                Err(error) => failure = Some(error),
            }
        }
        let has_session = self.shunned.as_ref().is_some_and(|shunned| shunned.has_worked);
        match failure {
            // The last good MPD covers for a fault, and not for a refusal.
            Some(error) if has_session && is_fault(&error) => Err(error),
            _ => {
                self.shunned = None;
                Err(refusal)
            }
        }
    }

    async fn ask_at_start(&self, client: &Client, settings: &Settings) -> Result<Answer, FetchError> {
        let cookies = &self.kept.cookies;
        let has_cookies = cookies.has_any_for(&self.start, clock::now());
        let error = match self.get(&self.start, cookies, client, settings).await {
            Err(error) if has_cookies && is_refusal(&error) => error,
            fetched => return fetched,
        };
        // The cookie's session may be over, while the URL in the rules can still open a new one.
        let fresh = CookieJar::default();
        let answer = self.get(&self.start, &fresh, client, settings).await.map_err(|_| error)?;
        cookies.expire_for(&self.start, clock::now());
        cookies.merge(fresh.to_stored(), clock::now());
        Ok(answer)
    }

    fn leave(&mut self, url: Url, error: &FetchError) {
        tracing::debug!(%error, "the origin is asked at the URL in the rules again");
        // Or a `Location` that is new each time, on a server that cannot be reached, would hold up each refresh.
        let has_server_answered = matches!(error.cause, Cause::Status { .. })
            || self.last().is_some_and(|mpd| mpd.url.origin() == url.origin());
        self.shun(url, !has_server_answered);
    }

    fn shun(&mut self, url: Url, is_whole_server: bool) {
        let has_worked = self.last().is_some_and(|mpd| is_same_resource(&mpd.url, &url));
        self.shunned = Some(Shunned { url, is_whole_server, has_worked, since: Instant::now() });
        self.followed = None;
    }

    async fn get(
        &self,
        url: &Url,
        cookies: &CookieJar,
        client: &Client,
        settings: &Settings,
    ) -> Result<Answer, FetchError> {
        let origin = &settings.rules.origin;
        let guard = settings.origin_guard.with_cookies(cookies);
        let mut request =
            Request::new(url.clone(), &guard, origin.max_bytes, Instant::now() + origin.timeout.std());
        // A validator speaks only of the URL that gave it.
        let last = self.last.as_ref().filter(|last| is_same_resource(&last.mpd.url, url));
        if let Some(last) = last {
            request.validators = last.validators.clone();
        }
        let response = client.get(request).await?;
        let (body, validators) = match last {
            Some(last) if response.is_not_modified() => (last.body.clone(), last.validators.clone()),
            _ => (response.body_to_keep(), response.validators),
        };
        Ok(Answer { mpd: OriginMpd { url: response.url, body: body.clone() }, body, validators })
    }

    async fn with_remote_periods(&self, mpd: &OriginMpd, client: &Client, settings: &Settings) -> Bytes {
        let origin = &settings.rules.origin;
        let guard = settings.origin_guard.with_cookies(&self.kept.cookies);
        let deadline = Instant::now() + origin.timeout.std();
        let get = |url: Url| {
            let request = Request::new(guard.complete(&url), &guard, origin.max_bytes, deadline);
            async move {
                let asked = request.url.clone();
                let response = client.get(request).await.map_err(|error| error.to_string())?;
                let body = response.body_to_keep();
                // Links in the answer may reach players, so they must not inherit the proxy's token.
                let base = if is_same_resource(&response.url, &asked) { url } else { response.url };
                Ok((base, body))
            }
        };
        let max_bytes = origin.max_bytes.try_into().unwrap_or(usize::MAX);
        let (body, errors) =
            self.kept.remote_periods.resolve(&mpd.url, mpd.body.clone(), max_bytes, &get).await;
        for error in errors {
            tracing::warn!(mpd = fetch::redact(&mpd.url), "{error}");
        }
        body
    }
}

/// Whatever their users and passwords.
fn is_same_resource(one: &Url, other: &Url) -> bool {
    one.scheme() == other.scheme() && one[Position::BeforeHost..] == other[Position::BeforeHost..]
}

fn is_refusal(error: &FetchError) -> bool {
    matches!(error.cause, Cause::Status { status, .. } if matches!(status.as_u16(), 400 | 401 | 403 | 410))
}

fn is_fault(error: &FetchError) -> bool {
    !matches!(error.cause, Cause::Status { status, .. } if status.is_client_error())
}
