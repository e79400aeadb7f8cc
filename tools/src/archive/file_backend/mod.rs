//! A tape as the folder that the reference LTFS's file backend keeps, for `tapefs export` and
//! `import`.
//!
//! Each object (a record, a filemark or the end of data) is a file named `PARTITION_BLOCK_KIND`.
//! Each attribute of cartridge memory is a file named `attr_PARTITION_HEX`. Only standard
//! attributes are copied, since a vendor's, such as ours, may be tied to the cartridge.

mod export;
mod import;

use serde::Serialize;
use tapecore::{Block, Partition};

use crate::output::problems::Problems;

pub use export::export;
pub use import::Import;

const PARTITIONS: u8 = 2;

/// If two files give the same position, the backend takes the kind that is listed later here.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ObjectKind {
    Record,
    Filemark,
    EndOfData,
}

const SUFFIXES: [(ObjectKind, &str); 3] =
    [(ObjectKind::Record, "R"), (ObjectKind::Filemark, "F"), (ObjectKind::EndOfData, "E")];

fn object_name(partition: Partition, block: Block, kind: ObjectKind) -> String {
    format!("{}_{block}_{}", partition.0, SUFFIXES[kind as usize].1)
}

fn parse_object_name(name: &str) -> Option<(Partition, Block, ObjectKind)> {
    let [partition, block, suffix] = name.split('_').collect::<Vec<_>>()[..] else { return None };
    let kind = SUFFIXES.iter().find(|(_, known)| *known == suffix)?.0;
    let partition = Partition(partition.parse().ok()?);
    let block = Block(block.parse().ok()?);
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
    /// The problems of an exported volume. None for an import.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problems: Option<Problems>,
}

impl Report {
    fn count(&mut self, kind: ObjectKind, bytes: usize) {
        self.records += u64::from(kind == ObjectKind::Record);
        self.filemarks += u64::from(kind == ObjectKind::Filemark);
        self.bytes += bytes as u64;
    }
}
