//! Which headers could share a CMAF switching set, and so let two Periods be linked.

use ring::digest::{Context, SHA256};

use super::boxes::Fields;
use super::codecs::decoder_config;
use super::{FourCc, Header, Media};

/// Common picture shapes, in thousandths. Whole pixels make a ladder's rungs miss them a little:
/// 426x240 and 854x480 are both 16:9.
const ASPECT_RATIOS: [u64; 12] = [563, 750, 800, 1000, 1250, 1333, 1500, 1600, 1778, 1850, 2000, 2370];

impl Header {
    /// Equal for two headers only if their tracks could be in one switching set.
    ///
    /// Resolution, level and bit rate play no part. Replicas compare stored values, so what is
    /// hashed, and in what order, must not change between releases.
    pub fn family(&self) -> u64 {
        let entry = &self.sample_entry;
        let mut hash = Context::new(&SHA256);
        let mut add = |field: &[u8]| {
            hash.update(&(field.len() as u64).to_be_bytes());
            hash.update(field);
        };
        add(&self.handler.0);
        add(&entry.format.0);
        add(&self.timescale.get().to_be_bytes());
        add(&self.edit_offset.0.to_be_bytes());
        add(&entry.encryption.map_or([0; 4], |encryption| encryption.scheme.0));
        add(&entry.encryption.and_then(|encryption| encryption.default_kid).unwrap_or_default());
        add(&entry.restrictions.iter().flat_map(|scheme| scheme.0).collect::<Vec<_>>());
        match entry.media {
            Media::Video { width, height } => add(&self.aspect_ratio(width, height).to_be_bytes()),
            Media::Audio { channels, sample_rate } => {
                add(&channels.to_be_bytes());
                add(&sample_rate.to_be_bytes());
            }
            Media::Other => {}
        }
        let mut boxes: Vec<_> =
            entry.boxes.iter().filter_map(|(kind, body)| Some((kind.0, shared_part(*kind, body)?))).collect();
        boxes.sort();
        for (kind, part) in boxes {
            add(&kind);
            add(&part);
        }
        hash.finish().as_ref().first_chunk().copied().map_or(0, u64::from_be_bytes)
    }

    /// Of the picture as shown, in thousandths.
    fn aspect_ratio(&self, width: u16, height: u16) -> u64 {
        let pasp = self.sample_entry.find(b"pasp").and_then(|mut pasp| pasp.u32().ok().zip(pasp.u32().ok()));
        let (across, down) = pasp.filter(|&(across, down)| across > 0 && down > 0).unwrap_or((1, 1));
        let exact =
            1000 * u64::from(width) * u64::from(across) / (u64::from(height) * u64::from(down)).max(1);
        ASPECT_RATIOS.into_iter().find(|common| common.abs_diff(exact) <= common / 50).unwrap_or(exact)
    }
}

/// What all tracks of a switching set share of one box in the sample entry.
///
/// A box that is unknown or damaged counts whole: that can lose a link, but never invent one.
fn shared_part(kind: FourCc, body: &[u8]) -> Option<Vec<u8>> {
    let mask: &[u8] = match &kind.0 {
        // Bit rates, and picture geometry, which the aspect ratio stands for.
        b"btrt" | b"pasp" | b"clap" | b"free" => return None,
        // Profile and NAL length size.
        b"avcC" => &[0, 0xff, 0, 0, 0x03],
        // Profile, chroma format, bit depths and NAL length size.
        b"hvcC" => &[0, 0xdf, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x03, 0x07, 0x07, 0, 0, 0x03],
        // Profile, bit depth and chroma format.
        b"av1C" => &[0, 0xe0, 0x7c],
        // Profile, bit depth, chroma format and colour.
        b"vpcC" => &[0, 0, 0, 0, 0xff, 0, 0xff, 0xff, 0xff, 0xff],
        // Dolby Vision: all but the level.
        b"dvcC" | b"dvvC" => &[0, 0, 0xfe, 0x07, 0xf0],
        // AC-3 and E-AC-3: all but the bit rate.
        b"dac3" => &[0xff, 0xfc, 0],
        b"dec3" if let [_, substreams, rest @ ..] = body => {
            return Some([&[substreams & 0x07], rest].concat());
        }
        b"esds" if let Ok((object_type, specific)) = decoder_config(Fields::new(kind, body)) => {
            return Some([&[object_type], specific.rest].concat());
        }
        _ => return Some(body.to_vec()),
    };
    Some(body.iter().zip(mask).map(|(byte, mask)| byte & mask).collect())
}
