//! `stitch --hls`: the playlists, and the segments that HLS needs cut or converted.

use std::path::Path;

use crate::cli::input::{Document, Reader};
use crate::render::hls::{self, HlsFile, Recipe, SegmentCopy};
use crate::splice::Snapshot;
use crate::{Ad, Error, Stitcher};

/// What cut copies are made from.
pub struct Originals<'a> {
    /// `None` if no media may be read.
    pub reader: Option<&'a Reader>,
    pub content: &'a Document,
    pub ads: &'a [(Document, Ad)],
}

/// Gives the warnings.
pub async fn write(
    stitcher: &Stitcher,
    originals: &Originals<'_>,
    folder: &Path,
) -> Result<Vec<String>, Error> {
    let unsuited = |cause| originals.content.refuse(format_args!("it cannot be given as HLS: {cause}"));
    let output = stitcher.hls().map_err(unsuited)?;
    let failed = |path: &Path, error| Error::new(format!("{}: {error}", path.display()));
    std::fs::create_dir_all(folder).map_err(|error| failed(folder, error))?;
    let save = |name: &str, bytes: &[u8]| {
        let path = folder.join(name);
        std::fs::write(&path, bytes).map_err(|error| failed(&path, error))
    };

    let (mut warnings, mut unmade) = (hls::warnings(output.snapshot), 0);
    for file in &output.files {
        let bytes = match (file, originals.reader) {
            (HlsFile::Copy(copy, _), Some(reader)) => {
                Some(originals.make(reader, copy, output.snapshot).await?)
            }
            _ => file.without_cues().map(|(_, bytes)| bytes),
        };
        match bytes {
            Some(bytes) => save(&file.to_string(), &bytes)?,
            None => unmade += 1,
        }
    }
    // A folder that has its multivariant playlist is whole.
    for (name, text) in output.playlists.iter().rev() {
        save(name, text.as_bytes())?;
    }
    if unmade > 0 {
        warnings.push(format!("the playlists name {unmade} cut or converted segments, which --media writes"));
    }
    Ok(warnings)
}

impl Originals<'_> {
    async fn make(&self, reader: &Reader, copy: &SegmentCopy, snapshot: &Snapshot) -> Result<Vec<u8>, Error> {
        let ad = self.ads.iter().find(|(_, ad)| copy.creative() == Some(&ad.0.key));
        let (document, recipe) = match ad {
            Some((document, ad)) => (document, copy.of_ad(&ad.0)),
            None => (self.content, copy.of_content(snapshot)),
        };
        let recipe =
            recipe.ok_or_else(|| document.refuse(format_args!("it has no segment for the copy {copy}")))?;
        let header = match &recipe.header {
            Some(header) => Some(reader.resource(document, header, Recipe::MAX_BYTES).await?),
            None => None,
        };
        let media = reader.resource(document, &recipe.media, Recipe::MAX_BYTES).await?;
        recipe.make(header.as_deref(), &media).map_err(|cause| {
            let url = crate::platform::fetch::redact(&recipe.media.url);
            Error::new(format!("{url} cannot be cut or converted for HLS: {cause}"))
        })
    }
}
