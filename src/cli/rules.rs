//! `dashsplice rules`.

use std::path::{Path, PathBuf};

use crate::Error;
use crate::channel::rules::{self, Rules};
use crate::format::conditions::Facts;
use crate::format::scte35::SpliceInfoSection;
use crate::format::time::Time;
use crate::splice::About;
use crate::splice::breaks::{Cue, CueKind, CueReader, CueRules, Signal, Source, When};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate the channel files in a folder, and warn of likely slips
    Check {
        /// The folder
        dir: PathBuf,
    },
    /// Say which rule and which blackouts a viewer, cue and path would meet
    Explain(Question),
    /// Write the JSON Schema of a channel file, for editors
    Schema,
}

#[derive(clap::Args)]
pub struct Question {
    /// The channel's file
    file: PathBuf,
    /// A fact about the viewer. It can be repeated. One that is left out is unknown
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    viewer: Vec<(String, String)>,
    /// The break's cue [default: a break with no cue]
    #[arg(long, value_name = "BASE64_OR_HEX")]
    cue: Option<String>,
    /// The MPD's path below the origin's URL
    #[arg(long, default_value = "index.mpd")]
    path: String,
    /// What the catalogue says of the title. It can be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    asset: Vec<(String, String)>,
}

fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("expected NAME=VALUE")
}

pub fn run(command: Command) -> Result<(), Error> {
    match command {
        Command::Schema => super::print(format_args!("{:#}", Rules::json_schema())),
        Command::Explain(question) => super::print(explain(&question)?.join("\n")),
        Command::Check { dir } => {
            let mut lines = Vec::new();
            for (channel, rules) in load(&dir)? {
                lines.extend(rules.warnings().iter().map(|warning| format!("{channel}: warning: {warning}")));
                lines.push(format!("{channel}: ok"));
            }
            super::print(lines.join("\n"))
        }
    }
}

/// Every channel, or every file's error.
pub fn load(folder: &Path) -> Result<Vec<(String, Rules)>, Error> {
    let files = rules::read_folder(folder).map_err(Error::new)?;
    let errors: Vec<String> =
        files.iter().filter_map(|file| Some(file.rules.as_ref().err()?.to_string())).collect();
    if !errors.is_empty() {
        return Err(Error::new(errors.join("\n")));
    }
    Ok(files.into_iter().filter_map(|file| Some((file.channel, file.rules.ok()?))).collect())
}

fn facts(pairs: &[(String, String)]) -> Facts {
    pairs.iter().map(|(name, value)| (name, Some(value))).collect()
}

fn explain(question: &Question) -> Result<Vec<String>, Error> {
    let rules = rules::read_file(&question.file).map_err(Error::new)?;
    for (name, _) in &question.viewer {
        rules.viewer.check_fact(name).map_err(|cause| Error::new(format!("--viewer: {cause}")))?;
    }
    let viewer = facts(&question.viewer);
    let about = About {
        path: question.path.trim_start_matches('/').into(),
        asset: facts(&question.asset),
        is_asset_known: true,
    };
    let mut starts = Vec::new();
    if let Some(text) = &question.cue {
        let section =
            SpliceInfoSection::decode_text(text).map_err(|error| Error::new(format!("--cue: {error}")))?;
        let reader = CueReader {
            types: &rules.breaks.segmentation_types,
            rules: &CueRules(rules.cue_rules()),
            live: true,
        };
        starts = reader.of_section(&section, Time::ZERO, None);
        starts.retain(|cue| cue.kind == CueKind::Out);
    }
    let mut lines = Vec::new();
    for order in rules.blackouts.iter().filter_map(|blackout| blackout.order(&about)) {
        let is_met = match &order.when {
            When::Cued(condition) => starts.iter().any(|cue| condition.holds(cue, cue.duration)),
            _ => true,
        };
        if is_met && order.terms.hold_for(&viewer) {
            let (name, instead) = (order.terms.name.as_deref(), order.terms.alternate.as_deref());
            lines.push(format!(
                "blackout: {:?}, with {}",
                name.unwrap_or_default(),
                instead.unwrap_or("slate or black")
            ));
        }
    }
    if lines.is_empty() {
        lines.push("blackout: none".into());
    }
    starts.retain(|cue| !cue.is_informative && cue.cancelled.is_none());
    let signal = |cue: Cue| Signal::lasting(Time::ZERO, cue.duration.unwrap_or_default(), Source::Cue(cue));
    let mut signals: Vec<Signal> = starts.into_iter().map(signal).collect();
    if question.cue.is_none() {
        signals.push(Signal::point(Time::ZERO, Source::Rules));
    } else if signals.is_empty() {
        lines.push("break: none, since the cue starts no kind of break in breaks.segmentation_types".into());
    }
    for signal in signals {
        if let Some(cue) = signal.cue() {
            let kind = cue.segmentation_type.map(|id| format!(" of type {id:#04x}")).unwrap_or_default();
            lines.push(format!("break: {}{kind}, event {}", cue.command(), cue.event_id.unwrap_or_default()));
        }
        let rule = rules.rules.iter().find(|rule| rule.holds(&viewer, &about, Some(&signal)));
        let action = rule.map(|rule| rule.action).unwrap_or_default();
        lines.push(rule.map_or("rule: none, so the channel's own settings hold".into(), |rule| {
            format!("rule: {:?}", rule.name)
        }));
        lines.push(format!("action: {}", action.name()));
        let ads = rule.and_then(|rule| rule.ads.as_ref()).unwrap_or(&rules.ads);
        if let Some(vast) = ads.vast.as_ref().filter(|_| action == rules::Action::Fill) {
            lines.push(format!("ad server: {}", crate::platform::fetch::redact(&vast.example)));
        }
    }
    Ok(lines)
}
