//! IAB macros and MediaTailor's variables in URLs.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use url::Url;

const MAX_URL_LENGTH: usize = 25_000;
/// All but RFC 3986's unreserved characters.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');
const RESERVED_IN_LIST: &AsciiSet = &RESERVED.remove(b',');
const VARIABLE_PREFIXES: [&str; 7] =
    ["session.", "avail.", "scte.", "player_params.", "viewer.", "asset.", "content."];
/// In a URL's path, this one keeps its slashes.
pub const CONTENT_PATH: &str = "content.path";
/// IAB's macros, which become -1, "unknown", when there is no value for them (VAST 4.1, 6.1).
const SINGLE_MACROS: &str = "ADCOUNT ADPLAYHEAD ADSERVINGID ADTYPE APPBUNDLE ASSETURI BREAKMAXADLENGTH BREAKMAXADS \
    BREAKMAXDURATION BREAKMINADLENGTH BREAKPOSITION CACHEBUSTING CLICKTYPE CLIENTUA CONTENTID \
    CONTENTPLAYHEAD CONTENTURI DEVICEIP DEVICEUA DOMAIN DSAPUBRENDER DSAREQUIRED ERRORCODE \
    GDPRCONSENT GPPSTRING IFA IFATYPE LIMITADTRACKING MEDIAPLAYHEAD OMIDPARTNER PAGEURL \
    PLACEMENTTYPE PLAYBACKMETHODS PODSEQUENCE REASON SERVERSIDE SERVERUA STOREID STOREURL TIMESTAMP \
    TRANSACTIONID";
/// Those whose value is a list. Each item is encoded, and the commas between them are not.
const LIST_MACROS: &str = "ADCATEGORIES APIFRAMEWORKS BLOCKEDADCATEGORIES CLICKPOS CONTENTCAT DSAPARAMS EXTENSIONS \
    GPPSECTIONID INVENTORYSTATE LATLONG MEDIAMIME PLAYERCAPABILITIES PLAYERSIZE PLAYERSTATE \
    REGULATIONS UNIVERSALADID VASTVERSIONS VERIFICATIONVENDORS";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UrlError {
    #[error("the URL is not valid, or has a variable before its path: {0}")]
    Invalid(#[from] url::ParseError),
    #[error("a value would make a . or .. segment of the URL's path")]
    DotSegment,
    #[error("the URL is longer than {MAX_URL_LENGTH} characters")]
    TooLong,
}

/// Replaces each `[name]` in the path and query with its percent-encoded value.
///
/// The template is parsed first, so no value has a say in the scheme, host or port.
pub fn expand(template: &str, value: impl Fn(&str) -> Option<String>) -> Result<Url, UrlError> {
    let mut url = Url::parse(template)?;
    if url.path().contains('[') {
        let path = substitute(url.path(), true, &value)?;
        // Encoding cannot protect these: parsers read %2E as a dot too.
        let is_dots = |segment| matches!(&*percent_decode_str(segment).decode_utf8_lossy(), "." | "..");
        if path.split('/').any(is_dots) {
            return Err(UrlError::DotSegment);
        }
        url.set_path(&path);
    }
    if let Some(query) = url.query().filter(|query| query.contains('[')) {
        url.set_query(Some(&substitute(query, false, &value)?));
    }
    if url.as_str().len() > MAX_URL_LENGTH { Err(UrlError::TooLong) } else { Ok(url) }
}

fn substitute(text: &str, is_path: bool, value: impl Fn(&str) -> Option<String>) -> Result<String, UrlError> {
    let mut pieces = text.split('[');
    let mut out = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let known = |(name, rest)| Some((name, value(name).or_else(|| when_unknown(name))?, rest));
        match piece.split_once(']').and_then(known) {
            Some((name, value, rest)) => {
                let reserved = if value.contains(',') && is_among(LIST_MACROS, name) {
                    RESERVED_IN_LIST
                } else if is_path && name == CONTENT_PATH {
                    RESERVED_IN_PATH
                } else {
                    RESERVED
                };
                out.extend(utf8_percent_encode(&value, reserved).chain([rest]));
            }
            None => out.extend(["[", piece]),
        }
        if out.len() > MAX_URL_LENGTH {
            return Err(UrlError::TooLong);
        }
    }
    Ok(out)
}

pub fn macro_names<'a>() -> impl Iterator<Item = &'a str> {
    SINGLE_MACROS.split(' ').chain(LIST_MACROS.split(' '))
}

fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|known| known == name)
}

pub(super) fn when_unknown(name: &str) -> Option<String> {
    if is_among(SINGLE_MACROS, name) || is_among(LIST_MACROS, name) {
        Some("-1".to_owned())
    } else {
        VARIABLE_PREFIXES.iter().any(|prefix| name.starts_with(prefix)).then(String::new)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn with(template: &str, value: &str) -> Result<Url, UrlError> {
        expand(template, |name| matches!(name, "TIMESTAMP" | "player_params.v").then(|| value.to_owned()))
    }

    #[test]
    fn values_are_encoded_and_unknowns_follow_their_standard() {
        let template = "http://a.test/?t=[TIMESTAMP]&i=[IFA]&z=[scte.event_id]&o=[OTHER]&l[]=[[IFA]]&[";
        assert_eq!(
            with(template, "2016-01-17T8:15:07.127-05").unwrap().query(),
            Some("t=2016-01-17T8%3A15%3A07.127-05&i=-1&z=&o=[OTHER]&l[]=[-1]&[")
        );
        let url = with("http://[::1]/[player_params.v]", "[IFA] é/").unwrap();
        assert_eq!(url.as_str(), "http://[::1]/%5BIFA%5D%20%C3%A9%2F");
    }

    #[test]
    fn a_value_cannot_choose_the_host_or_climb_the_path() {
        for template in ["http://[player_params.v]/", "http://a[player_params.v].test/", "[player_params.v]"]
        {
            assert!(matches!(with(template, "b"), Err(UrlError::Invalid(_))), "{template}");
        }
        assert_eq!(with("http://a.test/x/[player_params.v]/y", ".."), Err(UrlError::DotSegment));
        assert_eq!(with("http://a.test/x/%2e[player_params.v]", "."), Err(UrlError::DotSegment));
        assert_eq!(with("http://a.test/?[TIMESTAMP]", &"x".repeat(25_000)), Err(UrlError::TooLong));
    }

    proptest! {
        #[test]
        fn any_value_arrives_as_one_parameter(value in r"[ -~\t\né]{3,20}") {
            let url = with("http://a.test/x/[player_params.v]/y?v=[player_params.v]", &value).unwrap();
            prop_assert_eq!(url.path_segments().unwrap().count(), 3);
            prop_assert_eq!(url.query_pairs().collect::<Vec<_>>(), [("v".into(), value.into())]);
        }
    }
}
