//! What an ad's media is, whatever URL it came under.

use url::Url;

use super::signature::{file_name, unsigned, without_tokens};
use crate::ads::Ad;
use crate::format::digest;
use crate::format::vast::{UniversalAdId, is_placeholder};

/// One way to know a creative. Its parts are hashed into stored keys, so they never change.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub parts: Vec<String>,
    /// Digests of what else is known of the ad. Two ads of one name that have marks and share
    /// none are two creatives: the id is a stand-in that no list of placeholders foresaw.
    pub marks: Vec<String>,
}

impl Name {
    pub fn new(parts: &[&str]) -> Self {
        Self { parts: parts.iter().map(|&part| part.to_owned()).collect(), marks: Vec::new() }
    }

    /// A creative that is made again is stored apart, since viewers may still be playing the old one.
    pub fn in_edition(mut self, edition: u64) -> Self {
        self.parts.extend((edition > 0).then(|| format!("edition {edition}")));
        self
    }
}

/// What is known of the creative that an ad offers at one URL.
#[derive(Clone, Debug)]
pub struct Identity {
    /// By its UniversalAdId, then by its creative id, as far as it has them.
    pub by_id: Vec<Name>,
    pub by_url: Name,
    pub universal_ad_id: Option<UniversalAdId>,
    /// Digests of the labels that stay the same when one ad comes under many URLs.
    pub labels: Vec<String>,
    /// A digest of all those labels together, for an ad that an ad server offers with no id.
    pub anonymous: Option<String>,
    /// 0 until an operator has it made again.
    pub edition: u64,
}

impl Identity {
    pub fn of(ad: &Ad, url: &Url) -> Self {
        let plain = unsigned(url);
        let host = url.origin().ascii_serialization();
        // An id means something only to the server that gave it.
        let server = ad.server.as_deref().unwrap_or(&host);
        let system = ad.system.as_deref().unwrap_or_default();
        let title = ad.title.as_deref().unwrap_or_default();
        let duration = ad.duration.unwrap_or_default().as_millis().to_string();
        let creative_id = ad.creative_id.as_deref().unwrap_or_default();
        let universal_ad_id = ad.universal_ad_id.clone().filter(|id| !is_placeholder(&id.value));

        let mut by_id = Vec::new();
        match &universal_ad_id {
            Some(id) if ad.is_from_vast() => {
                let file = [file_name(&plain), plain.query().unwrap_or_default(), &duration];
                let marks = vec![mark(&[creative_id, title, &duration]), mark(&file)];
                by_id.push(Name {
                    marks,
                    ..Name::new(&["universal", server, system, &id.registry, &id.value])
                });
            }
            Some(id) => by_id.push(prepared(id)),
            None => {}
        }
        if !is_placeholder(creative_id) {
            by_id.push(Name::new(&["creative", server, system, creative_id, title, &duration]));
        }

        let labels = [("id", ad.id.as_deref()), ("title", ad.title.as_deref()), ("path", Some(plain.path()))];
        let labels = labels.into_iter().filter_map(|(kind, label)| Some(mark(&[&host, kind, label?])));
        let all_labels = [&host, ad.id.as_deref().unwrap_or_default(), title, file_name(&plain)];
        Self {
            anonymous: (ad.is_from_vast() && by_id.is_empty()).then(|| mark(&all_labels)),
            labels: labels.collect(),
            by_url: Name::new(&["url", plain.as_str()]),
            by_id,
            universal_ad_id,
            edition: 0,
        }
    }

    pub fn in_edition(self, edition: u64) -> Self {
        let by_id = self.by_id.into_iter().map(|name| name.in_edition(edition)).collect();
        Self { by_id, by_url: self.by_url.in_edition(edition), edition, ..self }
    }

    /// What all the URLs of the ad's MPD have in common. One creative can have several MPDs, so ids
    /// serve only to look past tokens.
    pub fn of_mpd(ad: &Ad, url: &Url) -> String {
        if !ad.is_from_vast() {
            return url.to_string();
        }
        let creative_id = ad.creative_id.as_deref().filter(|id| !is_placeholder(id));
        let universal_id = ad.universal_ad_id.as_ref().map(|id| id.value.as_str());
        let has_id = creative_id.is_some() || universal_id.is_some();
        // With a signature that is known, the rest of the URL says exactly which MPD it is.
        let plain = unsigned(url);
        match without_tokens(url) {
            Some(blanked) if has_id && plain == *url => {
                let known = [
                    ad.server.as_deref(),
                    ad.system.as_deref(),
                    universal_id,
                    creative_id,
                    ad.title.as_deref(),
                ];
                format!("{known:?} {:?} {blanked}", ad.duration)
            }
            _ => plain.into(),
        }
    }
}

/// The name of a creative that the operator prepared under that id. It holds for every ad server.
pub fn prepared(id: &UniversalAdId) -> Name {
    Name::new(&["prepared", &id.registry, &id.value])
}

fn mark(parts: &[&str]) -> String {
    digest::hex(parts.join("\n").as_bytes(), 16)
}
