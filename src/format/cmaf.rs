//! The parts of ISO BMFF that splicing depends on: headers, indexes, segment timing, events and cuts.

mod boxes;
mod chunk;
mod codecs;
mod cut;
mod event;
mod family;
mod header;
mod index;
mod pssh;
mod sample_entry;
mod segment;
mod webvtt;
pub mod write;

pub use boxes::FourCc;
pub use chunk::samples;
pub use cut::cut;
pub use event::EventMessage;
pub use header::Header;
pub use index::{IndexPlace, IndexReader, SegmentIndex};
pub use pssh::Pssh;
pub use sample_entry::Media;
pub use segment::Segment;
pub use webvtt::{WebVttCue, webvtt_preamble};

/// Why a header, index or segment could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CmafError {
    #[error("the data has no {0} box")]
    Missing(FourCc),
    #[error("the {parent} box has no {child} box")]
    MissingChild { parent: FourCc, child: FourCc },
    #[error("the {0} box is cut off")]
    CutOff(FourCc),
    #[error("the {0} box {1}")]
    Invalid(FourCc, &'static str),
    #[error("the sidx box refers to further sidx boxes, which most players cannot read")]
    HierarchicalIndex,
}

#[cfg(test)]
pub mod build;
#[cfg(test)]
mod tests;
