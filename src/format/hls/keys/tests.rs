use std::collections::BTreeSet;

use super::*;
use crate::format::xml;
use crate::testing::{RAW_KEY, Workshop};

const KID: &str = "00112233-4455-6677-8899-aabbccddeeff";

fn keys_in(set: &Element, fairplay_uri: Option<&str>) -> Result<Keys, String> {
    keys(&set.all("ContentProtection").collect::<Vec<_>>(), fairplay_uri)
}

/// `systems` are each a scheme and the content of its element.
fn of(scheme: &str, systems: &[(&str, &str)], fairplay_uri: Option<&str>) -> Result<Keys, String> {
    let kid = KID.to_uppercase();
    let mut text = format!(
        r#"<ContentProtection schemeIdUri="{MP4_PROTECTION}" value="{scheme}" c:default_KID="{kid}"/>"#
    );
    for (system, content) in systems {
        let system = system.to_uppercase();
        text += &format!(r#"<ContentProtection schemeIdUri="{system}">{content}</ContentProtection>"#);
    }
    keys_in(&xml::parse(format!(r#"<Set xmlns:c="c">{text}</Set>"#).as_bytes()).unwrap(), fairplay_uri)
}

#[test]
fn clear_media_has_no_keys() {
    assert_eq!(keys(&[], Some("skd://[kid]")), Ok(Keys { attributes: Vec::new(), plays_on_apple: true }));
}

#[test]
fn fairplay_takes_the_mpds_uri_or_else_the_template() {
    let tag = |uri: &str| {
        let format = r#"KEYFORMAT="com.apple.streamingkeydelivery",KEYFORMATVERSIONS="1""#;
        Ok(Keys {
            attributes: vec![format!(r#"METHOD=SAMPLE-AES,URI="{uri}",{format}"#)],
            plays_on_apple: true,
        })
    };
    assert_eq!(of("cbcs", &[], Some("skd://[kid]")), tag(&format!("skd://{KID}")));
    assert_eq!(of("cbcs", &[(FAIRPLAY[0], "<u>skd://own</u>")], Some("skd://[kid]")), tag("skd://own"));
    assert_eq!(of("cbcs", &[], Some("skd://a\"\r\n{$b}")), tag("skd://a%22%0D%0A%7B$b}"));
    assert!(!of("cenc", &[(WIDEVINE, "")], Some("skd://[kid]")).unwrap().plays_on_apple);
}

#[test]
fn widevine_with_no_pssh_gets_one_that_names_the_key() {
    let pssh = b"\0\0\0\x32pssh\0\0\0\0\xed\xef\x8b\xa9\x79\xd6\x4a\xce\xa3\xc8\x27\xdc\xd5\x1d\x21\xed\
        \0\0\0\x12\x12\x10\x00\x11\x22\x33\x44\x55\x66\x77\x88\x99\xaa\xbb\xcc\xdd\xee\xff";
    let attributes = of("cenc", &[(WIDEVINE, ""), (CLEAR_KEY[1], "")], None).unwrap().attributes;
    assert_eq!(attributes.len(), 1);
    assert!(attributes[0].contains(&BASE64_STANDARD.encode(pssh)));
}

#[test]
fn clear_key_is_stated_for_both_players() {
    let tag = |format: &str| {
        let uri = "data:text/plain;base64,ABEiM0RVZneImaq7zN3u/w==";
        format!(r#"METHOD=SAMPLE-AES-CTR,URI="{uri}",KEYFORMAT="{format}",KEYFORMATVERSIONS="1""#)
    };
    let expected = Keys { attributes: vec![tag("org.w3.clearkey"), tag("identity")], plays_on_apple: false };
    assert_eq!(of("cenc", &[(CLEAR_KEY[0], "")], None), Ok(expected));
}

#[test]
fn an_error_names_the_cause() {
    let cases = [
        ("cens", WIDEVINE, "\"cens\""),
        ("cbcs", FAIRPLAY[0], "hls.fairplay_uri"),
        ("cenc", FAIRPLAY[0], "needs the cbcs scheme"),
        ("cenc", PLAYREADY[0], "no readable pro or pssh"),
        ("cenc", "urn:uuid:5e629af5-38da-4063-8977-97ffbd9902d4", "names none of"),
    ];
    for (scheme, system, cause) in cases {
        let error = of(scheme, &[(system, "")], None).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
#[ignore = "needs ffmpeg and Shaka Packager"]
fn the_keys_of_shaka_packagers_mpd_are_those_of_its_playlist() {
    // Its vector is in the media too. Only the case of a KEYID may differ.
    let parts = |list: &str| -> BTreeSet<String> {
        let stated = list.split(',').filter(|part| !part.starts_with("IV="));
        stated.map(|part| if part.starts_with("KEYID") { part.to_uppercase() } else { part.into() }).collect()
    };
    let shop = Workshop::new();
    shop.run("ffmpeg -v error -f lavfi -i sine=d=1 in.mp4");
    for (scheme, options) in [("cbcs", ""), ("cenc", "--noinclude_mspr_pro_for_playready")] {
        shop.run(&format!(
            "packager in=in.mp4,stream=audio,output=a.mp4,playlist_name=a.m3u8 --clear_lead 0 {options}
            --enable_raw_key_encryption {RAW_KEY} --protection_scheme {scheme}
            --protection_systems Widevine,PlayReady --mpd_output a.mpd --hls_master_playlist_output all.m3u8"
        ));
        let (mpd, playlist) = (xml::parse(&shop.read("a.mpd")).unwrap(), shop.text("a.m3u8"));
        let ours = keys_in(mpd.descendant("AdaptationSet").unwrap(), None).unwrap().attributes;
        let theirs = playlist.lines().filter_map(|line| line.strip_prefix("#EXT-X-KEY:"));
        assert_eq!(ours.len(), 2);
        assert_eq!(ours.iter().map(|list| parts(list)).collect::<BTreeSet<_>>(), theirs.map(parts).collect());
    }
}
