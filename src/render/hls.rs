//! A plan as HLS playlists (RFC 8216bis, and Apple's authoring rules).

mod ad_lines;
mod content_lines;
mod copy;
mod file;
mod groups;
mod interstitials;
mod listing;
mod media;
mod multivariant;
mod offered;
mod text;

pub(super) use content_lines::ContentLines;
pub use copy::{Recipe, SegmentCopy};
pub use file::{AssetName, HlsFile, mpd_path};
pub use interstitials::{Interstitials, asset_course, asset_list};
pub use media::{MediaPlaylist, Playlists, Written};
pub use multivariant::multivariant;
pub use offered::{Links, warnings};
pub use text::{EarlierTokens, HlsViewer};

pub const MEDIA_TYPE: &str = "application/vnd.apple.mpegurl";
