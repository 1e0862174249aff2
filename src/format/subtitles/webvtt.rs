//! WebVTT (W3C, section 4): blocks between blank lines, of which a cue has a line of timings.

use super::clock::{self, Excerpt};
use crate::format::time::Time;

pub(super) fn excerpt(text: &str, excerpt: Excerpt) -> Result<String, String> {
    if !text.starts_with("WEBVTT") {
        return Err("it does not begin with WEBVTT".into());
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let mut out = String::new();
    for block in text.split("\n\n").map(|block| block.trim_matches('\n')).filter(|block| !block.is_empty()) {
        // Players begin a cue at each line of timings, even with no blank line before it.
        let (start, mut is_kept) = (out.len(), true);
        for (index, line) in block.lines().enumerate() {
            if line.contains("-->") {
                let timings = timings(line, excerpt);
                is_kept = timings.is_some();
                match timings {
                    Some(timings) => out.extend([&timings, "\n"]),
                    // The line before is the cue's identifier, unless it is the file's first.
                    None if index == 1 && start > 0 => out.truncate(start),
                    None => {}
                }
            } else if is_kept {
                push_text(line, excerpt.shift, &mut out);
            }
        }
        if out.len() > start {
            out.push('\n');
        }
    }
    Ok(out)
}

/// `None` for a cue that is outside the excerpt, or that no player could read.
fn timings(line: &str, excerpt: Excerpt) -> Option<String> {
    let (start, rest) = line.split_once("-->")?;
    let rest = rest.trim_start();
    let (end, settings) = rest.split_at(rest.find([' ', '\t']).unwrap_or(rest.len()));
    let shown = excerpt.place(clock::read(start.trim())?..clock::read(end)?)?;
    Some(format!("{} --> {}{settings}", clock::write(shown.start), clock::write(shown.end)))
}

/// A cue's text may have timestamps of its own, as in `one <00:01.500>two`.
fn push_text(line: &str, shift: Time, out: &mut String) {
    for piece in line.split_inclusive('<') {
        match piece.split_once('>').and_then(|(tag, rest)| Some((clock::read(tag)?, rest))) {
            Some((time, rest)) if out.ends_with('<') => out.extend([&clock::write(time + shift), ">", rest]),
            _ => out.push_str(piece),
        }
    }
    out.push('\n');
}
