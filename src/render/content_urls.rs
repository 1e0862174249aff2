//! The content's URLs as players get them: on the public host, with places for a viewer's tokens.
//!
//! Only the renderer's copy of a Period is changed. The proxy's own fetches, and all that it
//! stores, keep the origin's URLs.

use percent_encoding::percent_decode_str;
use url::{Position as UrlPart, Url};

use super::tokens::{Place, Position};
use crate::format::mpd::{Addressing, Period, Representation, UrlKind};
use crate::format::xml::Element;

/// Alternative BaseURLs multiply from level to level.
const MAX_BASES: usize = 32;
/// A shorter value may be equal to a credential's by chance.
const MIN_SECRET_BYTES: usize = 8;

/// How a channel's content is addressed for players.
#[derive(Clone, Default, Hash)]
pub struct ContentUrls {
    /// The origin's URL and the backups'.
    pub origins: Vec<Url>,
    /// What players get in place of those.
    pub public: Option<Url>,
    /// The query parameters that are a viewer's own.
    pub token_names: Vec<String>,
    /// A viewer's token goes first in the path below those URLs.
    pub path_token: bool,
    /// The queries of `origins` are the proxy's own credential, which players must not see.
    pub hides_credential: bool,
}

/// A BaseURL, as the origin means it and as a player resolves it.
#[derive(Clone)]
struct BaseUrl {
    origin: Url,
    public: Url,
}

impl ContentUrls {
    pub(super) fn period(&self, period: &Period, mpd_url: &Url) -> Period {
        let mut period = period.clone();
        let document = [BaseUrl { origin: mpd_url.clone(), public: mpd_url.clone() }];
        let level = |base_urls: &mut Vec<Element>, above: &Vec<BaseUrl>| self.base_urls(base_urls, above);
        period.walk_urls(&document.to_vec(), level, |track, bases| self.segments(track, bases));
        self.remote(&mut period.element, &document);
        for stream in &mut period.event_streams {
            self.remote(&mut stream.element, &document);
        }
        for set in &mut period.sets {
            self.remote(&mut set.element, &document);
            for track in &mut set.representations {
                self.remote(&mut track.segments.element, &document);
            }
        }
        period
    }

    /// One file of the content, named in full.
    pub(super) fn file(&self, url: &Url) -> String {
        self.reference(url.as_str(), UrlKind::File, &[BaseUrl { origin: url.clone(), public: url.clone() }])
    }

    /// A child of the MPD that may name the origin: a clock, a steering server or the next MPD.
    pub(super) fn root_child(&self, element: &Element, mpd_url: &Url) -> Element {
        let document = [BaseUrl { origin: mpd_url.clone(), public: mpd_url.clone() }];
        let is_url = |word: &str| word.starts_with("http://") || word.starts_with("https://");
        let for_players = |list: &str| {
            let urls = list.split_whitespace().map(|url| self.reference(url, UrlKind::File, &document));
            urls.collect::<Vec<_>>().join(" ")
        };
        match element.get("value") {
            Some(value) if value.split_whitespace().all(is_url) => {
                element.clone().with("value", for_players(value))
            }
            _ if element.name == "ContentSteering" => element.shell().with_text(for_players(&element.text())),
            _ => element.clone(),
        }
    }

    /// Rewrites one level's BaseURLs, and returns what the level below resolves against.
    fn base_urls(&self, level: &mut Vec<Element>, parents: &[BaseUrl]) -> Vec<BaseUrl> {
        let is_own = |element: &Element| self.leads_to_own_host(&element.text(), parents);
        // Alternatives share their templates, so a token in one would go to every host.
        if !self.token_names.is_empty() && level.iter().any(is_own) {
            level.retain(is_own);
        }
        let mut bases = Vec::new();
        for element in level {
            let stated = element.text();
            let written = self.reference(&stated, UrlKind::Base, parents);
            let resolved = parents.iter().filter_map(|parent| {
                Some(BaseUrl {
                    origin: parent.origin.join(&stated).ok()?,
                    public: parent.public.join(&written).ok()?,
                })
            });
            bases.extend(resolved.take(MAX_BASES - bases.len()));
            *element = element.shell().with_text(written);
        }
        if bases.is_empty() { parents.to_vec() } else { bases }
    }

    fn segments(&self, track: &mut Representation, bases: &[BaseUrl]) {
        track.segments.rewrite_urls(|url, kind| self.reference(url, kind, bases));
        // Sidecar text that is cut becomes a template, which is made from `base`.
        if track.segments.addressing == Addressing::File
            && let Some(base) = bases.first()
            && let Ok(url) = Url::parse(&self.reference(base.origin.as_str(), UrlKind::Template, bases))
        {
            track.base = url;
        }
    }

