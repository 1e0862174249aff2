//! ContentProtection that is stated once with `@refId` and used with `@ref` (ISO/IEC 23009-1, 5.8.4.1).
//!
//! A cut repeats a Period, a break removes one, and an ad leaves its own MPD. None of that can keep
//! an `xs:ID` unique and present, so each reference is written out as the MPD is read.

use std::collections::HashMap;

use compact_str::CompactString;

use super::attributes::weight;
use super::{Budget, MAX_BYTES, MpdError};
use crate::format::xml::Element;

const NAME: &str = "ContentProtection";
/// A source may refer to another. A circle of them ends here.
const MAX_CHAIN: usize = 8;

type Sources = HashMap<CompactString, Element>;

/// No Period has a `@refId` afterwards. The MPD's own stay, for remote Periods.
pub(super) fn write_out_references(root: &mut Element) -> Result<(), MpdError> {
    let (mut sources, mut budget) = (Sources::new(), Budget(4 * MAX_BYTES));
    for child in root.elements().rev() {
        collect(child, &[], &mut sources, &mut budget)?;
    }
    if sources.is_empty() {
        return Ok(());
    }
    for child in root.elements_mut() {
        let is_period = child.name == "Period";
        if is_period {
            // An earlier stitcher may have repeated an id, and then the nearest one is meant.
            collect(child, &[], &mut sources, &mut budget)?;
            child.take(|e| e.name == NAME && e.get("refId").is_some());
        }
        write_out(child, is_period, &sources, &mut budget)?;
    }
    Ok(())
}

fn may_hold_protection(element: &Element) -> bool {
    !element.name.starts_with("Segment") && element.name != "EventStream"
}

/// `above` are the elements between the root and this one, whose prefixes a source takes along.
fn collect(
    element: &Element,
    above: &[&Element],
    sources: &mut Sources,
    budget: &mut Budget,
) -> Result<(), MpdError> {
    if element.name != NAME {
        let above = [above, &[element]].concat();
        let mut children = element.elements().filter(|child| may_hold_protection(child));
        return children.try_for_each(|child| collect(child, &above, sources, budget));
    }
    let Some(id) = element.get("refId") else { return Ok(()) };
    let mut source = element.clone();
    for (name, value) in above.iter().rev().flat_map(|level| &level.attributes) {
        if name.starts_with("xmlns:") && source.get(name).is_none() {
            source.set(name, value);
        }
    }
    source.remove("refId");
    budget.spend(weight(&source))?;
    sources.insert(id.trim().into(), source);
    Ok(())
}

fn write_out(
    element: &mut Element,
    is_in_period: bool,
    sources: &Sources,
    budget: &mut Budget,
) -> Result<(), MpdError> {
    if element.name != NAME {
        let mut children = element.elements_mut().filter(|child| may_hold_protection(child));
        return children.try_for_each(|child| write_out(child, is_in_period, sources, budget));
    }
    if is_in_period {
        element.remove("refId");
    }
    for _ in 0..MAX_CHAIN {
        let Some(source) = element.get("ref").and_then(|id| sources.get(id.trim())) else { break };
        budget.spend(weight(source))?;
        element.remove("ref");
        // What the element says itself comes before what it inherits.
        for (name, value) in &source.attributes {
            if element.get(name).is_none() {
                element.set(name, value);
            }
        }
        let own: foldhash::HashSet<_> = element.elements().map(|child| child.name.clone()).collect();
        for child in source.elements().filter(|child| !own.contains(&child.name)) {
            element.push(child.clone());
        }
    }
    Ok(())
}
