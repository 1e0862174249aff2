//! The `EXT-X-KEY` tags that say what an MPD's ContentProtection says.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::format::cmaf::Pssh;
use crate::format::xml::{Element, token};

const MP4_PROTECTION: &str = "urn:mpeg:dash:mp4protection:2011";
const WIDEVINE: &str = "urn:uuid:edef8ba9-79d6-4ace-a3c8-27dcd51d21ed";
const PLAYREADY: [&str; 2] =
    ["urn:uuid:9a04f079-9840-4286-ab92-e65be0885f95", "urn:uuid:79f0049a-4098-8642-ab92-e65be0885f95"];
const FAIRPLAY: [&str; 2] =
    ["urn:uuid:94ce86fb-07ff-4f43-adb8-93d2fa968ca2", "urn:uuid:29701fe4-3cc7-4a34-8c5b-ae90c7439a47"];
/// DASH-IF's name for it, and the W3C's common system.
const CLEAR_KEY: [&str; 2] =
    ["urn:uuid:e2719d58-a985-b3c9-781a-b030af78d30e", "urn:uuid:1077efec-c0b2-4d02-ace3-3c1e52e2fb4b"];
/// What would end a quoted string or its line, or begin a variable.
const UNQUOTABLE: &AsciiSet = &CONTROLS.add(b'"').add(b' ').add(b'{');

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keys {
    /// The attribute list of each `EXT-X-KEY` or `EXT-X-SESSION-KEY`. None for clear media.
    pub attributes: Vec<String>,
    /// Apple's devices play clear media, and `cbcs` under FairPlay.
    pub plays_on_apple: bool,
}

/// The keys of one track. `fairplay_uri` is for an MPD that has no `skd://` URI, and `[kid]` in it
/// stands for the `default_KID`, as a UUID in lower case.
pub fn keys(content_protections: &[&Element], fairplay_uri: Option<&str>) -> Result<Keys, String> {
    if content_protections.is_empty() {
        return Ok(Keys { attributes: Vec::new(), plays_on_apple: true });
    }
    let protection = Protection::of(content_protections);
    let method = match protection.scheme.as_str() {
        "cbcs" => "SAMPLE-AES",
        "cenc" => "SAMPLE-AES-CTR",
        other => return Err(format!("the encryption scheme is {other:?}, and HLS has only cbcs and cenc")),
    };
    let fairplay = protection.fairplay(fairplay_uri);
    let plays_on_apple = fairplay.is_some();
    let mut keys: Vec<Key> =
        [fairplay, protection.widevine(), protection.playready()].into_iter().flatten().collect();
    // Beside a real system these would do harm: Shaka Player could choose one, and video.js reads
    // any format that it does not know as AES-128.
    if keys.is_empty() {
        keys = protection.clear_key();
    }
    if keys.is_empty() {
        return Err(protection.why_no_key());
    }
    Ok(Keys { attributes: keys.iter().map(|key| key.attributes(method)).collect(), plays_on_apple })
}

struct Key {
    format: &'static str,
    uri: String,
    id: Option<u128>,
}

impl Key {
    fn attributes(&self, method: &str) -> String {
        let (format, uri) = (self.format, utf8_percent_encode(&self.uri, UNQUOTABLE));
        let id = self.id.map(|id| format!(",KEYID=0x{id:032X}")).unwrap_or_default();
        format!(r#"METHOD={method},URI="{uri}"{id},KEYFORMAT="{format}",KEYFORMATVERSIONS="1""#)
    }
}

struct Protection<'a> {
    elements: &'a [&'a Element],
    scheme: String,
    default_kid: Option<u128>,
}

