//! A channel's rules, with what is worked out from them once.

use std::sync::Arc;

use super::keys::Key;
use super::rules::{Pass, Rules};
use super::services::Services;
use crate::platform::fetch::Guard;
use crate::platform::rate_limit::RateLimit;
use crate::render::ContentUrls;
use crate::splice::Options;
use crate::splice::breaks::CueRules;
use crate::splice::hls::{HlsOptions, TargetDuration};

pub struct Settings {
    pub rules: Rules,
    /// Holds no credential, so it is safe for a URL that an ad server or a viewer has a say in.
    pub guard: Guard,
    /// `guard`, with the proxy's own credential for the origin and its backups.
    pub origin_guard: Guard,
    /// `guard`, with the credential for the ad server, and for the second one.
    pub ad_server_guard: Guard,
    pub backfill_guard: Guard,
    /// `guard`, with what any rule allows.
    pub ad_media_guard: Guard,
    pub options: Options,
    /// `None` if players get the origin's URLs as they are.
    pub content_urls: Option<ContentUrls>,
    /// Rules share the channel's, unless they set another.
    pub rate_limit: Option<Arc<RateLimit>>,
    pub(super) pass_keys: Vec<Key>,
    /// For each `[[rule]]`, these with its keys over them. `None` if it has none.
    pub(super) of_rules: Vec<Option<Arc<Settings>>>,
}

impl Settings {
    pub(super) fn new(rules: Rules, services: &Services) -> Arc<Self> {
        let limit = |rules: &Rules| rules.ads.max_calls_per_second.map(|most| Arc::new(RateLimit::new(most)));
        let (shared_limit, mut of_rules) = (limit(&rules), Vec::new());
        for rule in &rules.rules {
            of_rules.push(rule.has_overrides().then(|| {
                let own = rules.under(rule);
                let is_shared = own.ads.max_calls_per_second == rules.ads.max_calls_per_second;
                let rate_limit = if is_shared { shared_limit.clone() } else { limit(&own) };
                Arc::new(Self { rate_limit, ..Self::of(own, services) })
            }));
        }
        let keys = rules.viewer.pass.iter().flat_map(|pass| &pass.keys);
        let pass_keys = keys.filter_map(Pass::read_key).collect();
        Arc::new(Self { rate_limit: shared_limit, of_rules, pass_keys, ..Self::of(rules, services) })
    }

    /// Itself, and those of its rules.
    pub fn all(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.of_rules.iter().flatten().map(Arc::as_ref))
    }

    fn of(rules: Rules, services: &Services) -> Self {
        let options = Options {
            mode: rules.breaks.mode,
            segmentation_types: rules.breaks.segmentation_types.clone(),
            cue_rules: CueRules(rules.cue_rules()),
            max_duration: rules.breaks.max_duration.0,
            ept_delta: rules.output.ept_delta,
            early_audio: rules.output.early_audio,
            cut_anywhere: false,
            proxied: true,
            segment_query: rules.origin.segment_query,
            memory: services.store_ttl().into(),
            as_listed: false,
            hls: HlsOptions {
                target_duration: rules
                    .hls
                    .target_duration
                    .map(|seconds| TargetDuration(seconds.get().into())),
                fairplay_uri: rules.hls.fairplay_uri.clone(),
                seal: rules.origin.url.0[..url::Position::AfterPath].to_owned(),
            },
        };
        Self {
            guard: rules.guard(),
            origin_guard: rules.origin.add_credentials(rules.guard()),
            ad_server_guard: rules.ad_server_guard(),
            backfill_guard: rules.backfill_guard(),
            ad_media_guard: rules.ad_media_guard(),
            options,
            content_urls: rules.content_urls(),
            rate_limit: None,
            pass_keys: Vec::new(),
            of_rules: Vec::new(),
            rules,
        }
    }
}
