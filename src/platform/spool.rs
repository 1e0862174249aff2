//! Lines on their way to a file or a pipe. A thread writes them, so a stalled output costs lines and never a request.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Linux's `PIPE_BUF`. A pipe takes a write of this size whole, so the log and the journal can share one.
const ATOMIC_WRITE_BYTES: usize = 4096;

#[derive(Debug)]
pub struct Spool {
    shared: Arc<Shared>,
    max_bytes: usize,
}

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    /// Wakes the thread.
    has_work: Condvar,
    /// Wakes those who flush.
    is_drained: Condvar,
    lost_lines: AtomicU64,
}

#[derive(Debug, Default)]
struct State {
    waiting: Vec<u8>,
    is_writing: bool,
    is_closed: bool,
}

pub struct Settings {
    /// Names the thread and its warning.
    pub name: &'static str,
    /// The most that may wait.
    pub max_bytes: usize,
    /// How long lines gather after a write.
    pub pause: Duration,
}

impl Spool {
    /// `open` gives the output for each batch of lines.
    pub fn start<W: Write>(
        settings: Settings,
        open: impl FnMut() -> io::Result<W> + Send + 'static,
    ) -> io::Result<Self> {
        let spool = Self { shared: Arc::default(), max_bytes: settings.max_bytes };
        let shared = spool.shared.clone();
        std::thread::Builder::new().name(settings.name.into()).spawn(move || shared.run(&settings, open))?;
        Ok(spool)
    }

    /// Queues a line that has no line break in it, or counts it as lost.
    pub fn push(&self, line: &[u8]) {
        let mut state = self.shared.state.lock();
        if state.waiting.len() + line.len() >= self.max_bytes {
            return self.count_lost_line();
        }
        state.waiting.extend_from_slice(line);
        state.waiting.push(b'\n');
        self.shared.has_work.notify_one();
    }

    pub fn count_lost_line(&self) {
        self.shared.lost_lines.fetch_add(1, Relaxed);
    }

    pub fn lost_lines(&self) -> u64 {
        self.shared.lost_lines.load(Relaxed)
    }

    /// Waits until all that was queued has been written, or for `patience`.
    pub fn flush(&self, patience: Duration) {
        let is_busy = |state: &mut State| state.is_writing || !state.waiting.is_empty();
        self.shared.is_drained.wait_while_for(&mut self.shared.state.lock(), is_busy, patience);
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.has_work.notify_one();
    }
}

impl Shared {
    fn run<W: Write>(&self, settings: &Settings, mut open: impl FnMut() -> io::Result<W>) {
        let mut was_failing = false;
        while let Some(batch) = self.next_batch() {
            let mut unwritten = batch.as_slice();
            let outcome = open().and_then(|mut output| write_lines(&mut output, &mut unwritten));
            if let Err(error) = &outcome {
                let lost = unwritten.iter().filter(|&&byte| byte == b'\n').count();
                self.lost_lines.fetch_add(lost as u64, Relaxed);
                if !was_failing {
                    tracing::warn!(%error, "the {} cannot be written", settings.name);
                }
            }
            was_failing = outcome.is_err();
            self.state.lock().is_writing = false;
            self.is_drained.notify_all();
            std::thread::sleep(settings.pause);
        }
    }

    /// Waits for lines. `None` once the spool is gone and all of its lines are written.
    fn next_batch(&self) -> Option<Vec<u8>> {
        let mut state = self.state.lock();
        self.has_work.wait_while(&mut state, |state| state.waiting.is_empty() && !state.is_closed);
        state.is_writing = !state.waiting.is_empty();
        state.is_writing.then(|| std::mem::take(&mut state.waiting))
    }
}

/// Ends each write at the end of a line, and leaves in `lines` those that were not written.
fn write_lines(output: &mut impl Write, lines: &mut &[u8]) -> io::Result<()> {
    while !lines.is_empty() {
        let mut length = 0;
        for line in lines.split_inclusive(|&byte| byte == b'\n') {
            if length > 0 && length + line.len() > ATOMIC_WRITE_BYTES {
                break;
            }
            length += line.len();
        }
        let (chunk, rest) = lines.split_at(length);
        output.write_all(chunk)?;
        *lines = rest;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, PipeReader};

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(60);

    fn to_pipe() -> (Spool, PipeReader) {
        let (reader, writer) = io::pipe().unwrap();
        let settings = Settings { name: "test", max_bytes: 64 << 10, pause: Duration::ZERO };
        (Spool::start(settings, move || writer.try_clone()).unwrap(), reader)
    }

    #[test]
    fn a_reader_that_stalls_costs_whole_lines_and_each_is_counted() {
        let (spool, reader) = to_pipe();
        for number in 0..4000 {
            spool.push(format!("{number:01000}").as_bytes());
        }
        spool.flush(Duration::from_millis(10));
        let lost = spool.lost_lines() as usize;
        drop(spool);
        let lines: Vec<String> = BufReader::new(reader).lines().map(Result::unwrap).collect();
        assert!(lost > 0 && lines.is_sorted() && lines.iter().all(|line| line.len() == 1000));
        assert_eq!(lines.len() + lost, 4000);
    }

    #[test]
    fn lines_that_the_output_refuses_are_counted() {
        let settings = Settings { name: "test", max_bytes: 100, pause: Duration::ZERO };
        let spool = Spool::start(settings, || Ok(io::Cursor::new([0; 0]))).unwrap();
        for count in 1..=3 {
            spool.push(b"line");
            spool.flush(PATIENCE);
            assert_eq!(spool.lost_lines(), count);
        }
    }
}
