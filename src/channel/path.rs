//! The paths that a channel may ask its origin for.

use percent_encoding::percent_decode_str;

/// Refuses a path that could leave the channel's origin prefix, however the origin decodes it.
pub fn check_path(path: &str) -> Result<(), &'static str> {
    let mut decoded = std::borrow::Cow::Borrowed(path);
    for _ in 0..3 {
        if decoded.contains('%') {
            decoded = percent_decode_str(&decoded).decode_utf8_lossy().into_owned().into();
        }
    }
    let climbs = |segment: &str| {
        segment.starts_with('.')
            && matches!(segment.split(';').next().unwrap_or_default().trim_end(), "." | "..")
    };
    if path.is_empty() {
        Err("the path names no MPD")
    } else if path.contains('#')
        || decoded.starts_with('/')
        || decoded.bytes().any(|b| b == b'\\' || b.is_ascii_control())
    {
        Err("the path has a character that no MPD's path has")
    } else if decoded.split('/').any(climbs) {
        Err("the path leaves the channel's origin")
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::check_path;

    #[test]
    fn a_path_cannot_leave_the_origin() {
        for path in [
            "",
            "../a",
            "a/../../b",
            "a/%2e%2E/b",
            "a/%252e%252e/b",
            "a%2f..%2fb",
            "..;/a",
            "/a",
            "a\\b",
            "a%00",
            "a#b",
        ] {
            assert!(check_path(path).is_err(), "{path}");
        }
        for path in ["a.mpd", "a b/..c/d..mpd", "show.ism/.mpd", "Manifest(format=mpd-time-csf)", "a%20b.mpd"]
        {
            assert_eq!(check_path(path), Ok(()), "{path}");
        }
    }
}
