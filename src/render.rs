//! A plan as MPD text, or as HLS playlists. What viewers share is written once, as templates with holes for the rest.

mod absolute;
mod ad_period;
mod ad_texts;
mod content_urls;
mod ending;
mod events;
mod guide;
mod gzip;
pub mod hls;
mod hole;
mod ladder;
mod patch;
mod period;
mod proxied;
mod root;
mod route;
mod segment_info;
mod shape;
mod template;
mod text;
mod tokens;
mod uniform;
mod viewer;
mod whole;
mod write;

pub use ad_texts::AdTexts;
pub use content_urls::ContentUrls;
pub use guide::{Guide, PodUrls};
pub use gzip::compress as gzip;
pub use patch::{MISMATCH, PlayerVersion, Unpatchable};
pub use route::{PatchPath, PodPath, Route, SegmentPath};
pub use shape::{Document, Shape};
pub use text::{TextFile, empty_text};
pub use tokens::Tokens;
pub use viewer::Viewer;
pub use write::Renderer;
