//! Why an ad or a break did not play. One name serves the log, the metrics and the API.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

macro_rules! reasons {
    ($($variant:ident $name:literal $code:expr, $meaning:literal;)*) => {
        /// A named fallback. The names are stored and published, so they never change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        pub enum Reason {
            $(#[doc = $meaning] #[serde(rename = $name)] $variant,)*
            /// A reason that a later release stored.
            #[serde(other, rename = "unknown")]
            Unknown,
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* Self::Unknown => "unknown" }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* Self::Unknown => "a later release stored this" }
            }

            /// The VAST error code that goes with it, unless the place it arose knows a closer one.
            pub fn vast_code(self) -> Option<u16> {
                match self { $(Self::$variant => $code,)* Self::Unknown => None }
            }
        }
    };
}

reasons! {
    AdServerTimeout "ad_server_timeout" Some(301), "the ad server did not answer in time";
    AdServerError "ad_server_error" Some(300), "the ad server could not be reached or gave an HTTP error";
    AddressRefused "address_refused" Some(300), "a URL is not HTTP, or names a private address that the rules do not allow";
    InvalidVast "invalid_vast" Some(100), "the answer is not VAST or VMAP, or is too large";
    NoAd "no_ad" Some(303), "the ad server had no ad";
    WrapperLimit "wrapper_limit" Some(302), "the wrappers loop, go too deep or are not allowed";
    TooManyAds "too_many_ads" Some(200), "the answer has more ads than the proxy takes, or than its wrapper or VMAP break allows";
    NotLinear "not_linear" Some(201), "the ad has no linear creative";
    NoMediaFile "no_media_file" Some(403), "the ad offers no media file that can be used";
    MediaUnavailable "media_unavailable" Some(401), "the ad's media could not be fetched";
    MediaTimeout "media_timeout" Some(402), "the ad's media did not arrive in time";
    Unplayable "unplayable" Some(405), "the ad's media is corrupt, or its MPD is not static";
    Blocked "blocked" Some(200), "an operator has blocked the creative";
    Conditioning "conditioning" Some(407), "the ad is still being transcoded";
    TranscoderFailed "transcoder_failed" None, "ffmpeg failed through no fault of the ad, and is tried again";
    MissingTrack "missing_track" Some(403), "the ad lacks a media type that the content has";
    CodecMismatch "codec_mismatch" Some(403), "the ad is not in the content's codec family or projection";
    SegmentTooLong "segment_too_long" Some(403), "the ad has a segment that is longer than an HLS session's target duration";
    DrmMismatch "drm_mismatch" Some(403), "the ad is encrypted for a key system that the content does not use";
    Untrackable "untrackable" Some(405), "the ad has beacons for the proxy to send, and its segments cannot be listed to pass through it";
    DoesNotFit "does_not_fit" Some(202), "the ad is longer than what is left of the break";
    Duplicate "duplicate" Some(200), "the same creative is already in this break";
    Repeated "repeated" Some(200), "the viewer has had this creative within ads.repeat_after";
    SameCategory "same_category" Some(200), "the ad could only follow another of its category";
    Underfilled "underfilled" Some(202), "the ads would leave more of the break unfilled than the rules allow";
    BreakShortened "break_shortened" Some(206), "the break returned early, before this ad";
    DecisionLate "decision_late" None, "no answer had come when the break reached the live edge";
    RateLimited "rate_limited" None, "the cap on calls to the ad server left no turn before the break";
    BehindLiveEdge "behind_live_edge" None, "the break ended before the place where the session began, or the session suppressed it";
    Overlap "overlap" None, "the break overlaps the session's pre-roll or another break";
    NoKeyframe "no_keyframe" None, "the content's keyframes are not known, so it cannot be cut";
    DecisionUnreadable "decision_unreadable" None, "the decision that another replica stored cannot be restored";
    StoreUnavailable "store_unavailable" None, "the store could not be reached, or there is no room to condition the ad";
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

/// Why an ad did not play, such as `no_ad`. docs/connect/ads.md lists them.
#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
#[schema(as = Reason, value_type = String)]
pub struct ReasonName(pub Reason);

/// One ad, or one whole answer, that did not play.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Skip {
    pub reason: Reason,
    /// The ad's VAST id or its URL, when the skip is of one ad.
    pub ad: Option<String>,
    /// The cause and the place, in words.
    pub detail: String,
}

impl Skip {
    pub fn new(reason: Reason, detail: impl ToString) -> Self {
        Self { reason, ad: None, detail: detail.to_string() }
    }

    pub fn of(self, ad: &str) -> Self {
        Self { ad: Some(ad.to_owned()), ..self }
    }
}

impl From<Reason> for Skip {
    fn from(reason: Reason) -> Self {
        Self::new(reason, reason.meaning())
    }
}
