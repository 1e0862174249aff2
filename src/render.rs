//! A plan as MPD text. What viewers share is written once, as templates with holes for the rest.

mod absolute;
mod ad_texts;
mod content_urls;
mod ending;
mod events;
mod form;
mod guide;
mod gzip;
mod hole;
mod ladder;
mod output;
mod patch;
mod period;
mod proxied;
mod root;
mod route;
mod svta;
mod text;
mod tokens;
mod uniform;
mod viewer;
mod whole;
mod write;

pub use ad_texts::AdTexts;
pub use content_urls::ContentUrls;
pub use form::Form;
pub use guide::{Guide, PodUrls};
pub use output::Output;
pub use patch::{MISMATCH, PlayerVersion, Unpatchable};
pub use route::{PatchPath, PodPath, Route, SegmentPath};
pub use svta::{svta_slot, svta_stream};
pub use text::{TextFile, empty_text};
pub use tokens::Tokens;
pub use viewer::Viewer;
pub use write::Renderer;
