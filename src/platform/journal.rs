//! The journal: a JSON line for each ad call, decision and beacon, to reconcile with an ad server's reports.

use std::fs::{File, OpenOptions};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::Serialize;

use super::clock;
use super::spool::{self, Spool};

const SPOOL: spool::Settings =
    spool::Settings { name: "journal", max_bytes: 16 << 20, pause: Duration::from_millis(200) };
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

/// The default keeps nothing. Clones write to the same file.
#[derive(Clone, Debug, Default)]
pub struct Journal(Option<Arc<Spool>>);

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
        if path == Path::new("-") {
            return Ok(Self(Some(Spool::start(SPOOL, || Ok(io::stdout()))?.into())));
        }
        // Opening a named pipe waits for its reader, so that is left to the spool's thread.
        let is_pipe_or_device = path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir());
        if !is_pipe_or_device {
            append_to(path)?;
        }
        let path = path.to_owned();
        Ok(Self(Some(Spool::start(SPOOL, move || append_to(&path))?.into())))
    }

    /// `details` is called only if there is a journal. It must give no token, address or URL.
    pub fn write<T: Serialize>(&self, kind: &str, channel: &str, details: impl FnOnce() -> T) {
        let Some(spool) = &self.0 else { return };
        match serde_json::to_vec(&Line { time: clock::now(), kind, channel, details: details() }) {
            Ok(line) => spool.push(&line),
            Err(_) => spool.count_lost_line(),
        }
    }

    /// Waits for the lines so far to be written, but not for long.
    pub fn flush(&self) {
        if let Some(spool) = &self.0 {
            spool.flush(FLUSH_PATIENCE);
        }
    }

    pub fn lost_lines(&self) -> u64 {
        self.0.as_deref().map_or(0, Spool::lost_lines)
    }
}

/// The file is opened for each batch, so that renaming it is all that rotation takes.
fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).open(path)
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
            journal.0.as_ref().unwrap().flush(Duration::from_secs(60));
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
