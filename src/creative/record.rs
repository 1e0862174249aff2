//! What is known of a creative that has been offered.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::conditioning::Loudness;
use super::identity::{self, Identity};
use super::signature::{unsigned, without_tokens};
use crate::ads::Ad;
use crate::format::digest;
use crate::format::reason::{Reason, ReasonName};
use crate::format::vast::is_placeholder;
use crate::platform::fetch::redact;

/// Of its ads' ids, of its channels, and of its names.
const MAX_LISTED: usize = 8;

/// A creative that an ad server, a push or the rules have offered.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct SeenCreative {
    /// The same on every replica.
    pub id: String,
    #[schema(required)]
    pub title: Option<String>,
    /// Up to 8 of the `Ad@id`s that it came under.
    pub ad_ids: Vec<String>,
    /// Its `Creative@id`.
    #[schema(required)]
    pub creative_id: Option<String>,
    #[schema(required)]
    pub universal_ad_id: Option<String>,
    /// Its media's URL, without the query.
    pub source: String,
    /// Up to 8 of those that it was offered on.
    pub channels: Vec<String>,
    #[schema(inline)]
    pub state: CreativeState,
    /// Why it last could not play. One that is ready may not suit a channel's tracks.
    #[schema(inline, required)]
    pub failure: Option<Failure>,
    pub blocked: bool,
    #[schema(required)]
    pub duration: Option<f64>,
    /// If it is conditioned, its folder below /v1/creative/ on either port.
    #[schema(required)]
    pub key: Option<String>,
    /// Only conditioning measures it.
    #[schema(inline, required)]
    pub loudness: Option<Loudness>,
    pub last_seen: Timestamp,
    /// When it was last put in a viewer's break.
    #[schema(required)]
    pub last_played: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum CreativeState {
    Pending,
    Ready,
    Failed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Failure {
    #[schema(value_type = ReasonName)]
    pub reason: Reason,
    pub detail: String,
}

/// Other releases read this from the store, so a new field needs a default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub creative: SeenCreative,
    /// What orders know it by. The first is its id.
    pub names: Vec<String>,
    /// That which its state is of.
    pub edition: u64,
    /// When its state last changed.
    pub changed: Timestamp,
}

fn media(ad: &Ad) -> Option<&Url> {
    ad.dash.as_ref().or(ad.source.as_ref())
}

fn creative_id(ad: &Ad) -> Option<&str> {
    ad.creative_id.as_deref().filter(|id| !is_placeholder(id))
}

/// What is the same each time that the creative is offered. Its digest is stored, so it never changes.
pub fn likeness(ad: &Ad) -> String {
    let [server, system, title] =
        [&ad.server, &ad.system, &ad.title].map(|text| text.as_deref().unwrap_or_default());
    if let Some(id) = creative_id(ad) {
        return format!("{server}\n{system}\n{id}\n{title}\n{}", ad.duration.unwrap_or_default().as_millis());
    }
    let Some(plain) = media(ad).map(unsigned) else { return String::new() };
    match ad.universal_ad_id.as_ref().filter(|id| !is_placeholder(&id.value)) {
        Some(id) => {
            format!("{}\n{}\n{}", id.registry, id.value, without_tokens(&plain).unwrap_or(plain.into()))
        }
        None => plain.into(),
    }
}

/// Its likeness, and each other way to know it that no other creative shares.
pub fn names(ad: &Ad) -> Vec<String> {
    let mut names = vec![likeness(ad)];
    for url in ad.dash.iter().chain(&ad.source) {
        names.push(Identity::of(ad, url).by_url.parts.join("\n"));
    }
    names.extend(
        ad.universal_ad_id
            .iter()
            .filter(|id| id.is_ad_id())
            .map(|id| identity::prepared(id).parts.join("\n")),
    );
    // An ad with no id of its creative may be signed in a way that is not known.
    if let (None, Some(id), Some(blanked)) = (creative_id(ad), &ad.id, media(ad).and_then(without_tokens)) {
        names.push(format!("{id}\n{}\n{blanked}", ad.title.as_deref().unwrap_or_default()));
    }
    names.iter().map(|name| digest::hex(name.as_bytes(), 16)).collect()
}

/// Gives whether it was added.
pub fn add_new(list: &mut Vec<String>, item: &str) -> bool {
    let is_new = list.len() < MAX_LISTED && list.iter().all(|known| known != item);
    if is_new {
        list.push(item.to_owned());
    }
    is_new
}

impl Record {
    pub fn new(ad: &Ad, now: Timestamp) -> Self {
        let names = names(ad);
        let creative = SeenCreative {
            id: names[0].clone(),
            title: ad.title.clone(),
            ad_ids: Vec::new(),
            creative_id: ad.creative_id.clone(),
            universal_ad_id: ad.universal_ad_id.as_ref().map(|id| id.value.clone()),
            source: media(ad).map(redact).unwrap_or_default(),
            channels: Vec::new(),
            state: CreativeState::Pending,
            failure: None,
            blocked: false,
            duration: None,
            key: None,
            loudness: None,
            last_seen: now,
            last_played: None,
        };
        // It yields to any replica that knows its state.
        Self { creative, names, edition: 0, changed: Timestamp::UNIX_EPOCH }
    }

    /// Takes in what another replica knows of the same creative.
    pub fn merge(&mut self, mut other: Self) {
        if (other.edition, other.changed) > (self.edition, self.changed) {
            std::mem::swap(self, &mut other);
        }
        let (own, theirs) = (&mut self.creative, other.creative);
        for (list, more) in [
            (&mut own.ad_ids, theirs.ad_ids),
            (&mut own.channels, theirs.channels),
            (&mut self.names, other.names),
        ] {
            for item in more {
                add_new(list, &item);
            }
        }
        own.title = own.title.take().or(theirs.title);
        if own.key == theirs.key {
            own.loudness = own.loudness.or(theirs.loudness);
        }
        own.last_seen = own.last_seen.max(theirs.last_seen);
        own.last_played = own.last_played.max(theirs.last_played);
    }
}
