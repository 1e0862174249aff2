//! Following a live MPD by MPD Patch, as a player would.

use url::Url;

use crate::cli::input::{Document, Reader};
use crate::conformance::{Report, Rule};
use crate::format::mpd::{Mpd, PatchError, apply_patch};
use crate::format::time::{Time, parse_date_time};
use crate::format::xml::{self, Element};
use crate::platform::clock;

/// The last whole MPD, with the patches since.
pub struct PatchedMpd {
    url: Url,
    root: Element,
}

pub enum Patched {
    Update(Box<Mpd>),
    /// Only `@publishTime` and PatchLocation have moved, as they must in every patch.
    Unchanged,
    NeedsWholeMpd,
}

impl PatchedMpd {
    /// `None` for a local file, which is just read again.
    pub fn of(document: &Document) -> Option<Self> {
        if document.local {
            return None;
        }
        Some(Self { url: document.url.clone(), root: xml::parse(&document.bytes).ok()? })
    }

    /// Fetches and applies the next patch.
    pub async fn refresh(&mut self, reader: &Reader, report: &mut Report) -> Patched {
        let Some(url) = self.location() else { return Patched::NeedsWholeMpd };
        let Ok(document) = reader.document(url.as_str()).await else {
            report.warning(Rule::UpdatePatch, "Patch", "It could not be fetched, which stalls dash.js.");
            return Patched::NeedsWholeMpd;
        };
        match self.apply(&document.bytes) {
            Ok(patched) => patched,
            Err(error) => {
                report.unreadable(Rule::UpdatePatch, "Patch", error);
                Patched::NeedsWholeMpd
            }
        }
    }

    fn apply(&mut self, patch: &[u8]) -> Result<Patched, Box<dyn std::error::Error>> {
        let root = match apply_patch(&self.root, &xml::parse(patch)?) {
            // This is how a server sends the player back to the whole MPD.
            Err(PatchError::Mismatch) => return Ok(Patched::NeedsWholeMpd),
            result => result?,
        };
        let before = std::mem::replace(&mut self.root, root);
        if substance(before) == substance(self.root.clone()) {
            return Ok(Patched::Unchanged);
        }
        Ok(Patched::Update(Box::new(Mpd::parse(self.root.to_string().as_bytes(), &self.url)?)))
    }

    /// The first PatchLocation that has not expired.
    fn location(&self) -> Option<Url> {
        let age = Time::between(parse_date_time(self.root.get("publishTime")?).ok()?, clock::now());
        let is_current = |location: &&Element| {
            let ttl = location.get("ttl").and_then(|ttl| ttl.parse::<f64>().ok());
            ttl.is_none_or(|ttl| age.as_secs_f64() < ttl)
        };
        let url = self.url.join(&self.root.all("PatchLocation").find(is_current)?.text()).ok()?;
        matches!(url.scheme(), "http" | "https").then_some(url)
    }
}

fn substance(mut root: Element) -> Element {
    root.remove("publishTime");
    root.take(|child| child.is("PatchLocation"));
    root
}
