//! Typed attributes, with errors that name the place.

use jiff::Timestamp;

use super::MpdError;
use crate::format::time::{Ticks, Time, Timescale, parse_date_time};
use crate::format::xml::{Element, Node};

pub(super) trait Attributes {
    fn read<T>(&self, name: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>, MpdError>;

    fn duration(&self, name: &str) -> Result<Option<Time>, MpdError> {
        self.read(name, |text| Time::parse_xs(text).map_err(|error| error.to_string()))
    }

    fn date_time(&self, name: &str) -> Result<Option<Timestamp>, MpdError> {
        self.read(name, |text| parse_date_time(text).map_err(|error| error.to_string()))
    }

    fn number(&self, name: &str) -> Result<Option<u64>, MpdError> {
        self.read(name, |text| whole(text).parse().map_err(|_| not("a whole number of 64 bits", text)))
    }

    fn ticks(&self, name: &str) -> Result<Option<Ticks>, MpdError> {
        let in_range = |ticks: &i128| ticks.unsigned_abs() <= u64::MAX.into();
        let parse = |text: &str| whole(text).parse().ok().filter(in_range).map(Ticks);
        self.read(name, |text| parse(text).ok_or_else(|| not("a whole number of 64 bits", text)))
    }

    fn timescale(&self) -> Result<Timescale, MpdError> {
        let parse = |text: &str| whole(text).parse().ok().and_then(Timescale::new);
        let stated =
            self.read("timescale", |text| parse(text).ok_or_else(|| not("from 1 to 4294967295", text)));
        Ok(stated?.unwrap_or(Timescale::SECONDS))
    }
}

impl Attributes for Element {
    fn read<T>(&self, name: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>, MpdError> {
        let invalid = |cause| MpdError::Invalid { place: format!("{}@{name}", self.name), cause };
        self.get(name).filter(|text| !text.is_empty()).map(|text| parse(text).map_err(invalid)).transpose()
    }
}

/// Some packagers print whole numbers as floats.
fn whole(text: &str) -> &str {
    text.split_once('.')
        .filter(|(_, zeros)| zeros.bytes().all(|b| b == b'0'))
        .map_or(text, |(whole, _)| whole)
}

fn not(expected: &str, text: &str) -> String {
    format!("{:?} is not {expected}", text.chars().take(60).collect::<String>())
}

/// About the memory that a copy of the element takes.
pub(super) fn weight(element: &Element) -> usize {
    let attributes = element.attributes.iter().map(|(name, value)| 48 + name.len() + value.len());
    let children = element.children.iter().map(|node| match node {
        Node::Element(child) => weight(child),
        Node::Text(text) | Node::CData(text) | Node::Comment(text) => 72 + text.len(),
    });
    72 + element.name.len() + attributes.chain(children).sum::<usize>()
}
