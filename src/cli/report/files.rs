//! Reads journals a line at a time, and names what it cannot read.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use flate2::bufread::MultiGzDecoder;

use super::line::Line;
use crate::Error;

/// Far above the longest decision. It keeps a file with no line breaks out of memory.
const MAX_LINE_BYTES: u64 = 4 << 20;
const BUFFER_BYTES: usize = 64 << 10;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";
const UTF16_MARKS: [&[u8]; 2] = [b"\xff\xfe", b"\xfe\xff"];
/// How each line begins. It is nowhere else in one, since JSON escapes a quotation mark in text.
const LINE_START: &[u8] = br#"{"time":""#;

/// Gives `take` each line of the files. Returns how many places could not be read.
pub fn read(paths: &[PathBuf], take: impl FnMut(Line)) -> Result<u64, Error> {
    let refuse = |path: &Path, error: io::Error| Error::new(format!("{}: {error}", path.display()));
    // A misspelt name is found before any time is spent on the others.
    for path in paths.iter().filter(|path| !is_standard_input(path)) {
        path.metadata().map_err(|error| refuse(path, error))?;
    }
    let mut reader = Reader { take, faults: 0, first_lines: HashMap::new() };
    let mut seen = HashSet::new();
    for path in paths {
        if seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
            reader.read_file(path, open(path).map_err(|error| refuse(path, error))?);
        } else {
            say(format_args!("warning: {} is named twice, and is read once", path.display()));
        }
    }
    Ok(reader.faults)
}

fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-")
}

/// Knows gzip by its first bytes, since standard input has no name.
fn open(path: &Path) -> io::Result<Box<dyn BufRead>> {
    let mut file: Box<dyn Read> =
        if is_standard_input(path) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut head = Vec::new();
    file.by_ref().take(2).read_to_end(&mut head)?;
    if UTF16_MARKS.contains(&head.as_slice()) {
        return Err(io::Error::other("it is UTF-16, and a journal is UTF-8. Convert it with iconv"));
    }
    let is_gzip = head == GZIP_MAGIC;
    let whole = BufReader::with_capacity(BUFFER_BYTES, io::Cursor::new(head).chain(file));
    if is_gzip {
        Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, MultiGzDecoder::new(whole))))
    } else {
        Ok(Box::new(whole))
    }
}

fn say(message: std::fmt::Arguments<'_>) {
    // With standard error closed, the exit status is all that can be said.
    let _ = io::stderr().write_all(format!("{}\n", super::printable(&message.to_string())).as_bytes());
}

struct Reader<F> {
    take: F,
    faults: u64,
    /// A line's time has nanoseconds, so two files that begin alike are copies.
    first_lines: HashMap<Vec<u8>, PathBuf>,
}

#[derive(Clone, Copy)]
struct Place<'a> {
    path: &'a Path,
    number: u64,
}

impl std::fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.path.display(), self.number)
    }
}

impl<F: FnMut(Line)> Reader<F> {
    fn read_file(&mut self, path: &Path, mut file: impl BufRead) {
        let mut text = Vec::new();
        for number in 1.. {
            let place = Place { path, number };
            text.clear();
            match file.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut text) {
                Ok(0) => return,
                Ok(length) if length as u64 == MAX_LINE_BYTES && !text.ends_with(b"\n") => {
                    self.name_fault(place, format_args!("the line is over {} MiB", MAX_LINE_BYTES >> 20));
                    if let Err(error) = file.skip_until(b'\n') {
                        return self.give_up(place, &error);
                    }
                }
                Ok(_) => self.read_line(place, &text),
                Err(error) => return self.give_up(place, &error),
            }
        }
    }

    fn read_line(&mut self, place: Place<'_>, whole: &[u8]) {
        let text = whole.strip_prefix(UTF8_MARK).unwrap_or(whole).trim_ascii();
        if text.is_empty() {
            return;
        }
        if place.number == 1 {
            self.warn_of_a_copy(place.path, text);
        }
        let cause = match Line::parse(text) {
            Ok(line) => return line.into_iter().for_each(&mut self.take),
            Err(cause) => cause,
        };
        // A replica that starts after a crash or a full disk appends to the line that was cut off.
        let restart = text.windows(LINE_START.len()).rposition(|window| window == LINE_START);
        if let Some(restart) = restart.filter(|&restart| restart > 0)
            && let Ok(Some(appended)) = Line::parse(&text[restart..])
        {
            match Line::parse(&text[..restart]) {
                Ok(line) => line.into_iter().for_each(&mut self.take),
                Err(_) => {
                    self.name_fault(place, format_args!("the first {restart} bytes are not a whole line"))
                }
            }
            (self.take)(appended);
        } else if !whole.ends_with(b"\n") && is_cut_off(text) {
            say(format_args!("warning: {place}: the last line is cut off, and is left out"));
        } else {
            self.name_fault(place, format_args!("{cause}"));
        }
    }

    fn warn_of_a_copy(&mut self, path: &Path, first_line: &[u8]) {
        if let Some(other) = self.first_lines.insert(first_line.to_vec(), path.to_owned()) {
            let [path, other] = [path, &other].map(Path::display);
            say(format_args!(
                "warning: {path} begins as {other} does. If it is a copy, its lines count twice"
            ));
        }
    }

    fn give_up(&mut self, place: Place<'_>, error: &io::Error) {
        self.name_fault(place, format_args!("the file cannot be read from here on: {error}"));
    }

    fn name_fault(&mut self, place: Place<'_>, cause: std::fmt::Arguments<'_>) {
        self.faults += 1;
        say(format_args!("error: {place}: {cause}"));
    }
}

fn is_cut_off(text: &[u8]) -> bool {
    text.starts_with(b"{")
        && serde_json::from_slice::<serde::de::IgnoredAny>(text).is_err_and(|error| error.is_eof())
}
