//! Who is let in: to a channel's MPDs, to a new stream and to a new session.

use std::sync::Arc;

use hyper::StatusCode;
use hyper::http::request::Parts;
use tokio::time::Instant;
use url::{Position, Url};

use super::address::Address;
use super::choice;
use crate::channel::rules::{Check, OutputChoice, Parameter};
use crate::channel::{Channel, Settings};
use crate::platform::clock;
use crate::render::{Route, Shape, Tokens};
use crate::server::peer::Peer;
use crate::server::reply::Problem;
use crate::session::{self, Profile, Refusal, Session};
use crate::stream::{Caller, Claim, NotAdmitted, Stream, View};

const MAX_PARAMS_BYTES: usize = 4096;

/// One request to one channel.
pub(super) struct Gate<'a> {
    pub peer: &'a Peer,
    pub channel: &'a Arc<Channel>,
    pub settings: Arc<Settings>,
    pub request: &'a Parts,
}

impl<'a> Gate<'a> {
    pub fn new(peer: &'a Peer, channel: &'a Arc<Channel>, request: &'a Parts) -> Self {
        Self { peer, channel, settings: channel.settings.load_full(), request }
    }

    pub fn is_for_hls(&self) -> bool {
        match Route::parse(self.request.uri.path()) {
            Some(Route::Session { path, .. }) => path.ends_with(".m3u8"),
            route => matches!(route, Some(Route::Hls { .. })),
        }
    }

    /// Every request proves its own right. A `known` session only queues in a better lane.
    pub async fn check(
        &self,
        address: &Address<'_>,
        known: Option<&Session>,
        now: Instant,
    ) -> Result<(), Problem> {
        let (viewer, tokens) = (&self.settings.rules.viewer, address.tokens());
        match viewer.check() {
            Check::None => Ok(()),
            Check::Header
                if viewer.header.as_ref().is_some_and(|proof| proof.is_in(&self.request.headers)) =>
            {
                Ok(())
            }
            Check::Header => {
                Err(Problem::new(StatusCode::FORBIDDEN, "the request did not come through the CDN"))
            }
            Check::Origin if tokens == Tokens::default() => Err(Problem::no_token()),
            Check::Origin => {
                let admission = &self.peer.proxy.admission;
                let claim = Claim {
                    channel: self.channel,
                    settings: &self.settings,
                    target: &address.target,
                    tokens,
                };
                if admission.has_passed(claim, now) {
                    return Ok(());
                }
                Box::pin(admission.check(claim, self.caller(known))).await.map_err(|why| self.turn_away(why))
            }
        }
    }

    pub async fn stream(
        &self,
        target: &str,
        id: &str,
        known: Option<&Session>,
    ) -> Result<Arc<Stream>, Problem> {
        if let Some(stream) = known.and_then(|session| session.stream(target)) {
            return Ok(stream);
        }
        let predecessor = session::last_target(self.channel, id, known, target);
        let opening = self.peer.proxy.admission.open(self.channel, target, self.caller(known), predecessor);
        Box::pin(opening).await.map_err(|why| self.turn_away(why))
    }

    /// For a request that names no session.
    pub async fn shared_stream(&self, target: &str) -> Result<Arc<Stream>, Problem> {
        let opening = self.peer.proxy.admission.open(self.channel, target, self.caller(None), async { None });
        Box::pin(opening).await.map_err(|why| self.turn_away(why))
    }

    /// The profile of a session that this request starts. It holds no token and no pass. Its
    /// form is the channel's, until [`Gate::with_form`] has the stream.
    pub async fn profile(&self, address: &Address<'_>) -> Result<Profile, Problem> {
        let (mut device, rules) = (self.peer.device(self.request), &self.settings.rules);
        // The whole header, since the device keeps only its start, which may end inside a token.
        let page = self.request.headers.get(hyper::header::REFERER).and_then(|value| value.to_str().ok());
        if let Some(page) = page.filter(|page| address.has_token_in(page, rules)) {
            device.referer =
                Url::parse(page).ok().map(|url| format!("{}/", &url[..Position::BeforePath]).into());
        }
        let params: Box<str> = address.player_params(rules).into();
        if params.len() > MAX_PARAMS_BYTES {
            let detail = format!("the player parameters are longer than {MAX_PARAMS_BYTES} bytes");
            return Err(Problem::bad_request(detail));
        }
        Ok(Profile {
            started: clock::now(),
            facts: self.facts(address, &params).await?,
            suppression: address.suppression()?.map(Box::new),
            form: choice::form(rules, self.is_for_hls(), address.of_kind(Parameter::Splice))?,
            params,
            device,
            client_tracking: false,
            target: None,
        })
    }

    /// Gives the profile the output that its rule has for that stream. `is_pod` says that the
    /// session's first request is for a pod, as it can be behind a CDN.
    pub fn with_form(
        &self,
        mut profile: Profile,
        address: &Address<'_>,
        view: &View,
        is_pod: bool,
    ) -> Result<Profile, Problem> {
        let Some(snapshot) = view.current() else { return Ok(profile) };
        let rules = &self.settings.resolve(&profile.facts, &snapshot.about, None).settings.rules;
        profile.form = choice::form(rules, self.is_for_hls(), address.of_kind(Parameter::Splice))?;
        if is_pod && rules.output.allows(OutputChoice::Guided) {
            profile.form.shape = Shape::Guided;
        }
        Ok(profile)
    }

    pub async fn open_session(&self, id: &str, profile: Profile) -> Result<Arc<Session>, Problem> {
        let opened = self.peer.proxy.sessions.open(self.channel, id, profile, self.is_crowded()).await;
        opened.map_err(|refusal| shed(self.peer, refusal))
    }

    /// The id for a new session, if one would be taken on now.
    pub fn new_session_id(&self) -> Result<String, Problem> {
        if let Some(refusal) = self.peer.proxy.sessions.refusal(self.is_crowded()) {
            return Err(shed(self.peer, refusal));
        }
        session::new_id()
            .ok_or_else(|| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the system gave no random bytes"))
    }

    /// The last tenth of the connections is kept for viewers who are already watching.
    fn is_crowded(&self) -> bool {
        let proxy = &self.peer.proxy;
        let open = proxy.services.metrics.connections.get().unsigned_abs() as usize;
        let cap = proxy.config.caps.player.served;
        open > cap - cap / 10
    }

    fn caller(&self, known: Option<&Session>) -> Caller {
        // A session that a call has only started earns nothing.
        let watching = known.filter(|session| session.has_watched());
        let user_agent =
            self.request.headers.get(hyper::header::USER_AGENT).map_or(&[][..], |value| value.as_bytes());
        Caller::new(
            self.peer.viewer_ip(self.request),
            user_agent,
            watching.map(|session| session.id.as_str()),
        )
    }

    fn turn_away(&self, why: NotAdmitted) -> Problem {
        let cause = match why {
            NotAdmitted::Origin(error) => return Problem::for_player(&error),
            NotAdmitted::Checks => "origin_checks",
            NotAdmitted::Variants => "new_queries",
        };
        self.peer.proxy.services.metrics.shed(cause);
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, why)
    }
}

pub(super) fn shed(peer: &Peer, refusal: Refusal) -> Problem {
    peer.proxy.services.metrics.shed(refusal.cause());
    refusal.into()
}
