use super::*;

#[test]
fn unknown_markup_comes_out_as_it_went_in() {
    let text =
        r#"<a xmlns:v="urn:v" v:x="1 &amp; 2"><!--c--><v:b>t &lt; u</v:b><c><![CDATA[x&y]]></c><d/></a>"#;
    assert_eq!(parse(text.as_bytes()).unwrap().to_string(), text);
}

#[test]
fn ampersands_in_urls_survive_escaped_or_not() {
    let root = parse(br#"<a u="x?a=1&b=2&amp;c=&#51;">x?a=1&b=2&amp;c=&#x33;&d</a>"#).unwrap();
    assert_eq!(root.get("u"), Some("x?a=1&b=2&c=3"));
    assert_eq!(root.text(), "x?a=1&b=2&c=3&d");
}

#[test]
fn every_encoding_gives_the_same_tree() {
    let text = "<a t=\"caf\u{e9}\"/>";
    let utf16 = |bytes: fn(u16) -> [u8; 2], bom: &str| -> Vec<u8> {
        format!("{bom}{text}").encode_utf16().flat_map(bytes).collect()
    };
    for bytes in [
        format!("\u{feff}{text}").into_bytes(),
        format!("\r\n\n<?xml version=\"1.0\"?>{text}").into_bytes(),
        b"<?xml version='1.0' encoding='ISO-8859-1'?><a t=\"caf\xe9\"/>".to_vec(),
        b"<a t=\"caf\xe9\"/>".to_vec(),
        utf16(u16::to_le_bytes, "\u{feff}"),
        utf16(u16::to_be_bytes, "\u{feff}"),
        utf16(u16::to_le_bytes, ""),
    ] {
        assert_eq!(parse(&bytes).unwrap().get("t"), Some("caf\u{e9}"));
    }
}

#[test]
fn a_stray_byte_garbles_only_itself() {
    for head in ["", "<?xml version='1.0' encoding='UTF-8'?>", "<?xml version='1.0' encoding='ISO-8859-1'?>"]
    {
        let bytes =
            [head.as_bytes(), b"<a t='Tom\x92s' u='", "/caf\u{e9}/\u{5e83}.mp4".as_bytes(), b"'/>"].concat();
        let root = parse(&bytes).unwrap();
        assert_eq!((root.get("t"), root.get("u")), (Some("Tom\u{2019}s"), Some("/caf\u{e9}/\u{5e83}.mp4")));
    }
}

#[test]
fn what_is_not_a_document_is_refused_with_its_cause() {
    assert_eq!(parse(b" \n"), Err(XmlError::Empty));
    assert_eq!(parse(b"<!DOCTYPE html><p>Bad gateway<br>"), Err(XmlError::Html));
    assert_eq!(parse(b"#EXTM3U"), Err(XmlError::NotXml("#EXTM3U".into())));
    assert_eq!(parse(b"<a><b>"), Err(XmlError::CutOff("b".into())));
    assert_eq!(parse(b"<a><b x=\"1"), Err(XmlError::CutOff("a".into())));
    assert!(matches!(parse(b"<a>\n<b></c></a>"), Err(XmlError::Malformed { line: 2, .. })));
}

#[test]
fn limits_hold() {
    assert!(parse("<a>".repeat(100_000).as_bytes()).unwrap_err().to_string().contains("64 deep"));
    let laughs = parse(br#"<!DOCTYPE a [<!ENTITY x "boom">]><a>&x;</a>"#).unwrap();
    assert_eq!(laughs.text(), "&x;");
}

#[test]
fn tokens_lose_stray_marks() {
    assert_eq!(token("\u{a0}90\u{200b}000 "), "90000");
}