    fn remote(&self, element: &mut Element, document: &[BaseUrl]) {
        for (name, value) in &mut element.attributes {
            if name.ends_with(":href") {
                *value = self.reference(value, UrlKind::File, document).into();
            }
        }
    }

    /// What to write for `stated`, so that it leads a player where it should from any of `bases`.
    fn reference(&self, stated: &str, kind: UrlKind, bases: &[BaseUrl]) -> String {
        // An empty reference is the BaseURL itself, query and all.
        if stated.is_empty() {
            return String::new();
        }
        let (stated, fragment) = stated.split_at(stated.find('#').unwrap_or(stated.len()));
        let (path, query) = stated.split_once('?').unwrap_or((stated, ""));
        let in_template = kind == UrlKind::Template;
        let mut url = self.located(path, in_template, bases);
        let mut position = Position::NewQuery;
        for pair in query.split('&').filter(|pair| !query.is_empty() && !self.is_hidden(pair)) {
            url.extend([if position == Position::NewQuery { "?" } else { "&" }, pair]);
            position = Position::Query;
        }
        let is_folder = kind == UrlKind::Base && path.ends_with('/');
        if !self.token_names.is_empty() && !is_folder && self.leads_to_own_host(path, bases) {
            url.push_str(&Place { position, in_template }.mark());
        }
        url + fragment
    }

    /// `path` as it is, if that still leads to the right place. Else that place, in full.
    fn located(&self, path: &str, in_template: bool, bases: &[BaseUrl]) -> String {
        let wanted = |base: &BaseUrl, in_template: bool| {
            let mut url = base.origin.join(path).ok()?;
            url.set_query(None);
            Some(self.moved(&url, in_template).unwrap_or_else(|| url.into()))
        };
        let still_leads_there = |base: &BaseUrl| {
            let reached = base.public.join(path).ok();
            reached.as_ref().map(|url| &url[..UrlPart::AfterPath]) == wanted(base, false).as_deref()
        };
        if path.is_empty() || bases.iter().all(still_leads_there) {
            return path.to_owned();
        }
        bases.first().and_then(|base| wanted(base, in_template)).unwrap_or_else(|| path.to_owned())
    }

    /// Where players find `url`, if it is below one of the channel's own URLs.
    fn moved(&self, url: &Url, in_template: bool) -> Option<String> {
        let below = self.own().filter(|own| is_same_host(own, url)).filter_map(|own| {
            Some((own, url.path().strip_prefix(own.path().trim_end_matches('/'))?.strip_prefix('/')?))
        });
        let (own, rest) = below.min_by_key(|(_, rest)| rest.len())?;
        let to = self.public.as_ref().unwrap_or(own);
        let place = Place { position: Position::Path, in_template };
        let token = if self.path_token { place.mark() } else { String::new() };
        let folder = to[UrlPart::BeforeHost..UrlPart::AfterPath].trim_end_matches('/');
        Some(format!("{}://{folder}/{token}{rest}", to.scheme()))
    }

    fn own(&self) -> impl Iterator<Item = &Url> {
        self.origins.iter().chain(&self.public)
    }

    fn leads_to_own_host(&self, reference: &str, bases: &[BaseUrl]) -> bool {
        let is_own = |url: Url| self.own().any(|own| is_same_host(own, &url));
        bases.iter().all(|base| base.origin.join(reference).is_ok_and(is_own))
    }

    /// Origins copy the query that they were asked with into their URLs, and so does Annex I.
    fn is_hidden(&self, pair: &str) -> bool {
        let (name, value) = decoded(pair);
        let credentials = self.origins.iter().filter_map(Url::query).flat_map(|query| query.split('&'));
        let is_credential = |(own_name, own_value): (String, String)| {
            name == own_name || (own_value.len() >= MIN_SECRET_BYTES && value.replace("$$", "$") == own_value)
        };
        self.token_names.contains(&name)
            || (self.hides_credential && credentials.map(decoded).any(is_credential))
    }
}

fn decoded(pair: &str) -> (String, String) {
    let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    (decode(name), decode(value))
}

fn is_same_host(a: &Url, b: &Url) -> bool {
    a.scheme() == b.scheme() && a.host_str() == b.host_str() && a.port() == b.port()
}

#[cfg(test)]
mod tests;
