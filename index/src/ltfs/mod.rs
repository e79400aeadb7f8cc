//! The XML of standard LTFS (ISO/IEC 20919): labels and indexes, to and from a tree.
//!
//! Nothing here touches a tape.

mod contents;
mod entries;
mod head;
mod increment;
mod label;
mod names;
mod oddities;
mod reading;
mod size;
#[cfg(test)]
mod tests;
mod time;
mod utf8;
mod writing;
mod xattrs;
mod xml;

pub(crate) use contents::Contents;
pub(crate) use entries::Layout;
pub(crate) use head::{Head, IndexKind, Letters};
pub(crate) use label::{StandardLabel, label_xml, volume_record};
pub(crate) use reading::{read_head, read_increment, read_index};
pub use size::Growth;
pub(crate) use writing::{INDEX_END, write_index};
pub(crate) use xml::MAX_DOCUMENT_BYTES;

/// The version of the standard that is written.
pub(crate) const VERSION: &str = "2.4.0";

/// Product, version, platform and program, as the standard asks.
const CREATOR: &str = concat!("tapefs ", env!("CARGO_PKG_VERSION"), " - Linux - tapefs");

const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;

fn is_our(creator: &str) -> bool {
    creator.starts_with("tapefs ")
}
