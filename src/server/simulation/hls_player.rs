//! A viewer of HLS who refreshes every rendition, and holds each refresh to the rules.

use std::collections::BTreeMap;

use super::now;
use super::replica::{HOST, Replica, Reply};
use super::runner::ShowOnPanic;
use crate::conformance::Severity;
use crate::conformance::hls::{check_media, check_refresh, check_renditions};
use crate::format::hls::read::{MediaPlaylist, Multivariant, Segment};
use crate::testing::MS;

#[derive(Default)]
pub struct HlsPlayer {
    pub query: String,
    /// The path and query of each media playlist, with the video's first.
    pub playlists: Vec<String>,
    /// The last text of each.
    pub held: Vec<String>,
    /// Every segment that each has had, by its date in nanoseconds.
    pub given: Vec<BTreeMap<i128, Segment>>,
    /// The rules that this viewer's origin makes it impossible to keep.
    pub excused: Vec<&'static str>,
}

impl HlsPlayer {
    pub fn new(query: &str) -> Self {
        Self { query: query.into(), ..Self::default() }
    }

    /// Gives the reply that refused a request, if one did.
    pub async fn refresh(&mut self, replica: &Replica) -> Result<(), Reply> {
        let get = async |path: &str| {
            let reply = replica.get(path).await;
            if reply.status == 200 && !replica.is_dead() { Ok(reply.body) } else { Err(reply) }
        };
        if self.playlists.is_empty() {
            let multivariant = get(&format!("/v1/hls/tv/index.m3u8?{}", self.query)).await?;
            let uris = Multivariant::parse(&multivariant).unwrap();
            self.playlists = uris.uris().iter().map(|uri| uri.strip_prefix(HOST).unwrap().into()).collect();
            self.given = vec![BTreeMap::new(); self.playlists.len()];
        }
        let (mut texts, began) = (Vec::new(), now());
        for path in &self.playlists {
            texts.push(get(path).await?);
        }
        // A slow reply can put several refreshes of the origin between two renditions.
        let is_quick = now() - began < 1000 * MS;
        for (index, text) in texts.iter().enumerate() {
            let mut findings = if is_quick { check_renditions(&[&texts[0], text]) } else { Vec::new() };
            if findings.iter().any(|finding| finding.severity == Severity::Error) {
                // The one refresh that ends a fault of the origin can add several segments.
                findings = check_renditions(&[&get(&self.playlists[0]).await?, text]);
            }
            let before = self.held.get(index).map_or("", String::as_str);
            let _shown = ShowOnPanic(|| {
                format!(
                    "{} at {} ms:\n{text}\nafter:\n{before}\nbeside:\n{}",
                    self.query,
                    now() / MS,
                    texts[0]
                )
            });
            findings.extend(check_media(text));
            findings.extend((!before.is_empty()).then(|| check_refresh(before, text)).into_iter().flatten());
            findings.retain(|finding| {
                finding.severity == Severity::Error
                    && !self.excused.iter().any(|words| finding.message.contains(words))
            });
            assert!(findings.is_empty(), "{findings:?}");
            for segment in MediaPlaylist::parse(text).unwrap().segments {
                self.given[index].insert(segment.date.unwrap().as_nanos().into(), segment);
            }
        }
        self.held = texts;
        Ok(())
    }

    /// For a viewer who cannot be refused.
    pub async fn must_refresh(&mut self, replica: &Replica) {
        if let Err(reply) = self.refresh(replica).await {
            panic!("{}: {} {}", self.query, reply.status, reply.body);
        }
    }

    pub fn video(&self) -> impl Iterator<Item = (i128, &Segment)> {
        self.given.iter().take(1).flatten().map(|(date, segment)| (*date, segment))
    }

    /// The date of each ad's first video segment, and the path that fires its impression.
    pub fn ad_starts(&self) -> impl Iterator<Item = (i128, &str)> {
        self.video().filter_map(|(date, segment)| Some((date, segment.uri.strip_prefix(HOST)?)))
    }
}

/// Whether it is the origin's own, or a copy of one of those.
pub fn is_content(segment: &Segment) -> bool {
    segment.uri.starts_with("https://origin.test/") || segment.uri.starts_with("splice-copy_c_")
}
