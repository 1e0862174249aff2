//! The facts about a viewer that a request gives, and whether they are its session's.

use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::LazyLock;

use hyper::StatusCode;

use super::address::Address;
use super::gate::Gate;
use crate::channel::rules::FactSource;
use crate::channel::{Claims, PassError};
use crate::format::conditions::{self, Facts};
use crate::platform::clock;
use crate::server::reply::Problem;
use crate::session::Session;

const MAX_VALUE_BYTES: usize = 256;
const MAX_VALUES: usize = 64;
const OTHER_FACTS: &str =
    "this request's pass or headers are not those that the session started with; start a new session";

/// What a request's pass comes to.
enum Pass {
    Absent,
    Genuine(Claims),
    /// There are no keys to check it by. Its facts stay open, and the programme plays.
    Unchecked,
}

impl From<PassError> for Problem {
    fn from(error: PassError) -> Self {
        let status = match error {
            PassError::Missing => StatusCode::UNAUTHORIZED,
            PassError::NoKeys => StatusCode::SERVICE_UNAVAILABLE,
            PassError::Malformed | PassError::Forged | PassError::OutOfDate => StatusCode::FORBIDDEN,
        };
        Self::new(status, error)
    }
}

impl Gate<'_> {
    /// The facts of a session that this request starts. `params` are its player parameters.
    pub async fn facts(&self, address: &Address<'_>, params: &str) -> Result<Facts, Problem> {
        let pass = self.pass(address).await?;
        if let Pass::Genuine(claims) = &pass {
            claims.check_valid_at(clock::now())?;
        }
        let mut facts = Vec::new();
        for (name, source) in &self.settings.rules.viewer.facts {
            match self.values(source, &pass, params) {
                Some(values) if values.is_empty() => facts.push((name, None)),
                values => facts.extend(values.into_iter().flatten().map(|value| (name, Some(value)))),
            }
        }
        Ok(facts.into_iter().collect())
    }

    /// Refuses a request whose pass or headers give other facts than the session's, so that its id is
    /// no credential. A request like the last one costs only a hash.
    pub async fn check_facts(&self, address: &Address<'_>, session: &Session) -> Result<(), Problem> {
        let viewer = &self.settings.rules.viewer;
        if viewer.facts.is_empty() && viewer.pass.is_none() {
            return Ok(());
        }
        let proof = self.proof(address);
        if session.has_proved(proof) {
            return Ok(());
        }
        let (pass, own) = (Box::pin(self.pass(address)).await?, &session.profile.facts);
        if let Pass::Genuine(claims) = &pass {
            // A pass that has run out since is still the session's. A renewed one is valid now.
            claims
                .check_valid_at(session.profile.started)
                .or_else(|_| claims.check_valid_at(clock::now()))?;
        }
        // A fact that the rules gained after the session began is not the session's.
        for (name, source) in viewer.facts.iter().filter(|(name, _)| own.has_name(name)) {
            let values =
                self.values(source, &pass, "").filter(|_| !matches!(source, FactSource::Parameter(_)));
            if values.is_some_and(|values| !own.values(name).eq(values.iter().map(String::as_str))) {
                return Err(Problem::new(StatusCode::FORBIDDEN, OTHER_FACTS));
            }
        }
        if !matches!(pass, Pass::Unchecked) {
            session.note_proof(proof);
        }
        Ok(())
    }

    /// Whether the pass and the headers are sure to be those of a later request. The key is this
    /// process's own, so nobody can make up two that collide.
    fn proof(&self, address: &Address<'_>) -> u64 {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let mut hasher = KEY.build_hasher();
        address.pass().hash(&mut hasher);
        for source in self.settings.rules.viewer.facts.values() {
            if let FactSource::Header(name) = source {
                self.peer.trusted_header(self.request, name).hash(&mut hasher);
            }
        }
        hasher.finish()
    }

    async fn pass(&self, address: &Address<'_>) -> Result<Pass, PassError> {
        let Some(rules) = &self.settings.rules.viewer.pass else { return Ok(Pass::Absent) };
        let Some(pass) = address.pass() else {
            return if rules.required { Err(PassError::Missing) } else { Ok(Pass::Absent) };
        };
        match self.channel.check_pass(pass, &self.settings).await {
            Ok(claims) => Ok(Pass::Genuine(claims)),
            Err(PassError::NoKeys) if !rules.required => Ok(Pass::Unchecked),
            Err(error) => Err(error),
        }
    }

    /// In order. `None` if they cannot be told.
    fn values(&self, source: &FactSource, pass: &Pass, params: &str) -> Option<Vec<String>> {
        let mut values: Vec<String> = match (source, pass) {
            (FactSource::Header(name), _) => {
                self.peer.trusted_header(self.request, name).map(Into::into).into_iter().collect()
            }
            (FactSource::Parameter(name), _) => {
                let mut params = url::form_urlencoded::parse(params.as_bytes());
                params
                    .find(|(own, _)| own.eq_ignore_ascii_case(name))
                    .map(|(_, value)| value.into())
                    .into_iter()
                    .collect()
            }
            (FactSource::Claim(name), Pass::Genuine(claims)) => {
                claims.get(name).map(conditions::texts).unwrap_or_default()
            }
            (FactSource::Claim(_), Pass::Absent) => Vec::new(),
            (FactSource::Claim(_), Pass::Unchecked) => return None,
        };
        values.retain(|value| (1..=MAX_VALUE_BYTES).contains(&value.len()));
        values.sort_unstable();
        values.truncate(MAX_VALUES);
        Some(values)
    }
}
