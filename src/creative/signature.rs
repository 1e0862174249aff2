//! The parts of a media URL that sign it, and so differ from one answer to the next.
//!
//! Only what is known to be a signature is removed. A part that is kept in error costs a transcode,
//! but one that is removed in error would make two ads one.

use jiff::Timestamp;
use url::Url;

const EXPIRY: [&str; 4] = ["expires", "expire", "expiry", "exp"];
/// CloudFront, S3, Akamai, Google and other CDNs sign with these, and they never name the media.
const SIGNING: &str = "expires expire expiry expiration exp signature sig lsig sparams lsparams hmac policy \
    key-pair-id keyname urlprefix awsaccesskeyid googleaccessid hdnts hdnea hdntl __token__ __gda__ auth_key \
    bcdn_token token_path wssecret wstime txsecret txtime validfrom validto cachebuster cachebusting correlator";
const SIGNING_PREFIXES: [&str; 3] = ["x-amz-", "x-goog-", "x-oss-"];
/// These could name the media, as in `/play?token=…`, but not once the path names a file.
const BESIDE_A_FILE: &str = "token auth authtoken auth_token access_token jwt verify sign nonce cb rnd ord";
/// These go with a signature: Azure's fields, and nginx's. Alone they could be a file's version.
const BESIDE_A_SIGNED_FILE: &str = "e st se sp spr sr sv si sip skoid sktid skt ske sks skv hash md5";
/// What Google adds for each answer, beside `expire`.
const BESIDE_EXPIRE: &str = "ei cpn ip ipbits rqh mt mv mm mn ms pl";
const MEDIA_EXTENSIONS: &str = "mp4 m4v m4a m4s mov mkv webm ts mxf mp3 aac wav mpd m3u8";

fn is_in(list: &str, name: &str) -> bool {
    list.split(' ').any(|listed| listed.eq_ignore_ascii_case(name))
}

fn name_of(parameter: &str) -> &str {
    parameter.split_once('=').map_or(parameter, |(name, _)| name)
}

fn always_signs(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    is_in(SIGNING, name) || SIGNING_PREFIXES.iter().any(|prefix| lower.starts_with(prefix))
}

