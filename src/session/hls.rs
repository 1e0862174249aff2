//! A session's HLS playlists, from the same viewing as its MPD.

use std::time::Duration;

use jiff::Timestamp;

use super::directory::Sessions;
use super::guided;
use super::serve::once_decided;
use super::state::{Playing, Title};
use super::visit::{SessionError, Visit};
use crate::render::hls::{self, AssetName, HlsViewer, Interstitials, Links, MediaPlaylist, Written};
use crate::render::{Renderer, Tokens};
use crate::splice::Fill;
use crate::splice::breaks::BreakId;
use crate::splice::hls::{RenditionId, Tally};
use crate::splice::viewing::Viewing;

/// Why a playlist cannot be given.
#[derive(Debug, thiserror::Error)]
pub enum HlsError {
    #[error(transparent)]
    Session(#[from] SessionError),
    #[error("the stream cannot be given as HLS: {0}")]
    Unsuited(String),
    #[error("the stream has no such playlist")]
    Unknown,
    #[error("the playlist has no segments yet")]
    Empty,
}

/// A request for a media playlist of the stream.
pub struct Wanted<'a> {
    pub rendition: RenditionId,
    /// As a delta update.
    pub skips: bool,
    pub viewer: HlsViewer<'a>,
    /// Where a guided playlist's asset lists are.
    pub links: Links<'a>,
    pub now: Timestamp,
}

pub async fn multivariant(
    visit: &Visit,
    sessions: &Sessions,
    links: &Links<'_>,
    now: Timestamp,
) -> Result<String, HlsError> {
    // Content that HLS cannot carry must cost no call to the ad server.
    if let Some(snapshot) = visit.view.current().filter(|_| visit.with_title(|_| ()).is_none()) {
        hls::multivariant(snapshot, links).map_err(HlsError::Unsuited)?;
    }
    let write = |_: &Viewing<Playing>, renderer: &Renderer| hls::multivariant(&renderer.snapshot, links);
    once_decided(visit, sessions, now, write).await?.map_err(HlsError::Unsuited)
}

/// The playlist, and for how long it is true for every viewer of the stream.
pub async fn media(
    visit: &Visit,
    sessions: &Sessions,
    wanted: &Wanted<'_>,
) -> Result<(String, Option<Duration>), HlsError> {
    let (session, viewer) = (&visit.session, &wanted.viewer);
    if !session.profile.form.is_hls {
        visit.with_title(|title| title.viewing.keep_tally());
    }
    let has_tokens = viewer.tokens != Tokens::default() && visit.view.live.is_some();
    let renewals = |title: &mut Title| Some(title.renewals.as_ref()?.of(wanted.rendition).to_vec());
    let earlier =
        if has_tokens { visit.with_title(renewals).flatten().unwrap_or_default() } else { Vec::new() };
    let (mut written, max_age) =
        write(visit, sessions, wanted, &HlsViewer { earlier: &earlier, ..*viewer }).await?;
    let note = |title: &mut Title| {
        title.renewals.get_or_insert_default().note(wanted.rendition, viewer.tokens, &written)
    };
    if has_tokens && visit.with_title(note) == Some(false) {
        written = write(visit, sessions, wanted, viewer).await?.0;
    }
    Ok((written.text, max_age))
}

async fn write(
    visit: &Visit,
    sessions: &Sessions,
    wanted: &Wanted<'_>,
    viewer: &HlsViewer<'_>,
) -> Result<(Written, Option<Duration>), HlsError> {
    let playlist = |viewing: &Viewing<Playing>,
                    renderer: &Renderer,
                    interstitials: Option<&Interstitials<'_>>| {
        let (course, untallied) = (viewing.course(&renderer.snapshot), Tally::default());
        let start = (viewing.course_start(), viewing.tally.as_deref().unwrap_or(&untallied));
        let playlist = MediaPlaylist::Stream { course: &course, start, skips: wanted.skips, interstitials };
        written(renderer, wanted.rendition, &playlist, viewer)
    };
    if !visit.session.profile.form.is_guided() {
        let stitched = |viewing: &Viewing<Playing>, renderer: &Renderer| playlist(viewing, renderer, None);
        return Ok((once_decided(visit, sessions, wanted.now, stitched).await??, None));
    }
    let guided = guided::shared(visit, sessions, wanted.now, |viewing, renderer, breaks| {
        playlist(viewing, renderer, Some(&Interstitials { breaks, links: wanted.links }))
    });
    let (written, max_age) = Box::pin(guided).await?;
    Ok((written?, max_age))
}

fn written(
    renderer: &Renderer,
    rendition: RenditionId,
    playlist: &MediaPlaylist<'_>,
    viewer: &HlsViewer<'_>,
) -> Result<Written, HlsError> {
    let rendition = renderer.snapshot.ladder().rendition(rendition).ok_or(HlsError::Unknown)?;
    renderer
        .playlists()
        .write(rendition, playlist, viewer)
        .map_err(HlsError::Unsuited)?
        .ok_or(HlsError::Empty)
}

/// What the session plays in that break. A player cannot be told that a break is withdrawn, so one
/// that is not known has no assets.
pub async fn asset_list(
    visit: &Visit,
    sessions: &Sessions,
    id: BreakId,
    links: &Links<'_>,
    now: Timestamp,
) -> Result<String, HlsError> {
    let Some((subject, decision)) = guided::decided(visit, sessions, id, now).await? else {
        return Ok(r#"{"ASSETS":[]}"#.into());
    };
    Ok(hls::asset_list(&subject.snapshot, Fill { at: &subject.ad_break, pod: &decision.pod }, links))
}

/// One rendition of one of those assets.
pub async fn asset(
    visit: &Visit,
    sessions: &Sessions,
    name: AssetName,
    wanted: &Wanted<'_>,
) -> Result<String, HlsError> {
    let (_, decision) =
        guided::decided(visit, sessions, name.break_id, wanted.now).await?.ok_or(HlsError::Unknown)?;
    let course = hls::asset_course(&decision.pod, name).ok_or(HlsError::Unknown)?;
    let write = |_: &Viewing<Playing>, renderer: &Renderer| {
        written(renderer, wanted.rendition, &MediaPlaylist::Asset(&course), &wanted.viewer)
    };
    Ok(once_decided(visit, sessions, wanted.now, write).await??.text)
}
