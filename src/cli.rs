//! The command line.

mod check;
mod demo;
mod input;
mod inspect;
mod report;
mod rules;
mod serve;
mod stitch;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

use crate::Error;
use crate::format::scte35::SpliceInfoSection;

/// Server-side ad insertion for MPEG-DASH.
#[derive(Parser)]
#[command(name = "dashsplice", version)]
enum Command {
    /// Run the proxy with a built-in origin, ad server and player page
    Demo(demo::Args),
    /// Run the proxy
    Serve(serve::Args),
    /// Splice ads into an MPD, and write the result to standard output
    Stitch(stitch::Args),
    /// Show what is in an MPD, VAST or VMAP document
    Inspect(inspect::Args),
    /// Decode a SCTE-35 cue
    Cue {
        /// The splice_info_section
        #[arg(value_name = "BASE64_OR_HEX")]
        cue: String,
        /// Write JSON
        #[arg(long)]
        json: bool,
    },
    /// Check an MPD or an HLS playlist against the standards: exit 0 if clean, 1 on errors, 2 if it could not run
    Check(check::Args),
    /// Count journals' ads by day and channel, as CSV, or tell what one viewer was given
    Report(report::Args),
    /// Work with channel files
    #[command(subcommand)]
    Rules(rules::Command),
}

/// Runs the `dashsplice` command with the process's arguments.
pub fn run() -> ExitCode {
    let command = Command::parse();
    let failure = if matches!(command, Command::Check(_)) { ExitCode::from(2) } else { ExitCode::FAILURE };
    let log = FlushLogOnDrop;
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(Error::new);
    let result = runtime.and_then(|runtime| {
        let result = runtime.block_on(command.run());
        runtime.shutdown_timeout(std::time::Duration::from_secs(1));
        result
    });
    drop(log);
    result.unwrap_or_else(|error| {
        for line in error.to_string().lines() {
            // With standard error closed, the exit status is all that can be said.
            let _ = writeln!(std::io::stderr(), "error: {line}");
        }
        failure
    })
}

/// Gets the log's last lines out, after a panic too.
struct FlushLogOnDrop;

impl Drop for FlushLogOnDrop {
    fn drop(&mut self) {
        crate::platform::log::flush();
    }
}

impl Command {
    async fn run(self) -> Result<ExitCode, Error> {
        match self {
            Self::Check(args) => return check::run(args).await,
            Self::Demo(args) => demo::run(args).await,
            Self::Serve(args) => serve::run(args).await,
            Self::Stitch(args) => stitch::run(args).await,
            Self::Inspect(args) => inspect::run(args).await,
            Self::Cue { cue, json } => {
                let section = SpliceInfoSection::decode_text(&cue).map_err(Error::new)?;
                if json { print(format_args!("{:#}", section.to_json())) } else { print(section) }
            }
            Self::Report(args) => report::run(&args),
            Self::Rules(command) => rules::run(command),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

/// Writes lines to standard output. A reader that has gone, such as `head`, is no error.
fn print(text: impl std::fmt::Display) -> Result<(), Error> {
    match writeln!(std::io::stdout().lock(), "{}", text.to_string().trim_end()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Error::new(format!("standard output: {error}")))
        }
        _ => Ok(()),
    }
}
