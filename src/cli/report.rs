//! `dashsplice report`: what the replicas' journals add up to.

mod files;
mod line;
mod plays;
mod story;
mod totals;

use std::path::PathBuf;

use jiff::tz::TimeZone;

use self::story::Story;
use self::totals::Totals;
use crate::Error;

#[derive(clap::Args)]
pub struct Args {
    /// Every replica's journals, plain or gzipped, in any order. - is standard input
    #[arg(value_name = "JOURNAL", required = true)]
    journals: Vec<PathBuf>,
    /// Tell what this viewer was given, and why. Takes the session's id, or its [session.uuid]
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    session: Option<String>,
    /// The zone whose days and times are used, such as America/New_York [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = TimeZone::get)]
    time_zone: Option<TimeZone>,
}

pub fn run(args: &Args) -> Result<(), Error> {
    let zone = args.time_zone.clone().unwrap_or(TimeZone::UTC);
    let faults = if let Some(session) = &args.session {
        let mut story = Story::new(session, zone);
        let faults = files::read(&args.journals, |line| story.add(&line))?;
        if story.is_empty() {
            return Err(Error::new(format!(
                "these journals have no line of the session {session}. One that came to no break leaves none"
            )));
        }
        super::print(story)?;
        faults
    } else {
        let mut totals = Totals::new(zone);
        let faults = files::read(&args.journals, |line| totals.add(&line))?;
        match totals.write(std::io::stdout().lock()) {
            Err(error) if !is_broken_pipe(&error) => {
                return Err(Error::new(format!("standard output: {error}")));
            }
            _ => faults,
        }
    };
    match faults {
        0 => Ok(()),
        1 => Err(Error::new("the report leaves out the place named above")),
        _ => Err(Error::new(format!("the report leaves out the {faults} places named above"))),
    }
}

fn is_broken_pipe(error: &csv::Error) -> bool {
    matches!(error.kind(), csv::ErrorKind::Io(error) if error.kind() == std::io::ErrorKind::BrokenPipe)
}

/// Text from an ad server or a player, with nothing in it that a terminal would act on.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
