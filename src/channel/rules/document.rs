//! One channel file, read and checked.

use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::ads::{Ads, Preroll};
use super::breaks::Breaks;
use super::hls::Hls;
use super::origin::Origin;
use super::output::Output;
use super::overrides;
use super::rule::{Action, BlackoutRule, Rule, check_alternate};
use super::tracking::Tracking;
use super::values::{At, UrlTemplate};
use super::viewer::Viewer;
use crate::format::time::Time;
use crate::format::xml;
use crate::platform::fetch::{Credential, Guard};
use crate::render::ContentUrls;
use crate::splice::breaks::CueCondition;

/// What is wrong with a rules file or folder. The message names the file, line and key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RulesError(pub(super) String);

/// The rules of one dashsplice channel.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rules {
    pub origin: Origin,
    #[serde(default, deserialize_with = "Viewer::checked")]
    pub viewer: Viewer,
    #[serde(default)]
    pub ads: Ads,
    #[serde(default)]
    pub breaks: Breaks,
    pub preroll: Option<Preroll>,
    #[serde(default)]
    pub tracking: Tracking,
    #[serde(default)]
    pub output: Output,
    #[serde(default)]
    pub hls: Hls,
    #[serde(default, rename = "rule")]
    pub rules: Vec<Rule>,
    #[serde(default, rename = "blackout")]
    pub blackouts: Vec<BlackoutRule>,
}

