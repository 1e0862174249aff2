//! Google takes a stitcher's certificate at one host, and its own answers point to others.

use url::Url;

use crate::platform::fetch::Guard;

const SERVER_SIDE: &str = "https://serverside.doubleclick.net/";

/// The tag at Google's server-side host, if it is an ad tag of Google's and the rules have a
/// certificate for that host.
pub(super) fn server_side(tag: &Url, guard: &Guard) -> Option<Url> {
    if !is_ad_tag(tag) {
        return None;
    }
    let mut moved = Url::parse(SERVER_SIDE).ok()?;
    guard.certificate_for(&moved)?;
    moved.set_path(tag.path());
    moved.set_query(tag.query());
    Some(moved)
}

fn is_ad_tag(tag: &Url) -> bool {
    let folder = match tag.host_str() {
        // Ad Manager.
        Some("pubads.g.doubleclick.net" | "securepubads.g.doubleclick.net") => "/gampad/",
        // Campaign Manager.
        Some("ad.doubleclick.net") => "/ddm/pfadx/",
        // Display & Video 360.
        Some("bid.g.doubleclick.net" | "pagead2.googlesyndication.com") => "/dbm/vast",
        _ => return false,
    };
    tag.path().starts_with(folder)
}

#[cfg(test)]
mod tests {
    use hyper::HeaderMap;

    use super::*;
    use crate::platform::fetch::{ClientCertificate, Credential};

    #[test]
    #[ignore = "needs openssl"]
    fn googles_tags_go_where_the_certificate_is_taken() {
        let arguments = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=a -keyout -";
        let pem = std::process::Command::new("openssl").args(arguments.split(' ')).output().unwrap().stdout;
        let certificate = ClientCertificate::new(pem).unwrap();
        let guard = |server: &str| {
            let credential = Credential::new([&server.parse().unwrap()], HeaderMap::new());
            Guard::default().with(credential.with_certificate(Some(certificate.clone())))
        };
        for (host, rest, is_moved) in [
            ("http://pubads.g.doubleclick.net/", "gampad/live/ads?iu=/1/a&x=%20", true),
            ("https://ad.doubleclick.net/", "ddm/pfadx/N1/B2;sz=0x0;ord=1", true),
            ("https://bid.g.doubleclick.net/", "dbm/vast?dbm_c=1", true),
            ("https://ad.doubleclick.net/", "ddm/trackclk/N1", false),
            ("https://pubads.g.doubleclick.net.test/", "gampad/ads", false),
        ] {
            let tag = format!("{host}{rest}").parse().unwrap();
            let expected = is_moved.then(|| format!("{SERVER_SIDE}{rest}"));
            assert_eq!(server_side(&tag, &guard(SERVER_SIDE)).map(String::from), expected);
            assert_eq!(server_side(&tag, &guard("https://ads.test/")), None);
        }
    }
}
