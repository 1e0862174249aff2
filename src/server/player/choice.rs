//! A session's choice of output, by the `splice.` parameters that it starts with.

use crate::channel::rules::{OutputChoice, Rules};
use crate::server::reply::Problem;
use crate::session::{Choices, Form};

/// Parameters that begin so are the proxy's own, and never go to the origin.
const PREFIX: &str = "splice.";

/// The channel's output, changed by each `name=value` that is a choice. The last one counts,
/// and one that `output.choices` does not allow is ignored.
pub(super) fn form<'a>(
    rules: &Rules,
    is_hls: bool,
    pairs: impl Iterator<Item = &'a str>,
) -> Result<Form, Problem> {
    let mut choices = Choices {
        uniform: rules.output.uniform,
        guided: rules.output.guided,
        svta: rules.tracking.svta,
        patch: rules.output.patch,
        hls: is_hls,
    };
    for choice in pairs.filter_map(|pair| pair.strip_prefix(PREFIX)) {
        let (name, value) = choice.split_once('=').unwrap_or((choice, ""));
        let (choice, chosen) = match name {
            "uniform" => (OutputChoice::Uniform, &mut choices.uniform),
            "guided" => (OutputChoice::Guided, &mut choices.guided),
            "svta" => (OutputChoice::Svta, &mut choices.svta),
            "patch" => (OutputChoice::Patch, &mut choices.patch),
            _ => continue,
        };
        if !rules.output.allows(choice) {
            continue;
        }
        *chosen = match value {
            "1" | "true" => true,
            "0" | "false" => false,
            _ => return Err(Problem::bad_request(format!("{PREFIX}{name} must be 1 or 0"))),
        };
    }
    Ok(choices.into())
}
