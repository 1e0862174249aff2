//! An MPD Patch (ISO/IEC 23009-1, 5.15), applied to an MPD's tree. Its operations are RFC 5261's.

use crate::format::time::parse_date_time;
use crate::format::xml::{Element, Node};

/// Why a Patch cannot be applied.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PatchError {
    #[error("the root element is <{0}>, not <Patch>")]
    NotPatch(String),
    #[error("it is for another MPD, or for another version of it")]
    Mismatch,
    #[error("the selector {0:?} is not an absolute path with at most one predicate a step")]
    Selector(String),
    #[error("the selector {0:?} does not find exactly one node")]
    Unlocated(String),
    #[error("<{operation}> cannot be applied to {selector:?}")]
    Operation { operation: String, selector: String },
    #[error("it does not raise the MPD's @publishTime to its own")]
    PublishTime,
}

/// `mpd` with the Patch applied.
pub fn apply_patch(mpd: &Element, patch: &Element) -> Result<Element, PatchError> {
    if patch.local_name() != "Patch" {
        return Err(PatchError::NotPatch(patch.local_name().to_owned()));
    }
    let time = |element: &Element, name: &str| parse_date_time(element.get(name)?).ok();
    let original = time(patch, "originalPublishTime");
    let is_same_mpd = mpd.get("id").is_some() && mpd.get("id") == patch.get("mpdId");
    if !is_same_mpd || original.is_none() || original != time(mpd, "publishTime") {
        return Err(PatchError::Mismatch);
    }
    // With a parent, the root is found as any other element is.
    let mut document = Element::default();
    document.push(mpd.clone());
    for operation in patch.elements() {
        apply(&mut document, operation)?;
    }
    let patched = document.take(|_| true).pop().unwrap_or_default();
    let published = time(patch, "publishTime");
    if published <= original || published != time(&patched, "publishTime") {
        return Err(PatchError::PublishTime);
    }
    Ok(patched)
}

fn apply(document: &mut Element, operation: &Element) -> Result<(), PatchError> {
    let selector = operation.get("sel").unwrap_or_default();
    let mut steps = steps(selector).ok_or_else(|| PatchError::Selector(selector.to_owned()))?;
    let part = steps.pop_if(|step| step.name.starts_with('@') || step.name == "text()").map(|step| step.name);
    let unlocated = || PatchError::Unlocated(selector.to_owned());
    let (last, above) = steps.split_last().ok_or_else(unlocated)?;
    let mut parent = document;
    for step in above {
        let index = step.find(parent).ok_or_else(unlocated)?;
        parent = element_at(parent, index).ok_or_else(unlocated)?;
    }
    let index = last.find(parent).ok_or_else(unlocated)?;
    let target = element_at(parent, index).ok_or_else(unlocated)?;
    let content = || operation.children.iter().cloned();
    let attribute = part.and_then(|part| part.strip_prefix('@'));
    if attribute.is_some_and(|name| target.get(name).is_none()) {
        return Err(unlocated());
    }
    let new_attribute = operation.get("type").and_then(|kind| kind.strip_prefix('@'));
    let is_element = part.is_none();
    let is_below_root = is_element && !above.is_empty();
    match (operation.local_name(), attribute, new_attribute, operation.get("pos")) {
        ("replace", Some(name), ..) => target.set(name, operation.text()),
        ("remove", Some(name), ..) => drop(target.remove(name)),
        ("replace", None, ..) if !is_element => {
            target.children.retain(|node| matches!(node, Node::Element(_)));
            target.children.push(Node::Text(operation.text()));
        }
        ("remove", None, ..) if !is_element => {
            target.children.retain(|node| matches!(node, Node::Element(_)))
        }
        ("replace", ..) if operation.elements().count() == 1 => {
            parent.children.splice(index..=index, content());
        }
        ("remove", ..) if is_below_root => drop(parent.children.remove(index)),
        ("add", _, Some(name), _) if is_element => target.set(name, operation.text()),
        ("add", _, _, None) if is_element => target.children.extend(content()),
        ("add", _, _, Some("prepend")) if is_element => drop(target.children.splice(..0, content())),
        ("add", _, _, Some("before")) if is_below_root => {
            drop(parent.children.splice(index..index, content()))
        }
        ("add", _, _, Some("after")) if is_below_root => {
            parent.children.splice(index + 1..index + 1, content());
        }
        (name, ..) => {
            return Err(PatchError::Operation { operation: name.to_owned(), selector: selector.to_owned() });
        }
    }
    Ok(())
}

fn element_at(parent: &mut Element, index: usize) -> Option<&mut Element> {
    match parent.children.get_mut(index)? {
        Node::Element(element) => Some(element),
        _ => None,
    }
}

struct Step<'a> {
    name: &'a str,
    predicate: Predicate<'a>,
}

enum Predicate<'a> {
    Any,
    /// From 1.
    Position(usize),
    Attribute(&'a str, &'a str),
}

fn steps(selector: &str) -> Option<Vec<Step<'_>>> {
    let mut quote = None;
    let is_separator = |c: char| {
        if quote == Some(c) {
            quote = None;
        } else if quote.is_none() && matches!(c, '\'' | '"') {
            quote = Some(c);
        }
        c == '/' && quote.is_none()
    };
    selector.strip_prefix('/')?.split(is_separator).map(Step::parse).collect()
}

