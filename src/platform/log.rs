//! The log, on standard error. No caller waits for it, each event is one line, and repeats are limited.

use std::borrow::Cow;
use std::fmt::Write as _;
use std::io::{self, IsTerminal};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::rate_limit::{Bucket, Rate};
use super::spool::{self, Spool};

const SPOOL: spool::Settings =
    spool::Settings { name: "log", max_bytes: 4 << 20, pause: Duration::from_millis(2) };
/// For each statement that logs. An outage fails every viewer's every request, which the metrics count.
const REPEATS: Rate = Rate { per_second: 20, burst: 100 };
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static OUTPUT: OnceLock<Spool> = OnceLock::new();
static LIMITED_LINES: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Json,
    Text,
}

/// Logs at `level`, unless RUST_LOG says otherwise.
pub fn start(format: Format, level: &str) -> io::Result<()> {
    let spool = Spool::start(SPOOL, || Ok(io::stderr()))?;
    let spool = OUTPUT.get_or_init(|| spool);
    let is_coloured = format == Format::Text && io::stderr().is_terminal();
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| EnvFilter::new(format!("warn,dashsplice={level}")));
    let log = tracing_subscriber::fmt()
        .with_ansi(is_coloured)
        .with_target(false)
        // These would go straight to standard error.
        .log_internal_errors(false)
        .with_writer(move || EventWriter { spool, is_coloured })
        .with_env_filter(filter);
    match format {
        Format::Json => log.json().flatten_event(true).finish().with(RepeatLimit::default()).init(),
        Format::Text => log.finish().with(RepeatLimit::default()).init(),
    }
    // The default hook writes to standard error itself, and would wait for a stalled reader.
    std::panic::set_hook(Box::new(|panic| {
        let backtrace = std::backtrace::Backtrace::capture();
        tracing::error!(%backtrace, "{panic}");
    }));
    Ok(())
}

/// Waits for the lines so far to be written, but not for long.
pub fn flush() {
    if let Some(spool) = OUTPUT.get() {
        spool.flush(FLUSH_PATIENCE);
    }
}

/// Lines that standard error did not take.
pub fn unwritten_lines() -> u64 {
    OUTPUT.get().map_or(0, Spool::lost_lines)
}

/// Lines that were left out as repeats.
pub fn limited_lines() -> u64 {
    LIMITED_LINES.load(Relaxed)
}

/// Leaves out the events of a statement that logs too often. Whoever turns on `DEBUG` gets all of those.
#[derive(Default)]
struct RepeatLimit(Mutex<foldhash::HashMap<Identifier, Bucket>>);

impl<S: Subscriber> Layer<S> for RepeatLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        if *event.metadata().level() >= Level::DEBUG {
            return true;
        }
        let mut buckets = self.0.lock();
        let bucket = buckets.entry(event.metadata().callsite()).or_insert_with(|| Bucket::new(REPEATS));
        if !bucket.has_room() {
            LIMITED_LINES.fetch_add(1, Relaxed);
            return false;
        }
        bucket.spend();
        true
    }
}

/// The formatter gives it one whole event in each write.
struct EventWriter {
    spool: &'static Spool,
    is_coloured: bool,
}

impl io::Write for EventWriter {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(event.strip_suffix(b"\n").unwrap_or(event));
        self.spool.push(one_line(&text, self.is_coloured).as_bytes());
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Escapes all that could end a line or steer a terminal, in a form that JSON's strings also allow.
fn one_line(text: &str, keeps_colours: bool) -> Cow<'_, str> {
    let is_special = |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}');
    if !text.contains(is_special) {
        return text.into();
    }
    let mut line = String::with_capacity(text.len());
    for (at, c) in text.char_indices() {
        if !is_special(c) || (keeps_colours && starts_with_colour(&text[at..])) {
            line.push(c);
        } else {
            let _ = write!(line, "\\u{:04x}", u32::from(c));
        }
    }
    line.into()
}

/// ECMA-48's SGR sequence.
fn starts_with_colour(text: &str) -> bool {
    let Some(parameters) = text.strip_prefix("\x1b[") else { return false };
    parameters.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').starts_with('m')
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn nothing_in_a_line_can_end_it_or_steer_a_terminal() {
        assert_eq!(one_line("a\r\nb\u{85}é\u{2028}", false), r"a\u000d\u000ab\u0085é\u2028");
        assert_eq!(one_line("\x1b[32mINFO \x1b[2J", true), "\x1b[32mINFO \\u001b[2J");
        assert_eq!(one_line("\x1b[32m", false), r"\u001b[32m");
    }

    #[tokio::test(start_paused = true)]
    async fn a_statement_that_repeats_is_limited_and_hides_no_other() {
        struct Seen(Arc<Mutex<Vec<Level>>>);
        impl<S: Subscriber> Layer<S> for Seen {
            fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
                self.0.lock().push(*event.metadata().level());
            }
        }
        let seen = Arc::<Mutex<Vec<Level>>>::default();
        let log = tracing::Dispatch::new(
            tracing_subscriber::registry().with(Seen(seen.clone())).with(RepeatLimit::default()),
        );
        // With only one dispatcher, a statement's interest is that of whichever thread reaches it first.
        let _other = tracing::Dispatch::new(tracing_subscriber::registry());
        let _guard = tracing::dispatcher::set_default(&log);
        for _ in 0..2 {
            for _ in 0..500 {
                tracing::info!("again");
                tracing::debug!("again");
            }
            tracing::warn!("once");
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        let count = |level| seen.lock().iter().filter(|&&seen| seen == level).count();
        assert_eq!([Level::INFO, Level::DEBUG, Level::WARN].map(count), [100 + 20, 1000, 2]);
        assert_eq!(limited_lines(), 880);
    }
}
