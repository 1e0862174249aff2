//! The encoder for each codec that content can have.

const X264: &str = "-c:v libx264 -preset veryfast -sc_threshold 0";
const X265: &str =
    "-c:v libx265 -preset veryfast -x265-params scenecut=0:open-gop=0:bframes=0:info=0:log-level=error";
const VP9: &str = "-c:v libvpx-vp9 -deadline realtime -cpu-used 6";

pub struct VideoCodec {
    /// The codec and profile, with no level. It is hashed into stored keys.
    pub name: &'static str,
    pub encoder: &'static str,
    pub variant: &'static str,
    pub ten_bit: bool,
}

pub struct AudioCodec {
    /// It is hashed into stored keys.
    pub name: &'static str,
    pub encoder: &'static str,
    /// The samples that the encoder puts before the first one it is given.
    pub priming: u32,
    /// The last samples that it is given and never writes.
    pub withheld: u32,
    pub max_channels: u32,
    /// From the lowest.
    sampling_rates: &'static [u32],
    pub max_bandwidth: u64,
}

const AAC: AudioCodec = AudioCodec {
    name: "mp4a.40.2",
    encoder: "aac",
    priming: 1024,
    withheld: 0,
    max_channels: 8,
    sampling_rates: &[
        8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 64_000, 88_200, 96_000,
    ],
    max_bandwidth: 6_144_000,
};
const AC3: AudioCodec = AudioCodec {
    name: "ac-3",
    encoder: "ac3",
    priming: 256,
    withheld: 256,
    max_channels: 6,
    sampling_rates: &[32_000, 44_100, 48_000],
    max_bandwidth: 640_000,
};
const EAC3: AudioCodec = AudioCodec { name: "ec-3", encoder: "eac3", max_bandwidth: 1_536_000, ..AC3 };
const OPUS: AudioCodec = AudioCodec {
    name: "opus",
    encoder: "libopus",
    priming: 312,
    sampling_rates: &[48_000],
    max_bandwidth: 256_000,
    ..AAC
};

impl VideoCodec {
    /// By an RFC 6381 string. The profile is kept, and the level follows from the rung.
    /// Of a list, as Dolby Vision has with its base layer, the first that can be encoded.
    pub fn of(codecs: &str) -> Option<Self> {
        codecs.split(',').find_map(|codec| Self::of_one(codec.trim()))
    }

    fn of_one(codecs: &str) -> Option<Self> {
        let lower = codecs.to_ascii_lowercase();
        let (format, profile) = lower.split_once('.').unwrap_or((&lower, ""));
        let (name, encoder, variant, ten_bit) = match (format, profile.get(..2)) {
            ("avc1" | "avc3", Some("42" | "66")) => ("avc1.42", X264, "-profile:v baseline", false),
            ("avc1" | "avc3", Some("4d" | "77")) => ("avc1.4d", X264, "-profile:v main", false),
            ("avc1" | "avc3", _) => ("avc1.64", X264, "-profile:v high", false),
            ("hvc1", Some("2.")) => ("hvc1.2.4", X265, "-tag:v hvc1", true),
            ("hvc1", _) => ("hvc1.1.6", X265, "-tag:v hvc1", false),
            ("hev1", Some("2.")) => ("hev1.2.4", X265, "-tag:v hev1", true),
            ("hev1", _) => ("hev1.1.6", X265, "-tag:v hev1", false),
            ("vp09" | "vp9", Some("02")) => ("vp09.02", VP9, "", true),
            ("vp09" | "vp9", _) => ("vp09.00", VP9, "", false),
            _ => return None,
        };
        Some(Self { name, encoder, variant, ten_bit })
    }
}

impl AudioCodec {
    /// The lowest rate that it has which loses nothing. xHE-AAC has rates that AAC-LC lacks.
    pub fn sampling_rate_for(&self, wanted: u32) -> u32 {
        let rates = self.sampling_rates;
        rates.iter().find(|&&rate| rate >= wanted).or(rates.last()).copied().unwrap_or(wanted)
    }

    pub fn of(codecs: &str) -> Option<Self> {
        match codecs.to_ascii_lowercase().as_str() {
            // Any decoder of HE-AAC or xHE-AAC also decodes AAC-LC.
            "mp4a.40.2" | "mp4a.40.02" | "mp4a.40.5" | "mp4a.40.05" | "mp4a.40.29" | "mp4a.40.42"
            | "mp4a.67" => Some(AAC),
            "ac-3" | "mp4a.a5" => Some(AC3),
            "ec-3" | "mp4a.a6" => Some(EAC3),
            "opus" => Some(OPUS),
            _ => None,
        }
    }
}