/// Seconds since 1970, as they are written in this era.
fn is_instant(text: &str) -> bool {
    text.len() == 10 && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The last segment of the path.
pub fn file_name(url: &Url) -> &str {
    url.path().rsplit('/').next().unwrap_or_default()
}

/// The URL without what signs it.
pub fn unsigned(url: &Url) -> Url {
    let names_a_file = file_name(url).rsplit_once('.').is_some_and(|(_, end)| is_in(MEDIA_EXTENSIONS, end));
    let segments: Vec<&str> = url.path().split('/').collect();
    let parameters: Vec<&str> = url.query().into_iter().flat_map(|query| query.split('&')).collect();
    // Google writes its parameters as `/name/value` in the path.
    let is_expiry = |pair: &[&str]| EXPIRY.contains(&pair[0]) && is_instant(pair[1]);
    let pairs_in_path = segments.windows(2).any(is_expiry);
    let has_expire = pairs_in_path || parameters.iter().any(|parameter| name_of(parameter) == "expire");
    let is_signed = parameters.iter().any(|parameter| {
        always_signs(name_of(parameter)) || parameter.strip_prefix("e=").is_some_and(is_instant)
    });
    let signs = |name: &str| {
        always_signs(name)
            || (names_a_file && is_in(BESIDE_A_FILE, name))
            || (names_a_file && is_signed && is_in(BESIDE_A_SIGNED_FILE, name))
            || (has_expire && is_in(BESIDE_EXPIRE, name))
    };

    let mut path = Vec::new();
    let mut rest = segments.into_iter();
    while let Some(segment) = rest.next() {
        let is_token = segment.contains('=') && (signs(name_of(segment)) || segment.contains("~hmac="));
        if pairs_in_path && signs(segment) {
            rest.next();
        } else if !is_token {
            path.push(segment);
        }
    }
    let query: Vec<&str> = parameters.into_iter().filter(|parameter| !signs(name_of(parameter))).collect();
    let mut plain = url.clone();
    plain.set_path(&path.join("/"));
    plain.set_query((!query.is_empty()).then(|| query.join("&")).as_deref());
    plain
}

/// The URL with a `*` for each part that looks like a token of a kind that is not known, if it has
/// any. Such a part may as well name the media, so this tells apart only the files of one creative.
pub fn without_tokens(url: &Url) -> Option<String> {
    let mut has_token = false;
    let mut blanked = |part| {
        has_token |= looks_like_token(part);
        if looks_like_token(part) { "*" } else { part }
    };
    let mut text = url.origin().ascii_serialization();
    let folders = url.path().strip_suffix(file_name(url)).unwrap_or_default();
    for folder in folders.split_terminator('/') {
        text.extend([blanked(folder), "/"]);
    }
    text.push_str(file_name(url));
    for parameter in url.query().unwrap_or_default().split_terminator('&') {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        text.extend(["&", name, "=", blanked(value)]);
    }
    has_token.then_some(text)
}

/// Whether `url` has a signature, or a token in its query, that `other` does not have.
pub fn is_signed_apart(url: &Url, other: &Url) -> bool {
    let plain = unsigned(url);
    let (kept, shared): (Vec<&str>, Vec<&str>) = (parts(&plain).collect(), parts(other).collect());
    let has_token = |part: &str| part.split_once('=').is_some_and(|(_, value)| looks_like_token(value));
    parts(url).any(|part| !shared.contains(&part) && (!kept.contains(&part) || has_token(part)))
}

/// The segments of the path, and the parameters of the query.
fn parts(url: &Url) -> impl Iterator<Item = &str> {
    url.path().split('/').chain(url.query().unwrap_or_default().split_terminator('&'))
}

fn looks_like_token(part: &str) -> bool {
    let is_hex = part.bytes().all(|byte| byte.is_ascii_hexdigit());
    part.len() >= 16 || (is_hex && part.len() >= 8)
}

/// When the URL says that it stops working.
pub fn expiry(url: &Url) -> Option<Timestamp> {
    let text = url.as_str().to_ascii_lowercase().replace("%3d", "=");
    let words: Vec<&str> = text.split(|c: char| !c.is_ascii_alphanumeric()).collect();
    let pair = words.windows(2).find(|pair| EXPIRY.contains(&pair[0]) && is_instant(pair[1]))?;
    Timestamp::from_second(pair[1].parse().ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(rest: &str) -> Url {
        format!("https://cdn.test{rest}").parse().unwrap()
    }

    #[test]
    fn signatures_go() {
        for (signed, plain) in [
            ("/a.mp4?v=2&Expires=1800000000&Signature=x~y&Key-Pair-Id=K", "/a.mp4?v=2"),
            ("/a?X-Amz-Date=20270101T000000Z&X-Amz-Signature=f0&versionId=7", "/a?versionId=7"),
            ("/a.mp4?sv=2022-11-02&se=2027-01-01&sp=r&sig=x", "/a.mp4"),
            ("/a.mp4?st=Zm9v&e=1800000000", "/a.mp4"),
            ("/a.mp4?token=x", "/a.mp4"),
            ("/exp=1800000000~acl=%2f*~hmac=f0/a/index.mpd", "/a/index.mpd"),
            (
                "/play/id/77aa/cpn/x/ei/y/expire/1800000000/sig/z%3D/file/file.mp4",
                "/play/id/77aa/file/file.mp4",
            ),
            ("/play?id=77aa&ei=y&expire=1800000000&sig=z", "/play?id=77aa"),
        ] {
            assert_eq!(unsigned(&url(signed)), url(plain));
        }
    }

    #[test]
    fn what_may_name_the_media_stays() {
        for rest in
            ["/play?token=red", "/a.mp4?hash=f0", "/signature/red/a.mp4", "/exp/2027/a.mp4", "/a.mp4?red"]
        {
            assert_eq!(unsigned(&url(rest)), url(rest));
        }
    }

    #[test]
    fn unknown_tokens_are_told_from_folders() {
        let of = |rest| without_tokens(&url(rest));
        assert!(of("/0badcafe/a.mpd").is_some());
        assert_eq!(of("/0badcafe/h264/a.mpd?t=1800000000"), of("/feedf00d/h264/a.mpd?t=1800000001"));
        assert_ne!(of("/0badcafe/h264/a.mpd"), of("/0badcafe/h265/a.mpd"));
        assert_eq!(of("/spot/a.mpd?codec=hevc"), None);
    }

    #[test]
    fn an_expiry_is_read_in_the_path_or_the_query() {
        for rest in
            ["/expire/1800000000/a", "/a?Expires=1800000000", "/a?hdnts=st%3D1~exp%3D1800000000~hmac%3Df0"]
        {
            assert_eq!(expiry(&url(rest)).unwrap().to_string(), "2027-01-15T08:00:00Z");
        }
        assert_eq!(expiry(&url("/a?sig=1800000000")), None);
    }
}
