//! Checking each `[[rule]]` and `[[blackout]]` against the rest of its file, and laying a rule's keys
//! over the channel's.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::{Spanned, Table, Value};

use super::output::Output;
use super::rule::{BlackoutRule, Rule, check_alternate};
use super::viewer::Viewer;
use crate::format::conditions::Conditions;

const MAX_NAME_CHARS: usize = 100;

/// The file as it is written, since only that says which keys a rule sets.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Written {
    ads: Table,
    preroll: Table,
    output: Table,
    tracking: Table,
    rule: Vec<Spanned<Table>>,
    blackout: Vec<Spanned<Table>>,
}

/// An error has its line.
pub(super) fn settle(
    rules: &mut [Rule],
    blackouts: &mut [BlackoutRule],
    (viewer, output): (&Viewer, &Output),
    text: &str,
) -> Result<(), (usize, String)> {
    if rules.is_empty() && blackouts.is_empty() {
        return Ok(());
    }
    let written: Written = toml::from_str(text).map_err(|error| (1, error.message().to_owned()))?;
    let line_of = |table: &Spanned<Table>| {
        1 + text.bytes().take(table.span().start).filter(|&byte| byte == b'\n').count()
    };
    let mut names = Vec::new();
    let mut settle_name = |name: &mut std::sync::Arc<str>, kind: &str, number: usize| {
        if name.is_empty() {
            *name = format!("{kind} {number}").into();
        }
        if name.chars().count() > MAX_NAME_CHARS
            || name.contains(|c: char| c.is_control() || matches!(c, '"' | '\\'))
        {
            return Err(format!("name: expected up to {MAX_NAME_CHARS} characters, with no \" or \\"));
        } else if names.contains(&(kind.to_owned(), name.clone())) {
            return Err(format!("name: another {kind} has this name"));
        }
        names.push((kind.to_owned(), name.clone()));
        Ok(())
    };
    for (number, (rule, table)) in (1..).zip(rules.iter_mut().zip(&written.rule)) {
        let settled = settle_name(&mut rule.name, "rule", number)
            .and_then(|()| check_facts(&rule.viewer, viewer))
            .and_then(|()| lay_over(rule, table.get_ref(), &written, output));
        settled.map_err(|cause| (line_of(table), format!("rule {:?}: {cause}", rule.name)))?;
    }
    for (number, (blackout, table)) in (1..).zip(blackouts.iter_mut().zip(&written.blackout)) {
        let alternate = blackout.alternate.as_deref().map(check_alternate).transpose();
        let settled = settle_name(&mut blackout.name, "blackout", number)
            .and_then(|()| check_facts(&blackout.viewer, viewer))
            .and_then(|()| alternate.map_err(|cause| format!("alternate: {cause}")));
        settled.map_err(|cause| (line_of(table), format!("blackout {:?}: {cause}", blackout.name)))?;
    }
    Ok(())
}

fn check_facts(conditions: &Conditions, viewer: &Viewer) -> Result<(), String> {
    conditions
        .0
        .keys()
        .try_for_each(|name| viewer.check_fact(name))
        .map_err(|cause| format!("viewer: {cause}"))
}

fn lay_over(rule: &mut Rule, own: &Table, written: &Written, channel_output: &Output) -> Result<(), String> {
    if rule.cue.is_some() && (rule.output.is_some() || rule.tracking.is_some()) {
        return Err(
            "output and tracking hold for a whole viewing, so a rule with a cue cannot set them".into()
        );
    }
    let mut ads = written.ads.clone();
    if own.get("ads").is_some_and(|own| own.get("vast").is_some()) {
        // The channel's choice would otherwise overrule the rule's own ad server.
        ads.remove("choice");
    }
    rule.ads = merged("ads", &ads, own)?;
    rule.preroll = merged("preroll", &written.preroll, own)?;
    rule.output = merged("output", &written.output, own)?;
    rule.tracking = merged("tracking", &written.tracking, own)?;
    let of_stream = |output: &Output| (output.ept_delta, output.early_audio);
    if rule.output.as_ref().is_some_and(|output| of_stream(output) != of_stream(channel_output)) {
        return Err("output: ept_delta and early_audio are the same for all of a channel's viewers".into());
    }
    Ok(())
}

/// `None` if the rule has no table of that name.
fn merged<T: DeserializeOwned>(name: &str, channel: &Table, rule: &Table) -> Result<Option<T>, String> {
    let Some(Value::Table(own)) = rule.get(name) else { return Ok(None) };
    let mut all = channel.clone();
    all.extend(own.clone());
    all.try_into().map(Some).map_err(|error: toml::de::Error| format!("{name}: {}", error.message()))
}