impl<'a> Protection<'a> {
    fn of(elements: &'a [&'a Element]) -> Self {
        let value = find(elements, &[MP4_PROTECTION]).find_map(|element| element.get("value"));
        // A version may follow the scheme. Players take an unstated scheme to be cenc.
        let scheme = value.and_then(|value| value.split(':').next()).unwrap_or("cenc");
        let stated = elements.iter().find_map(|element| uuid(element.get_loosely("default_KID")?));
        let default_kid = stated.or_else(|| elements.iter().find_map(|element| pssh(element)?.first_kid));
        Self { elements, scheme: token(scheme).to_ascii_lowercase(), default_kid }
    }

    fn fairplay(&self, template: Option<&str>) -> Option<Key> {
        if self.scheme != "cbcs" {
            return None;
        }
        let uri = match (find(self.elements, &FAIRPLAY).find_map(skd_uri), template) {
            (Some(stated), _) => stated,
            (None, Some(template)) if template.contains("[kid]") => {
                template.replace("[kid]", &hyphenated(self.default_kid?))
            }
            (None, template) => template?.to_owned(),
        };
        Some(Key { format: "com.apple.streamingkeydelivery", uri, id: None })
    }

    fn widevine(&self) -> Option<Key> {
        find(self.elements, &[WIDEVINE]).next()?;
        let stated = find(self.elements, &[WIDEVINE]).find_map(|element| decoded(element, "pssh"));
        let pssh = match stated {
            Some(stated) => stated,
            // The MPD leaves it to the media. This one holds the least: field 2, `key_id`.
            None => {
                Pssh::write(uuid(WIDEVINE)?, &[&[0x12, 16], &self.default_kid?.to_be_bytes()[..]].concat())
            }
        };
        Some(Key { format: WIDEVINE, uri: data_uri("", &pssh), id: self.default_kid })
    }

    fn playready(&self) -> Option<Key> {
        let object = find(self.elements, &PLAYREADY)
            .find_map(|element| decoded(element, "pro").or_else(|| Some(pssh(element)?.data)))?;
        Some(Key { format: "com.microsoft.playready", uri: data_uri(";charset=UTF-16", &object), id: None })
    }

    /// hls.js knows only the first format, and Shaka Player only the second, which is what Shaka
    /// Packager writes. Both URIs hold the key's id: the app gives its player the key, or a server.
    fn clear_key(&self) -> Vec<Key> {
        let names_no_system = find(self.elements, &[MP4_PROTECTION]).count() == self.elements.len();
        let applies = names_no_system || find(self.elements, &CLEAR_KEY).next().is_some();
        let Some(kid) = self.default_kid.filter(|_| applies) else { return Vec::new() };
        let key = |format| Key { format, uri: data_uri("", &kid.to_be_bytes()), id: None };
        vec![key("org.w3.clearkey"), key("identity")]
    }

    fn why_no_key(&self) -> String {
        let names = |systems: &[&str]| find(self.elements, systems).next().is_some();
        let cause = if names(&PLAYREADY) {
            "PlayReady's ContentProtection has no readable pro or pssh"
        } else if names(&FAIRPLAY) && self.scheme != "cbcs" {
            "FairPlay needs the cbcs scheme"
        } else if self.default_kid.is_none() {
            "ContentProtection has no default_KID"
        } else if names(&FAIRPLAY) {
            "FairPlay's ContentProtection has no skd:// URI, and hls.fairplay_uri is not set"
        } else {
            "ContentProtection names none of FairPlay, Widevine, PlayReady and ClearKey"
        };
        format!("no key can be stated: {cause}")
    }
}

fn find<'a>(elements: &'a [&'a Element], schemes: &'a [&str]) -> impl Iterator<Item = &'a Element> {
    elements.iter().copied().filter(|element| {
        let stated = token(element.get("schemeIdUri").unwrap_or_default());
        schemes.iter().any(|scheme| stated.eq_ignore_ascii_case(scheme))
    })
}

/// The bytes that a child holds in base64.
fn decoded(element: &Element, child: &str) -> Option<Vec<u8>> {
    let bytes = BASE64_STANDARD.decode(token(&element.child(child)?.text()).as_bytes()).ok()?;
    (!bytes.is_empty()).then_some(bytes)
}

fn pssh(element: &Element) -> Option<Pssh> {
    Pssh::parse(&decoded(element, "pssh")?).ok()
}

/// No standard gives it a place, so it is looked for in attributes, children and the `pssh`.
fn skd_uri(element: &Element) -> Option<String> {
    let holders = || std::iter::once(element).chain(element.elements());
    let attributes =
        holders().flat_map(|holder| &holder.attributes).map(|(_, value)| value.trim().to_owned());
    let in_pssh = pssh(element).and_then(|pssh| String::from_utf8(pssh.data).ok());
    attributes.chain(holders().map(Element::text)).chain(in_pssh).find(|text| text.starts_with("skd://"))
}

fn data_uri(parameters: &str, bytes: &[u8]) -> String {
    format!("data:text/plain{parameters};base64,{}", BASE64_STANDARD.encode(bytes))
}

/// The first of a list, with or without its hyphens, braces and `urn:uuid:`.
fn uuid(text: &str) -> Option<u128> {
    let digits = text.split_whitespace().next()?.trim_start_matches("urn:uuid:").replace(['-', '{', '}'], "");
    u128::from_str_radix(&digits, 16).ok().filter(|_| digits.len() == 32)
}

fn hyphenated(uuid: u128) -> String {
    let digits = format!("{uuid:032x}");
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-")
}

#[cfg(test)]
mod tests;
