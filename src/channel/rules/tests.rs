use super::values::At;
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
