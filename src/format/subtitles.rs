//! Sidecar subtitles, cut to a span and moved in time. All but the times stays as it is written.

mod clock;
pub mod empty;
mod hls;
#[cfg(test)]
mod tests;
mod ttml;
mod webvtt;
mod wvtt;

pub use clock::Excerpt;
pub use empty::{empty_imsc_header, empty_imsc_segment};
pub use hls::{HlsSource, hls_segment};

/// The most that is read of one file.
pub const MAX_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    WebVtt,
    Ttml,
}

impl Syntax {
    pub const ALL: [Self; 2] = [Self::WebVtt, Self::Ttml];

    pub fn of_media_type(stated: &str) -> Option<Self> {
        let essence = stated.split(';').next()?.trim();
        Self::ALL.into_iter().find(|syntax| syntax.media_type().eq_ignore_ascii_case(essence))
    }

    pub fn media_type(self) -> &'static str {
        match self {
            Self::WebVtt => "text/vtt",
            Self::Ttml => "application/ttml+xml",
        }
    }

    pub fn extension(self) -> &'static str {
        match self {
            Self::WebVtt => "vtt",
            Self::Ttml => "ttml",
        }
    }

    /// A file with no cues.
    pub fn empty(self) -> &'static str {
        match self {
            Self::WebVtt => "WEBVTT\n\n",
            Self::Ttml => r#"<tt xmlns="http://www.w3.org/ns/ttml" xml:lang=""><body/></tt>"#,
        }
    }

    /// The file with only that part of its cues. The error says why it is not of this syntax.
    pub fn excerpt(self, file: &[u8], excerpt: Excerpt) -> Result<String, String> {
        let text = super::xml::decode(file);
        let text = text.trim_start_matches('\u{feff}');
        match self {
            Self::WebVtt => webvtt::excerpt(text, excerpt),
            Self::Ttml => ttml::excerpt(text, excerpt),
        }
    }
}
