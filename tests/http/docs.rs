//! The docs against the program.

use std::process::Command;

use crate::support::*;

#[test]
fn the_table_of_skip_reasons_is_the_codes() {
    let source = include_str!("../../src/format/reason.rs").split_once("\nreasons! {\n").unwrap().1;
    let row = |line: &str| {
        let parts: Vec<&str> = line.split('"').collect();
        let code = parts[2].trim_matches(|c: char| !c.is_ascii_digit());
        format!("| `{}` | {} | {} |", parts[1], if code.is_empty() { "none" } else { code }, parts[3])
    };
    let expected: Vec<String> = source.lines().take_while(|line| *line != "}").map(row).collect();
    let section = include_str!("../../docs/connect/ads.md").split_once("## Skip reasons").unwrap().1;
    assert_eq!(section.lines().filter(|line| line.starts_with("| `")).collect::<Vec<_>>(), expected);
}

/// Each `sh` block runs, in one shell, and prints the `text` block after it, if there is one.
#[test]
#[ignore = "needs curl and jq"]
fn the_api_walkthrough_prints_what_it_shows() {
    let mut demo = command();
    demo.arg("demo");
    let proxy = Proxy::start(demo, |printed| {
        let url = |label: &str| {
            printed.lines().find_map(|line| line.strip_prefix(label)?.trim().parse::<url::Url>().ok())
        };
        Some([url("Live MPD:")?, url("Admin console:")?].map(|url| url.origin().ascii_serialization()))
    });
    let page = include_str!("../../docs/connect/api.md")
        .replace("http://127.0.0.1:8080", &proxy.player)
        .replace("http://127.0.0.1:9090", &proxy.admin);
    let mut steps: Vec<(&str, Option<&str>)> = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", commands) => steps.push((commands, None)),
            ("text", shown) => steps.last_mut().unwrap().1 = Some(shown),
            _ => {}
        }
    }
    let script: String = steps.iter().flat_map(|step| [step.0, "echo ---\n"]).collect();
    let output =
        Command::new("sh").args(["-c", &script]).env_clear().env("PATH", env!("PATH")).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    let printed = String::from_utf8(output.stdout).unwrap();
    assert_eq!(printed.matches("---\n").count(), steps.len());
    for ((commands, shown), printed) in steps.iter().zip(printed.split("---\n")) {
        assert_eq!(printed, shown.unwrap_or(printed), "{commands}");
    }
}
