//! A channel's rules, with what is worked out from them once.

use std::sync::Arc;

use super::rules::Rules;
use super::services::Services;
use crate::platform::fetch::Guard;
use crate::platform::rate_limit::RateLimit;
use crate::render::ContentUrls;
use crate::splice::Options;

pub struct Settings {
    pub rules: Rules,
    /// Holds no credential, so it is safe for a URL that an ad server or a viewer has a say in.
    pub guard: Guard,
    /// `guard`, with the proxy's own credential for the origin and its backups.
    pub origin_guard: Guard,
    /// `guard`, with the credential for the ad server, and for the second one.
    pub ad_server_guard: Guard,
    pub backfill_guard: Guard,
    pub options: Options,
    /// `None` if players get the origin's URLs as they are.
    pub content_urls: Option<ContentUrls>,
    pub rate_limit: Option<RateLimit>,
}

impl Settings {
    pub(super) fn new(rules: Rules, services: &Services) -> Arc<Self> {
        let options = Options {
            mode: rules.breaks.mode,
            segmentation_types: rules.breaks.segmentation_types.clone(),
            max_duration: rules.breaks.max_duration.0,
            ept_delta: rules.output.ept_delta,
            early_audio: rules.output.early_audio,
            cut_anywhere: false,
            proxied: true,
            segment_query: rules.origin.segment_query,
            memory: services.store_ttl().into(),
            as_listed: false,
        };
        Arc::new(Self {
            guard: rules.guard(),
            origin_guard: rules.origin.add_credentials(rules.guard()),
            ad_server_guard: rules.ad_server_guard(),
            backfill_guard: rules.backfill_guard(),
            options,
            content_urls: rules.content_urls(),
            rate_limit: rules.ads.max_calls_per_second.map(RateLimit::new),
            rules,
        })
    }
}
