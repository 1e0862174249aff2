//! A request's path and query, in the parts that are the proxy's, the viewer's, the ad server's and the origin's.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::channel::check_path;
use crate::channel::rules::{Parameter, Rules};
use crate::format::time::Time;
use crate::render::Tokens;
use crate::server::reply::Problem;
use crate::session::{self, Suppression};

/// A shorter token's value can be part of other text by chance.
const MIN_TOKEN_BYTES: usize = 6;
/// A URL inside a URL inside a parameter has been encoded this often.
const MAX_ENCODINGS: usize = 3;

/// Names the parameters that are only carried along in a session's URLs, with commas between.
pub(super) const CARRIED: &str = "splice.carry";

const PASS: &str = "splice.pass";
const RESUME: &str = "splice.resume";

pub(super) struct Address<'a> {
    /// The stream: the path with no token, and the parameters that go to the origin.
    pub target: Cow<'a, str>,
    /// As they came, less CMCD, `_HLS_` directives and any token that a later one of its name renews.
    pairs: Vec<Pair<'a>>,
    path_token: &'a str,
    query_tokens: Cow<'a, str>,
}

#[derive(Clone, Copy)]
struct Pair<'a> {
    text: &'a str,
    kind: Parameter,
    /// Its place in `viewer.tokens`.
    token: Option<usize>,
}

impl<'a> Address<'a> {
    /// `path` is what follows the channel's name.
    pub fn parse(path: &'a str, query: &'a str, rules: &Rules) -> Result<Self, Problem> {
        check_path(path).map_err(Problem::bad_request)?;
        let (path_token, path) = if rules.viewer.path_token { split_token(path)? } else { ("", path) };
        let (mut target, mut pairs) = (Cow::Borrowed(path), Vec::<Pair<'_>>::with_capacity(4));
        let carried = query.split('&').find_map(|pair| pair.strip_prefix(CARRIED)?.strip_prefix('='));
        for text in query.split('&').filter(|text| !text.is_empty()) {
            let name = name_of(text);
            let kind = Parameter::named(&name);
            let token = rules.viewer.tokens.iter().position(|token| *token == name);
            let is_listed =
                || rules.origin.query.as_ref().is_none_or(|names| names.iter().any(|n| *n == name));
            let is_carried =
                || carried.is_some_and(|names| names.split(',').any(|carried| name_of(carried) == name));
            if token.is_some() {
                pairs.retain(|pair| pair.token != token);
            } else if kind == Parameter::Other && is_listed() && !is_carried() {
                let separator = if target.len() == path.len() { "?" } else { "&" };
                target.to_mut().extend([separator, text]);
            }
            if kind != Parameter::Passing {
                pairs.push(Pair { text, kind, token });
            }
        }
        let query_tokens = joined(pairs.iter().filter(|pair| pair.token.is_some()).map(|pair| pair.text));
        Ok(Self { target, pairs, path_token, query_tokens })
    }

    pub fn tokens(&self) -> Tokens<'_> {
        Tokens { path: self.path_token, query: &self.query_tokens }
    }

