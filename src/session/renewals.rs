//! The tokens that a live HLS session's segments were published with. They stay in this replica's
//! memory, and are never stored.

use crate::render::Tokens;
use crate::render::hls::{EarlierTokens, Written};
use crate::splice::hls::RenditionId;

const MAX_RENEWALS: usize = 64;

/// For each rendition, oldest first. The last are the tokens of its last playlist.
#[derive(Default)]
pub(super) struct Renewals(Vec<(RenditionId, Vec<EarlierTokens>)>);

impl Renewals {
    pub fn of(&self, rendition: RenditionId) -> &[EarlierTokens] {
        self.0.iter().find(|(id, _)| *id == rendition).map_or(&[], |(_, earlier)| earlier)
    }

    /// Gives false if the player has none of that playlist's segments, and so should get it with no
    /// earlier tokens, which may have run out.
    pub fn note(&mut self, rendition: RenditionId, tokens: Tokens<'_>, written: &Written) -> bool {
        let place = self.0.iter().position(|(id, _)| *id == rendition).unwrap_or_else(|| {
            self.0.push((rendition, Vec::new()));
            self.0.len() - 1
        });
        let (earlier, Written { first, last, .. }) = (&mut self.0[place].1, written);
        let carries_on = earlier.last().is_none_or(|own| own.media_number >= first.media_number);
        // Of those whose segments have left, only the one that the first header has is still needed.
        let header = earlier.iter().position(|own| own.discontinuity_number >= first.discontinuity_number);
        let mut places = 0..;
        earlier
            .retain(|own| (places.next() == header || own.media_number >= first.media_number) && carries_on);
        match earlier.last_mut() {
            Some(own) if own.tokens() == tokens => {
                (own.media_number, own.discontinuity_number) = (last.media_number, last.discontinuity_number);
            }
            Some(own) if own.media_number >= last.media_number => {}
            _ => earlier.push(EarlierTokens {
                path: tokens.path.into(),
                query: tokens.query.into(),
                media_number: last.media_number,
                discontinuity_number: last.discontinuity_number,
            }),
        }
        if earlier.len() > MAX_RENEWALS {
            earlier.remove(1);
        }
        carries_on
    }
}
