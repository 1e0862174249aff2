use super::values::{At, Secret};
use super::*;
use crate::format::time::Time;

const ORIGIN: &str = "[origin]\nurl = \"https://cdn.test/news/\"\n";

fn error(rest: &str) -> String {
    Rules::parse("news.toml", format!("{ORIGIN}{rest}").as_bytes()).unwrap_err().to_string()
}

#[test]
fn errors_name_the_file_line_and_key() {
    for (rest, start) in [
        ("[ads]\ntimeout = \"soon\"", "news.toml:4: ads.timeout: \"soon\" is not a duration"),
        ("[ads]\ntimeout = 2", "news.toml:4: ads.timeout: expected a duration"),
        ("[ads]\n\nvsat = \"x\"", "news.toml:5: ads.vsat: unknown field `vsat`"),
        ("[ads]\npod = [\"ftp://x/\"]", "news.toml:4: ads.pod[0]: it is not an http"),
        ("[ads]\nvast = \"https://[player_params.host]/\"", "news.toml:4: ads.vast: "),
        ("[breaks]\nmode = \"swap\"", "news.toml:4: breaks.mode: unknown variant `swap`"),
        ("[breaks]\nmode = split", "news.toml:4: mode: "),
    ] {
        assert!(error(rest).starts_with(start), "{}", error(rest));
    }
    let missing = Rules::parse("news.toml", b"[origin]\n").unwrap_err().to_string();
    assert_eq!(missing, "news.toml:1: origin: missing field `url`");
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let text = format!("# caf\u{e9}\n{ORIGIN}[breaks]\nat = [\"0s\", \"1h5m\", \"end\"]\n");
    let clean = Rules::parse("a", text.as_bytes()).unwrap();
    assert_eq!(clean.breaks.at, [At::Time(Time::ZERO), At::Time(Time::from_secs(3900)), At::End]);
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1: Vec<u8> = text.chars().map(|c| c as u8).collect();
    for bytes in [windows.into_bytes(), utf16, latin1] {
        assert_eq!(Rules::parse("a", &bytes).unwrap(), clean);
    }
}

#[test]
fn a_secret_reads_the_environment() {
    let variable = |name: &str| match name {
        "KEY" => Some("k3y\n".to_owned()),
        "NESTED" => Some("${KEY}".to_owned()),
        "EMPTY" => Some(String::new()),
        _ => None,
    };
    for (text, expected) in [
        ("Bearer ${KEY}", "Bearer k3y"),
        ("${KEY}:${KEY}", "k3y:k3y"),
        ("$KEY}", "$KEY}"),
        ("${NESTED}", "${KEY}"),
    ] {
        assert_eq!(Secret::expand(text, variable).unwrap().expose(), expected);
    }
    for (text, expected) in
        [("${ABSENT}", "ABSENT"), ("${EMPTY}", "EMPTY"), ("${KEY", "${NAME}"), ("${}", "${NAME}")]
    {
        assert!(Secret::expand(text, variable).unwrap_err().contains(expected), "{text}");
    }
    assert!(!format!("{:?}", Secret::expand("${KEY}", variable)).contains("k3y"));
}

#[test]
fn a_headers_value_is_never_shown() {
    let rules = format!("{ORIGIN}headers = {{ X-Key = \"hush\" }}");
    let rules = Rules::parse("news.toml", rules.as_bytes()).unwrap();
    assert_eq!(rules.origin.headers.0["x-key"], "hush");
    assert!(!format!("{rules:?} {:?}", rules.origin.add_credentials(rules.guard())).contains("hush"));
    for (headers, cause) in [
        (r#""X-Key: hush""#, "expected a table"),
        (r#"{ "X-Key: hush" = "" }"#, "a header's name has"),
        (r#"{ X-Key = ["hush"] }"#, "X-Key: expected text"),
        (r#"{ X-Key = "hush\nX: y" }"#, "X-Key: the value has a line break"),
        (r#"{ X-Key = "hush", x-key = "hush" }"#, "x-key: this header is given twice"),
        (r#"{ Range = "hush" }"#, "Range: the proxy sets this header itself"),
        (
            r#"{ X-Key = "hush${DASHSPLICE_UNSET}" }"#,
            "X-Key: the environment variable DASHSPLICE_UNSET is not",
        ),
    ] {
        let error = error(&format!("headers = {headers}"));
        assert!(error.starts_with(&format!("news.toml:3: origin.headers: {cause}")), "{error}");
        assert!(!error.contains("hush"), "{error}");
    }
}

#[test]
fn sigv4_needs_a_region_and_service_from_the_host_or_the_key() {
    assert!(error("sigv4 = true").starts_with("news.toml:1: origin: sigv4: the host does not name"));
    assert!(error("sigv4 = 's3'").starts_with("news.toml:3: origin.sigv4: expected true, or a region"));
    for rest in ["sigv4 = 'auto/s3'", "sigv4 = true\nbackups = ['https://b.s3.eu-west-1.amazonaws.com/']"] {
        Rules::parse("news.toml", format!("{ORIGIN}{rest}").as_bytes()).unwrap();
    }
    assert!(Rules::json_schema()["$defs"]["Origin"]["properties"]["sigv4"].is_object());
}