impl Rules {
    /// `name` is the file's, for errors.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, RulesError> {
        let text = xml::decode(bytes);
        let refuse = |error: &toml::de::Error, key: &str| {
            let before = text.bytes().take(error.span().map_or(0, |span| span.start));
            let line = 1 + before.filter(|&byte| byte == b'\n').count();
            // A syntax error has no path, so the key is read off its line.
            let written =
                text.lines().nth(line - 1).and_then(|line| line.split_once('=')).map(|(key, _)| key.trim());
            let key = Some(key)
                .filter(|key| *key != ".")
                .or(written.filter(|key| !key.contains(char::is_control)))
                .map_or(String::new(), |key| format!("{key}: "));
            RulesError(format!("{name}:{line}: {key}{}", error.message()))
        };
        let document = toml::Deserializer::parse(&text).map_err(|error| refuse(&error, "."))?;
        let mut rules: Self = serde_path_to_error::deserialize(document)
            .map_err(|error| refuse(error.inner(), &error.path().to_string()))?;
        overrides::settle(&mut rules.rules, &mut rules.blackouts, (&rules.viewer, &rules.output), &text)
            .map_err(|(line, cause)| RulesError(format!("{name}:{line}: {cause}")))?;
        Ok(rules)
    }

    /// These rules with that one's keys over them.
    pub fn under(&self, rule: &Rule) -> Self {
        Self {
            origin: self.origin.clone(),
            viewer: self.viewer.clone(),
            ads: rule.ads.as_ref().unwrap_or(&self.ads).clone(),
            breaks: self.breaks.clone(),
            preroll: rule.preroll.clone().or_else(|| self.preroll.clone()),
            tracking: rule.tracking.unwrap_or(self.tracking),
            output: rule.output.as_ref().unwrap_or(&self.output).clone(),
            hls: self.hls.clone(),
            rules: Vec::new(),
            blackouts: self.blackouts.clone(),
        }
    }

    /// The rules that name only a cue, and whether each leaves its breaks alone.
    pub fn cue_rules(&self) -> Vec<(CueCondition, bool)> {
        self.rules
            .iter()
            .filter_map(|rule| Some((rule.only_cue()?.clone(), rule.action == Action::Content)))
            .collect()
    }

    /// Every text that variables are filled into.
    pub(super) fn templates(&self) -> Vec<&str> {
        let mut texts = Vec::new();
        for ads in self.rules.iter().filter_map(|rule| rule.ads.as_ref()).chain([&self.ads]) {
            let choices = ads.choice.iter().flat_map(|choice| choice.vast.values());
            let urls =
                ads.vast.iter().chain(choices).chain(ads.backfill.iter().map(|backfill| &backfill.vast));
            let bodies = ads.body.iter().chain(ads.backfill.iter().flat_map(|backfill| &backfill.body));
            texts.extend(urls.map(|url| url.text.as_str()).chain(bodies.map(|body| body.0.text.as_str())));
        }
        let prerolls = self.rules.iter().flat_map(|rule| &rule.preroll).chain(&self.preroll);
        let others = prerolls.flat_map(|preroll| &preroll.vast).chain(&self.breaks.catalogue);
        texts.extend(others.map(|url| url.text.as_str()));
        texts
    }

    pub fn json_schema() -> serde_json::Value {
        schemars::schema_for!(Self).to_value()
    }

    /// Allows the hosts that the rules name to have private addresses.
    pub fn guard(&self) -> Guard {
        self.allowing(Guard::default())
    }

    /// [`Rules::guard`] for an ad's files, whichever rule has brought the ad.
    pub fn ad_media_guard(&self) -> Guard {
        self.rules.iter().fold(self.guard(), |guard, rule| self.under(rule).allowing(guard))
    }

    fn allowing(&self, mut guard: Guard) -> Guard {
        let templates = self.ad_servers().chain(self.ads.backfill.iter().map(|backfill| &backfill.vast));
        let named =
            self.creatives().chain(self.origin.urls()).chain(templates.map(|template| &template.example));
        named.for_each(|url| guard.allow_url(url));
        let catalogue = self.breaks.catalogue.iter().map(|template| template.example.clone());
        let jwks = self.viewer.pass.iter().filter_map(|pass| pass.jwks.clone());
        let alternates = self
            .blackouts
            .iter()
            .filter_map(|blackout| check_alternate(blackout.alternate.as_ref()?).ok()?);
        catalogue.chain(jwks.chain(alternates).map(|url| url.0)).for_each(|url| guard.allow_url(&url));
        self.ads.allow_hosts.iter().for_each(|host| host.allow(&mut guard));
        guard
    }

    /// `None` if players get the origin's URLs as they are.
    pub fn content_urls(&self) -> Option<ContentUrls> {
        let Self { origin, viewer, .. } = self;
        (origin.public_url.is_some() || viewer.has_own_credential()).then(|| ContentUrls {
            origins: origin.urls().cloned().collect(),
            public: origin.public_url.clone().map(|url| url.0),
            token_names: viewer.tokens.clone(),
            path_token: viewer.path_token,
            hides_credential: viewer.has_own_credential(),
        })
    }

    fn ad_servers(&self) -> impl Iterator<Item = &UrlTemplate> {
        let choices = self.ads.choice.iter().flat_map(|choice| choice.vast.values());
        self.ads.vast.iter().chain(choices).chain(self.preroll.iter().flat_map(|preroll| &preroll.vast))
    }

    /// [`Rules::guard`], with the credential for the ad server. A pre-roll server on another host gets none.
    pub fn ad_server_guard(&self) -> Guard {
        let choices = self.ads.choice.iter().flat_map(|choice| choice.vast.values());
        let urls = self.ads.vast.iter().chain(choices).map(|template| &template.example);
        let certificate = self.ads.client_certificate.as_ref().map(|file| file.0.clone());
        self.guard().with(Credential::new(urls, self.ads.headers.0.clone()).with_certificate(certificate))
    }

    /// [`Rules::guard`], with the credential for the second ad server.
    pub fn backfill_guard(&self) -> Guard {
        let Some(backfill) = &self.ads.backfill else { return self.guard() };
        let certificate = backfill.client_certificate.as_ref().map(|file| file.0.clone());
        let credential = Credential::new([&backfill.vast.example], backfill.headers.0.clone());
        self.guard().with(credential.with_certificate(certificate))
    }

    /// The MPDs of fixed ads, slate and bumpers.
    pub fn creatives(&self) -> impl Iterator<Item = &Url> {
        let Ads { pod, slate, opening_bumper, closing_bumper, .. } = &self.ads;
        let preroll = self.preroll.iter().flat_map(|preroll| &preroll.pod);
        pod.iter().chain(slate).chain(opening_bumper).chain(closing_bumper).chain(preroll).map(|url| &url.0)
    }

    /// The times of `breaks.at` in a title that ends at `end`.
    pub fn break_times(&self, start: Time, end: Option<Time>) -> impl Iterator<Item = Time> {
        self.breaks.at.iter().filter_map(move |at| match at {
            At::Time(time) => Some(start + *time),
            At::End => end,
        })
    }
}