impl<'a> Step<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let Some((name, rest)) = text.split_once('[') else {
            return Some(Self { name: text, predicate: Predicate::Any });
        };
        let inside = rest.strip_suffix(']')?;
        let predicate = match inside.strip_prefix('@') {
            Some(test) => {
                let (attribute, value) = test.split_once('=')?;
                Predicate::Attribute(attribute.trim(), value.trim().trim_matches(['\'', '"']))
            }
            None => Predicate::Position(inside.trim().parse().ok()?),
        };
        Some(Self { name, predicate })
    }

    /// The index among the parent's nodes of the only element that the step finds.
    fn find(&self, parent: &Element) -> Option<usize> {
        let name = crate::format::xml::local(self.name);
        let named = parent.children.iter().enumerate().filter_map(|(index, node)| match node {
            Node::Element(element) if element.local_name() == name => Some((index, element)),
            _ => None,
        });
        let mut found = (1..).zip(named).filter(|&(position, (_, element))| match self.predicate {
            Predicate::Any => true,
            Predicate::Position(wanted) => position == wanted,
            Predicate::Attribute(name, value) => element.get(name) == Some(value),
        });
        let (_, (index, _)) = found.next()?;
        found.next().is_none().then_some(index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::xml::parse;

    const BEFORE: &str = "2026-01-01T00:00:00Z";
    const AFTER: &str = "2026-01-01T00:00:02Z";
    const BODY: &str = r#"<A id="x/y"><S d="1"/><S d="2"/></A><B>old</B>"#;

    /// The root's children after the operations.
    fn patched(original: &str, operations: &str) -> Result<String, PatchError> {
        let mpd = format!(r#"<MPD id="tv" publishTime="{BEFORE}">{BODY}</MPD>"#);
        let patch = format!(
            r#"<Patch mpdId="tv" originalPublishTime="{original}" publishTime="{AFTER}">
            <replace sel="/MPD/@publishTime">{AFTER}</replace>{operations}</Patch>"#
        );
        let result = apply_patch(&parse(mpd.as_bytes()).unwrap(), &parse(patch.as_bytes()).unwrap())?;
        Ok(result.elements().map(Element::to_string).collect())
    }

    #[test]
    fn each_operation_does_what_rfc_5261_says() {
        let cases = [
            (r#"<add sel="/MPD/A[@id='x/y']"><N/></add>"#, "</A>", "<N/></A>"),
            (r#"<add sel="/MPD/A" pos="prepend"><N/></add>"#, r#"<S d="1"/>"#, r#"<N/><S d="1"/>"#),
            (r#"<add sel="/MPD/A/S[2]" pos="before"><N/></add>"#, r#"<S d="2"/>"#, r#"<N/><S d="2"/>"#),
            (r#"<add sel="/MPD/A" pos="after"><N/></add>"#, "<B>", "<N/><B>"),
            (r#"<add sel="/MPD/A/S[1]" type="@r">3</add>"#, r#"d="1""#, r#"d="1" r="3""#),
            (r#"<replace sel="/MPD/A/S[@d='2']/@d">5</replace>"#, r#"d="2""#, r#"d="5""#),
            (r#"<replace sel="/MPD/B"><N/></replace>"#, "<B>old</B>", "<N/>"),
            (r#"<replace sel="/MPD/B/text()">new</replace>"#, "old", "new"),
            (r#"<remove sel="/MPD/A/S[1]"/>"#, r#"<S d="1"/>"#, ""),
            (r#"<remove sel="/MPD/A/@id"/>"#, r#" id="x/y""#, ""),
        ];
        for (operation, from, to) in cases {
            assert_eq!(patched(BEFORE, operation), Ok(BODY.replace(from, to)), "{operation}");
        }
    }

    #[test]
    fn a_wrong_patch_is_refused() {
        assert_eq!(patched(AFTER, ""), Err(PatchError::Mismatch));
        for selector in ["/MPD/A/S", "/MPD/A/S[0]", "/MPD/A/S[3]", "/MPD/B/@id", "/@id", "/", "/MPD//S"] {
            let result = patched(BEFORE, &format!(r#"<remove sel="{selector}"/>"#));
            assert_eq!(result, Err(PatchError::Unlocated(selector.into())));
        }
        for selector in ["", "MPD", "/MPD/A[", "/MPD/A[last()]"] {
            let result = patched(BEFORE, &format!(r#"<remove sel="{selector}"/>"#));
            assert_eq!(result, Err(PatchError::Selector(selector.into())));
        }
        for operation in [r#"<remove sel="/MPD"/>"#, r#"<replace sel="/MPD/B"/>"#, r#"<move sel="/MPD/B"/>"#]
        {
            assert!(matches!(patched(BEFORE, operation), Err(PatchError::Operation { .. })), "{operation}");
        }
        let back = format!(r#"<replace sel="/MPD/@publishTime">{BEFORE}</replace>"#);
        assert_eq!(patched(BEFORE, &back), Err(PatchError::PublishTime));
    }
}
