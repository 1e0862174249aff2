//! The encoder for each codec that content can have.

const X264: &str = "-c:v libx264 -preset veryfast -sc_threshold 0";
const X265: &str =
    "-c:v libx265 -preset veryfast -x265-params scenecut=0:open-gop=0:bframes=0:info=0:log-level=error";
const VP9: &str = "-c:v libvpx-vp9 -deadline realtime -cpu-used 6";

pub struct VideoCodec {
    pub encoder: &'static str,
    pub variant: &'static str,
    pub ten_bit: bool,
}

pub struct AudioCodec {
    pub encoder: &'static str,
    /// The samples that the encoder puts before the first one it is given.
    pub priming: u32,
}

impl VideoCodec {
    /// By an RFC 6381 string. The profile is kept, and the level follows from the rung.
    pub fn of(codecs: &str) -> Option<Self> {
        let lower = codecs.to_ascii_lowercase();
        let (format, profile) = lower.split_once('.').unwrap_or((&lower, ""));
        let (encoder, variant, ten_bit) = match (format, profile.get(..2)) {
            ("avc1" | "avc3", Some("42" | "66")) => (X264, "-profile:v baseline", false),
            ("avc1" | "avc3", Some("4d" | "77")) => (X264, "-profile:v main", false),
            ("avc1" | "avc3", _) => (X264, "-profile:v high", false),
            ("hvc1", profile) => (X265, "-tag:v hvc1", profile == Some("2.")),
            ("hev1", profile) => (X265, "-tag:v hev1", profile == Some("2.")),
            ("vp09" | "vp9", profile) => (VP9, "", profile == Some("02")),
            _ => return None,
        };
        Some(Self { encoder, variant, ten_bit })
    }
}

impl AudioCodec {
    pub fn of(codecs: &str) -> Option<Self> {
        let (encoder, priming) = match codecs.to_ascii_lowercase().as_str() {
            // Any decoder of HE-AAC or xHE-AAC also decodes AAC-LC.
            "mp4a.40.2" | "mp4a.40.02" | "mp4a.40.5" | "mp4a.40.05" | "mp4a.40.29" | "mp4a.40.42"
            | "mp4a.67" => ("aac", 1024),
            "ac-3" | "mp4a.a5" => ("ac3", 256),
            "ec-3" | "mp4a.a6" => ("eac3", 256),
            "opus" => ("libopus", 312),
            _ => return None,
        };
        Some(Self { encoder, priming })
    }
}
