//! What is likely a slip in a channel file that is valid.

use super::document::Rules;
use super::rule::Rule;
use crate::format::conditions::{Conditions, Matcher};
use crate::format::vast;
use crate::splice::breaks::CueCondition;

/// The variables that have a fixed name, beside IAB's macros.
const VARIABLES: &str = "session.id session.uuid session.correlator session.client_ip session.user_agent \
    session.referer session.accept_language session.avail_duration_ms session.avail_duration_secs avail.id \
    avail.index avail.random avail.source_content_time_epoch_ms content.path scte.event_id \
    scte.unique_program_id scte.avail_num scte.avails_expected scte.segmentation_event_id \
    scte.segmentation_type_id scte.segment_num scte.segments_expected scte.sub_segment_num \
    scte.sub_segments_expected scte.delivery_not_restricted_flag scte.web_delivery_allowed_flag \
    scte.no_regional_blackout_flag scte.archive_allowed_flag scte.device_restrictions scte.segmentation_upid \
    scte.segmentation_upid.assetId scte.segmentation_upid.cueData.key scte.segmentation_upid.cueData.value";
/// Any name may follow these.
const OPEN_PREFIXES: [&str; 3] = ["player_params.", "asset.", "scte.segmentation_upid.private_data."];

impl Rules {
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (index, rule) in self.rules.iter().enumerate() {
            if let Some(cause) = self.why_never(rule, &self.rules[..index]) {
                warnings.push(format!("the rule {:?} can never match: {cause}", rule.name));
            }
        }
        for blackout in &self.blackouts {
            if is_empty([&blackout.viewer, &blackout.asset], &blackout.path, &blackout.cue) {
                warnings.push(format!("the blackout {:?} has an empty list or range", blackout.name));
            }
        }
        for template in self.templates() {
            for name in template.split('[').skip(1).filter_map(|piece| Some(piece.split_once(']')?.0)) {
                let cause = match self.meant_by(name) {
                    Some(nearest) => format!("did you mean [{nearest}]?"),
                    None if name.starts_with("viewer.") && self.viewer.facts.is_empty() => {
                        "there is no [viewer.facts]".into()
                    }
                    None => continue,
                };
                let warning = format!("[{name}] is no variable, so it gets no value; {cause}");
                if !warnings.contains(&warning) {
                    warnings.push(warning);
                }
            }
        }
        warnings
    }

    fn why_never(&self, rule: &Rule, earlier: &[Rule]) -> Option<String> {
        if is_empty([&rule.viewer, &rule.asset], &rule.path, &rule.cue) {
            return Some("it has an empty list or range".into());
        }
        if !rule.asset.is_empty()
            && self.breaks.catalogue.is_none()
            && !rule.asset.0.values().all(|m| m.matches([].into_iter()))
        {
            return Some("it asks about the asset, and there is no breaks.catalogue".into());
        }
        let starts_break = |types: &Matcher| {
            let spellings =
                self.breaks.segmentation_types.iter().map(|id| [id.to_string(), format!("{id:#04x}")]);
            types.matches([].into_iter()) || spellings.flatten().any(|spelling| types.matches_one(&spelling))
        };
        if rule
            .cue
            .as_ref()
            .and_then(|cue| cue.segmentation_type.as_ref())
            .is_some_and(|types| !starts_break(types))
        {
            return Some("its cue's type is not in breaks.segmentation_types".into());
        }
        let is_command = |commands: &Matcher| {
            ["splice_insert", "time_signal"].iter().any(|name| commands.matches_one(name))
        };
        if rule
            .cue
            .as_ref()
            .and_then(|cue| cue.command.as_ref())
            .is_some_and(|commands| !is_command(commands))
        {
            return Some("a cue's command is splice_insert or time_signal".into());
        }
        let wider = earlier.iter().find(|wide| covers(wide, rule))?;
        Some(format!("{:?} comes before it, and matches all that it would", wider.name))
    }

    /// The variable nearest to `name`, if that is none but looks like one.
    fn meant_by(&self, name: &str) -> Option<String> {
        let facts = self.viewer.facts.keys().map(|fact| format!("viewer.{fact}"));
        let fixed = VARIABLES.split(' ').chain(vast::macro_names()).map(str::to_owned);
        let mut known: Vec<String> = fixed.chain(facts).collect();
        let is_word =
            !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b));
        if !is_word
            || known.iter().any(|known| known == name)
            || OPEN_PREFIXES.iter().any(|open| name.starts_with(open))
        {
            return None;
        }
        let (prefix, own) = name.split_once('.').unwrap_or_default();
        known.extend(OPEN_PREFIXES.iter().filter(|_| !own.is_empty()).map(|open| format!("{open}{own}")));
        let distance =
            |known: &String| strsim::damerau_levenshtein(&known.to_lowercase(), &name.to_lowercase());
        let is_of_family = |known: &&String| known.split_once('.').is_some_and(|(other, _)| other == prefix);
        let nearest = known.iter().min_by_key(|known| distance(known))?;
        // Brackets have other uses in a URL, such as `list[0]`, and ad servers have macros of their own.
        if distance(nearest) <= name.len() / 4 {
            return Some(nearest.clone());
        }
        known.iter().filter(is_of_family).min_by_key(|known| distance(known)).cloned()
    }
}

/// Whether one of the conditions holds for no value.
fn is_empty(facts: [&Conditions; 2], path: &Option<Matcher>, cue: &Option<CueCondition>) -> bool {
    facts.into_iter().flat_map(|conditions| conditions.0.values()).chain(path).any(Matcher::matches_nothing)
        || cue.as_ref().is_some_and(CueCondition::holds_for_nothing)
}

fn covers(wide: &Rule, narrow: &Rule) -> bool {
    let has_path = |wide: &Matcher| narrow.path.as_ref().is_some_and(|narrow| wide.covers(narrow));
    wide.viewer.cover(&narrow.viewer)
        && wide.asset.cover(&narrow.asset)
        && wide.path.as_ref().is_none_or(has_path)
        && wide.cue.as_ref().is_none_or(|wide| narrow.cue.as_ref().is_some_and(|narrow| wide.covers(narrow)))
}