    pub fn session(&self) -> Result<Option<&'a str>, Problem> {
        let Some(pair) = self.of_kind(Parameter::Session).next() else { return Ok(None) };
        let id = value_of(pair);
        if !session::is_valid_id(id) {
            return Err(Problem::bad_request(
                "session must be 1 to 64 letters, digits or the characters - . _ ~",
            ));
        }
        Ok(Some(id))
    }

    /// The last of the proxy's own parameters of that name.
    fn own(&self, name: &str) -> Option<&'a str> {
        self.of_kind(Parameter::Splice).filter(|pair| name_of(pair) == name).last().map(value_of)
    }

    pub fn pass(&self) -> Option<&'a str> {
        self.own(PASS).filter(|pass| !pass.is_empty())
    }

    pub fn resume(&self) -> Result<Option<Time>, Problem> {
        let time = self.own(RESUME).map(Time::parse_seconds).transpose();
        time.map_err(|_| Problem::bad_request(format!("{RESUME} must be seconds, such as 612.5")))
    }

    pub fn suppression(&self) -> Result<Option<Suppression>, Problem> {
        let [mode, value, policy] = ["Mode", "Value", "FillPolicy"]
            .map(|key| self.own(&format!("aws.availSuppression{key}")).map(plain));
        Suppression::parse(mode.as_deref(), value.as_deref(), policy.as_deref()).map_err(Problem::bad_request)
    }

    /// The `ads.` parameters with no prefix, less any that would hand a token to the ad server.
    pub fn player_params(&self, rules: &Rules) -> String {
        let params = self.of_kind(Parameter::Ads).filter_map(|pair| pair.strip_prefix("ads."));
        joined(params.filter(|pair| !self.has_token_in(pair, rules))).into_owned()
    }

    /// Whether `text` has one of this request's tokens in it, or a parameter of a token's name.
    pub fn has_token_in(&self, text: &str, rules: &Rules) -> bool {
        if !rules.viewer.has_tokens() && rules.viewer.pass.is_none() {
            return false;
        }
        let text = plain(text);
        let is_token = |pair: &str| {
            name_of(pair) == PASS || rules.viewer.tokens.iter().any(|token| *token == name_of(pair))
        };
        let values =
            self.query_tokens.split('&').map(value_of).chain([self.path_token]).chain(self.pass()).map(plain);
        text.split(['?', '&', '#', ';']).any(is_token)
            || values.filter(|value| value.len() >= MIN_TOKEN_BYTES).any(|value| text.contains(&value))
    }

    /// `route` with the query that the player is to ask with from now on.
    pub fn location(&self, route: &str) -> String {
        with_query(route, self.pairs.iter().map(|pair| pair.text))
    }

    /// The same for a session that holds its parameters and choices already, and has no id in the query yet.
    pub fn location_of_started(&self, route: &str) -> String {
        let kept = self.pairs.iter().filter(|pair| {
            pair.kind == Parameter::Other || [CARRIED, PASS, RESUME].contains(&&*name_of(pair.text))
        });
        with_query(route, kept.map(|pair| pair.text))
    }

    pub fn of_kind(&self, kind: Parameter) -> impl Iterator<Item = &'a str> {
        self.pairs.iter().filter(move |pair| pair.kind == kind).map(|pair| pair.text)
    }
}

pub(super) fn with_session(url: &str, id: &str) -> String {
    format!("{url}{}session={id}", if url.contains('?') { '&' } else { '?' })
}

fn split_token(path: &str) -> Result<(&str, &str), Problem> {
    let (token, rest) = path.split_once('/').ok_or_else(Problem::no_token)?;
    check_path(rest).map_err(Problem::bad_request)?;
    Ok((token, rest))
}

fn name_of(pair: &str) -> Cow<'_, str> {
    let name = pair.split_once('=').map_or(pair, |(name, _)| name);
    if name.contains('%') { percent_decode_str(name).decode_utf8_lossy() } else { name.into() }
}

fn value_of(pair: &str) -> &str {
    pair.split_once('=').map_or("", |(_, value)| value)
}

/// One spelling for text, however it was encoded.
fn plain(text: &str) -> String {
    let mut text = text.to_owned();
    for _ in 0..MAX_ENCODINGS {
        text = percent_decode_str(&text).decode_utf8_lossy().into_owned();
    }
    text.replace('+', " ")
}

fn joined<'a>(mut pairs: impl Iterator<Item = &'a str>) -> Cow<'a, str> {
    let mut query = Cow::Borrowed(pairs.next().unwrap_or_default());
    for pair in pairs {
        query.to_mut().extend(["&", pair]);
    }
    query
}

pub(super) fn with_query<'a>(route: &str, pairs: impl Iterator<Item = &'a str> + Clone) -> String {
    let mut url =
        String::with_capacity(route.len() + pairs.clone().map(|pair| pair.len() + 1).sum::<usize>());
    url.push_str(route);
    for (index, pair) in pairs.enumerate() {
        url.extend([if index == 0 { "?" } else { "&" }, pair]);
    }
    url
}
