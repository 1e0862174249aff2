//! The journal: a JSON line for each ad call, decision and beacon, to reconcile with an ad server's reports.
//!
//! Lines gather in memory and a thread writes them, so a slow disk costs lines and never a request.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::Serialize;

use super::clock;

const WRITE_EVERY: Duration = Duration::from_millis(200);
const MAX_UNWRITTEN_BYTES: usize = 16 << 20;

/// The default keeps nothing. Clones write to the same file.
#[derive(Clone, Debug, Default)]
pub struct Journal(Option<Arc<Writer>>);

#[derive(Debug)]
struct Writer {
    path: PathBuf,
    unwritten: Mutex<Vec<u8>>,
    /// Whether the last write failed. It is locked while writing, so that lines keep their order.
    is_failing: Mutex<bool>,
    lost_lines: AtomicU64,
}

#[derive(Serialize)]
struct Line<'a, T> {
    time: Timestamp,
    kind: &'a str,
    channel: &'a str,
    #[serde(flatten)]
    details: T,
}

impl Journal {
    /// Appends to the file at `path`, or to standard output if that is `-`.
    pub fn open(path: &Path) -> io::Result<Self> {
        append(path, &[])?;
        let writer = Arc::new(Writer {
            path: path.to_owned(),
            unwritten: Mutex::default(),
            is_failing: Mutex::default(),
            lost_lines: AtomicU64::default(),
        });
        let watched = Arc::downgrade(&writer);
        std::thread::Builder::new().name("journal".into()).spawn(move || {
            loop {
                std::thread::sleep(WRITE_EVERY);
                let Some(writer) = watched.upgrade() else { return };
                writer.flush();
            }
        })?;
        Ok(Self(Some(writer)))
    }

    /// `details` is called only if there is a journal. It must give no token, address or URL.
    pub fn write<T: Serialize>(&self, kind: &str, channel: &str, details: impl FnOnce() -> T) {
        let Some(writer) = &self.0 else { return };
        let line = serde_json::to_vec(&Line { time: clock::now(), kind, channel, details: details() });
        let mut unwritten = writer.unwritten.lock();
        match line {
            Ok(line) if unwritten.len() < MAX_UNWRITTEN_BYTES => {
                unwritten.extend(line);
                unwritten.push(b'\n');
            }
            _ => drop(writer.lost_lines.fetch_add(1, Relaxed)),
        }
    }

    /// Writes what has gathered, and waits for that.
    pub fn flush(&self) {
        if let Some(writer) = &self.0 {
            writer.flush();
        }
    }

    pub fn lost_lines(&self) -> u64 {
        self.0.as_ref().map_or(0, |writer| writer.lost_lines.load(Relaxed))
    }
}

impl Writer {
    fn flush(&self) {
        let mut is_failing = self.is_failing.lock();
        let lines = std::mem::take(&mut *self.unwritten.lock());
        if lines.is_empty() {
            return;
        }
        let outcome = append(&self.path, &lines);
        if let Err(error) = &outcome {
            self.lost_lines.fetch_add(lines.iter().filter(|&&byte| byte == b'\n').count() as u64, Relaxed);
            if !*is_failing {
                tracing::warn!(path = %self.path.display(), %error, "the journal cannot be written");
            }
        }
        *is_failing = outcome.is_err();
    }
}

/// The file is opened for each write, so that renaming it is all that rotation takes.
fn append(path: &Path, lines: &[u8]) -> io::Result<()> {
    if path == Path::new("-") {
        return io::stdout().lock().write_all(lines);
    }
    OpenOptions::new().create(true).append(true).open(path)?.write_all(lines)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_renamed_file_is_started_anew_and_lines_that_cannot_be_written_are_counted() {
        let folder = tempfile::TempDir::new().unwrap();
        let (path, rotated) = (folder.path().join("journal"), folder.path().join("journal.1"));
        let journal = Journal::open(&path).unwrap();
        let write = |number: u8| {
            journal.write("test", "tv", || json!({ "number": number }));
            journal.flush();
        };
        write(1);
        std::fs::rename(&path, &rotated).unwrap();
        write(2);
        for (file, number) in [(&rotated, 1), (&path, 2)] {
            let line: serde_json::Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
            assert_eq!((&line["kind"], &line["number"]), (&json!("test"), &json!(number)));
        }
        folder.close().unwrap();
        write(3);
        assert_eq!(journal.lost_lines(), 1);
        assert!(Journal::open(&path).is_err());
    }
}
