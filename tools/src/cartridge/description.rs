//! The facts of a cartridge and its volume that `tapefs info` shows.

use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tapecore::{Partition, Tape};
use tapefs_fs::Space;
use tapefs_index::{
    Availability, Error, Finding, Format, Generation, Loaded, MemberState, MemberStatus, Set, Tree,
};

use super::mounted::Mounted;
use super::questions::Question;
use super::{CartridgeArgs, CartridgeInfo};
use crate::output::problems::Problems;
use crate::output::{alerts, time};

/// In a library, the facts of a cartridge are those of the volume's newest member.
#[derive(Serialize, Deserialize)]
pub struct Description {
    pub media: String,
    pub serial: String,
    pub capacity_bytes: u64,
    pub worm: bool,
    pub write_protected: bool,
    /// Why the drive refuses to write. The write-protect tab is only one of the causes.
    pub write_refusal: Option<String>,
    pub partitions: Vec<PartitionUsage>,
    /// Absent on a tape that is blank or holds something else.
    #[serde(flatten)]
    pub volume: Option<VolumeDescription>,
    pub blank: bool,
    pub encrypted: bool,
    pub alerts: Vec<String>,
    pub problems: Problems,
    /// Whether a cartridge of the library is labelled as the next member, and holds nothing yet.
    pub has_spare: bool,
}

#[derive(Serialize, Deserialize)]
pub struct PartitionUsage {
    pub number: u8,
    pub role: Option<String>,
    pub total_bytes: u64,
    pub used_bytes: u64,
    /// The records alone, without the tape that flushes left unused.
    pub stored_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct VolumeDescription {
    pub volume: uuid::Uuid,
    pub format: Format,
    pub label: String,
    pub barcode: String,
    pub formatted: String,
    pub generation: Generation,
    pub head: String,
    pub inodes: u64,
    pub live_bytes: u64,
    pub dead_bytes: u64,
    pub dedup: bool,
    /// What was not written, because the volume had those bytes already.
    pub saved_bytes: u64,
    pub free_bytes: u64,
    pub compression: bool,
    pub compression_ratio: Option<f64>,
    /// Absent for an ordinary cartridge.
    #[serde(flatten)]
    pub set: Option<SetDescription>,
}

#[derive(Serialize, Deserialize)]
pub struct SetDescription {
    /// The place in the set, from 1, of the cartridge that the tree was read from.
    pub member: u32,
    /// The room for files on the members that are in use and on the blanks.
    pub total_bytes: u64,
    /// Every member that the set has had, oldest first.
    pub members: Vec<MemberDescription>,
}

#[derive(Serialize, Deserialize)]
pub struct MemberDescription {
    pub member: u32,
    pub barcode: String,
    pub serial: String,
    pub state: MemberState,
    pub online: bool,
    pub live_bytes: u64,
    pub dead_bytes: u64,
}

fn partitions(tape: &mut Tape) -> Result<Vec<PartitionUsage>> {
    let describe = |tape: &mut Tape, number| {
        let capacity = tape.capacity(Partition(number))?;
        let used_bytes = capacity.used_bytes();
        Ok(PartitionUsage {
            number,
            role: None,
            total_bytes: capacity.total_bytes,
            used_bytes,
            stored_bytes: capacity.compression.map(|(_, stored)| stored),
        })
    };
    (0..tape.medium()?.partitions).map(|number| describe(tape, number)).collect()
}

impl Description {
    /// Describes the cartridge alone.
    pub fn of(tape: &mut Tape, info: CartridgeInfo) -> Result<Self> {
        Ok(Self {
            media: info.media_name().to_owned(),
            serial: info.serial,
            capacity_bytes: info.capacity_bytes,
            worm: info.is_worm,
            write_protected: tape.medium()?.write_protected,
            write_refusal: info.write_refusal,
            partitions: partitions(tape)?,
            volume: None,
            blank: false,
            encrypted: false,
            alerts: tape.poll_alerts()?.into_iter().map(alerts::describe).collect(),
            problems: Problems::default(),
            has_spare: false,
        })
    }

    /// Describes a volume that has been `loaded`. Without `info`, the drive is asked for that.
    pub fn of_set(set: &mut Set, info: Option<CartridgeInfo>, loaded: &Loaded) -> Result<Self> {
        let tape = set.newest()?.tape();
        let info = info.map_or_else(|| CartridgeInfo::in_drive(tape), Ok)?;
        let mut description = Self::of(tape, info)?;
        description.add_loaded(set, loaded)?;
        Ok(description)
    }

    /// Describes the mounted volume that `args` name, if there is one. Also returns what is mounted.
    pub fn of_mounted(args: &CartridgeArgs) -> Result<Option<(Self, PathBuf)>> {
        let Some(mut mounted) = Mounted::find(args)? else { return Ok(None) };
        Ok(Some((mounted.ask(Question::Description)?, mounted.source.into())))
    }

    pub fn add_loaded(&mut self, set: &mut Set, loaded: &Loaded) -> Result<(), Error> {
        let capacity = set.capacity()?;
        let label = set.label().clone();
        let blanks = set.blanks().map(|blanks| blanks.room()).transpose()?.unwrap_or_default();
        let space = Space::of_set(capacity, 0, set.full_members_bytes(), blanks);
        let tree = &loaded.tree;
        let usage = loaded.tree.usage()?;
        for (partition, role) in
            [(label.index_partition, "index"), (Some(label.data_partition), "data")]
        {
            if let Some(partition) = partition {
                self.partitions[usize::from(partition.0)].role = Some(role.to_owned());
            }
        }
        let findings = loaded.findings.iter().filter(|found| !matches!(found, Finding::Alert(_)));
        self.alerts = findings.map(ToString::to_string).collect();
        self.alerts.extend(set.alerts_seen().into_iter().map(alerts::describe));
        self.problems = Problems::of(loaded);
        self.encrypted = set.is_encrypted();
        self.has_spare = set.blanks().is_some_and(|blanks| blanks.spare().is_some());
        self.volume = Some(VolumeDescription {
            volume: set.membership().set,
            format: set.kind(),
            label: label.name,
            barcode: set.barcode().to_owned(),
            formatted: time::exact(label.formatted),
            generation: tree.generation(),
            head: tree.head().to_string(),
            inodes: tree.inode_count(),
            live_bytes: usage.live_bytes,
            dead_bytes: usage.dead_bytes,
            dedup: tree.deduplicates(),
            saved_bytes: tree.shared_bytes(),
            free_bytes: if set.is_incomplete() { 0 } else { space.free_bytes },
            compression: label.compression,
            compression_ratio: capacity
                .compression
                .map(|(host, stored)| host as f64 / stored as f64),
            set: SetDescription::of(set, tree, space.total_bytes)?,
        });
        Ok(())
    }
}

impl SetDescription {
    /// None for an ordinary cartridge.
    fn of(set: &mut Set, tree: &Tree, total_bytes: u64) -> Result<Option<Self>, Error> {
        if !set.is_in_library() && !tree.is_set() {
            return Ok(None);
        }
        let describe = |status: MemberStatus| MemberDescription {
            member: status.number.0 + 1,
            barcode: status.member.barcode,
            serial: status.member.serial,
            state: status.member.state,
            online: status.availability == Availability::Online,
            live_bytes: status.usage.live_bytes,
            dead_bytes: status.usage.dead_bytes,
        };
        Ok(Some(Self {
            member: set.membership().number.0 + 1,
            total_bytes,
            members: set.members(tree)?.into_iter().map(describe).collect(),
        }))
    }
}
