//! A tape as the folder that the reference LTFS's file backend keeps: `tapefs export` and `import`.
//!
//! Each object is a file `PARTITION_BLOCK_KIND`, and each attribute one called `attr_PARTITION_HEX`.
//! Only the standard's attributes go across: a vendor's, such as our closing note, may be tied to
//! the cartridge.

mod export;
mod import;

use serde::Serialize;
use tapecore::{Block, Partition};

use crate::output::problems::Problems;

pub use export::export;
pub use import::Import;

const PARTITIONS: u8 = 2;

/// Where two have the same place, the backend believes the later of these.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Record,
    Filemark,
    EndOfData,
}

const SUFFIXES: [(Kind, &str); 3] =
    [(Kind::Record, "R"), (Kind::Filemark, "F"), (Kind::EndOfData, "E")];

fn object_name(partition: Partition, block: Block, kind: Kind) -> String {
    format!("{}_{block}_{}", partition.0, SUFFIXES[kind as usize].1)
}

fn parse_object_name(name: &str) -> Option<(Partition, Block, Kind)> {
    let [partition, block, suffix] = name.split('_').collect::<Vec<_>>()[..] else { return None };
    let kind = SUFFIXES.iter().find(|(_, known)| *known == suffix)?.0;
    let (partition, block) = (Partition(partition.parse().ok()?), Block(block.parse().ok()?));
    (partition.0 < PARTITIONS && object_name(partition, block, kind) == name)
        .then_some((partition, block, kind))
}

fn attribute_name(partition: Partition, identifier: u16) -> String {
    format!("attr_{}_{identifier:x}", partition.0)
}

#[derive(Default, Serialize)]
pub struct Report {
    pub records: u64,
    pub filemarks: u64,
    pub bytes: u64,
    /// Of the volume that was exported.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problems: Option<Problems>,
}

impl Report {
    fn count(&mut self, kind: Kind, bytes: usize) {
        self.records += u64::from(kind == Kind::Record);
        self.filemarks += u64::from(kind == Kind::Filemark);
        self.bytes += bytes as u64;
    }
}
