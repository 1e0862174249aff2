//! The rules, with their ids and clauses.
//!
//! "DASH" is ISO/IEC 23009-1, and "IOP" the DASH-IF Interoperability Points, version 5. Clause 5.16
//! is new in DASH's 6th edition. "HLS" is the draft of RFC 8216's second edition.

macro_rules! rules {
    ($($name:ident $id:literal $clause:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Rule {
            $($name,)*
        }

        impl Rule {
            #[cfg(test)]
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub fn id(self) -> &'static str {
                match self {
                    $(Self::$name => $id,)*
                }
            }

            pub fn clause(self) -> &'static str {
                match self {
                    $(Self::$name => $clause,)*
                }
            }
        }
    };
}

rules! {
    Unreadable "unreadable" "DASH 5.2",
    PeriodId "period-id" "DASH 5.3.2.2",
    PeriodTiming "period-timing" "IOP 6.4.4.2",
    TotalDuration "total-duration" "DASH 5.3.1.2",
    SetId "set-id" "DASH 5.3.3.2",
    RepresentationId "representation-id" "DASH 5.3.5.2",
    ProtectionId "protection-id" "DASH 5.8.4.1",
    Reference "reference" "DASH 5.3",
    Coverage "coverage" "DASH 7.2.1",
    TimelineOverlap "timeline-overlap" "DASH 5.3.9.6",
    EptDelta "ept-delta" "IOP 6.4.2.4",
    PresentationDuration "presentation-duration" "IOP 6.4.2.4",
    MaxSegmentDuration "max-segment-duration" "DASH 5.3.1.2",
    LinkTarget "link-target" "IOP 6.5.2.4.1",
    LinkContinuity "link-continuity" "IOP 6.5.2.4.1",
    LinkHeader "link-header" "IOP 6.5.2.4.1",
    UpdateAnchor "update-anchor" "DASH 5.4",
    UpdatePublishTime "update-publish-time" "DASH 5.4",
    UpdatePeriod "update-period" "DASH 5.4",
    UpdateTracks "update-tracks" "DASH 5.4",
    UpdateSegment "update-segment" "DASH 5.4",
    UpdatePatch "update-patch" "DASH 5.15",
    MediaUnreadable "media-unreadable" "DASH 6.3",
    MediaTime "media-time" "IOP 6.4.2.4",
    MediaDuration "media-duration" "IOP 6.4.2.4",
    AlternativeEvent "alternative-event" "DASH 5.16",
    AlternativeTiming "alternative-timing" "DASH 5.16",
    ListMpd "list-mpd" "DASH 5.16",
    ListImport "list-import" "DASH 5.16",
    SvtaEvent "svta-event" "SVTA 2053-1",
    SvtaTracking "svta-tracking" "SVTA 2053-1",
    CmafRepresentation "cmaf-representation" "DASH 8.X.3",
    CmafSet "cmaf-set" "DASH 8.X.4",
    CmafPeriod "cmaf-period" "DASH 8.X.5",
    ContinuousStart "continuous-start" "IOP 6.5.2.4.1",
    ContinuousEnd "continuous-end" "IOP 6.5.2.4.1",
    ContinuousLink "continuous-link" "IOP 6.5.2.4.1",
    HlsSyntax "hls-syntax" "HLS 4",
    HlsVersion "hls-version" "HLS 8",
    HlsVariant "hls-variant" "HLS 4.4.6.2",
    HlsRendition "hls-rendition" "HLS 4.4.6.1",
    HlsTarget "hls-target" "HLS 4.4.3.1",
    HlsWindow "hls-window" "HLS 6.2.2",
    HlsDiscontinuity "hls-discontinuity" "HLS 6.2.2",
    HlsMap "hls-map" "HLS 4.4.4.5",
    HlsKey "hls-key" "HLS 4.4.4.4",
    HlsDate "hls-date" "HLS 6.2.1",
    HlsDateRange "hls-date-range" "HLS 4.4.5.1",
    HlsDelta "hls-delta" "HLS 6.2.5.1",
    HlsAgreeTags "hls-agree-tags" "HLS 6.2.4",
    HlsAgreeTimeline "hls-agree-timeline" "HLS 6.2.4",
    HlsUpdateTags "hls-update-tags" "HLS 6.2.1",
    HlsUpdateWindow "hls-update-window" "HLS 6.2.2",
    HlsUpdateSegment "hls-update-segment" "HLS 6.2.1",
    HlsUpdateDateRange "hls-update-date-range" "HLS 6.2.2",
}
