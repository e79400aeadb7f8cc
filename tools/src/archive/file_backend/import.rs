//! Writes a folder of the file backend to a tape.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use tapecore::scsi::attribute::{self, Attribute, VOLUME_CHANGE_REFERENCE, VOLUME_COHERENCY};
use tapecore::{Block, Found, Partition, Tape};
use tapefs_index::Volume;

use super::{ObjectKind, PARTITIONS, Report, attribute_name, object_name, parse_object_name};
use crate::cartridge::CartridgeArgs;
use crate::cartridge::media_args::{MediaArgs, Purpose};
use crate::output::{self, note};

/// The largest value of a WRITE command's length field.
const MAX_RECORD_BYTES: u64 = (1 << 24) - 1;
const MAX_ATTRIBUTE_FILE_BYTES: u64 = 5 + u16::MAX as u64;

/// A partition's objects in order, each with its length.
type Objects = Vec<(ObjectKind, u64)>;

/// An import of `folder` onto a cartridge.
pub struct Import<'a> {
    pub folder: &'a Path,
    pub cartridge: &'a CartridgeArgs,
    pub media_args: &'a MediaArgs,
    /// Whether a cartridge that has been used may be erased.
    pub force: bool,
}

impl Import<'_> {
    /// Checks that the folder is whole, and then writes it to the tape. An earlier import of the same
    /// folder that was cut short is continued.
    pub fn run(&self) -> Result<Report> {
        let from = self.folder.display();
        let to = self.cartridge.path.display();
        let partitions = list_objects(self.folder, self.force).with_context(|| from.to_string())?;
        let purpose = if partitions.len() > 1 { Purpose::TwoPartitions } else { Purpose::Records };
        let (mut tape, done) = match self.unfinished_import(&partitions) {
            Some(unfinished) => unfinished,
            None => (self.erased_tape(&partitions, purpose)?, vec![0; partitions.len()]),
        };
        let copied = self.write_objects(&mut tape, &partitions, &done);
        // Part of a tape would look like a valid older state of it, so a failed import is erased.
        let erased = copied.is_err() && tape.erase_and_partition(1, 0.0).is_ok();
        let state = if erased { "is left blank" } else { "has only part of it" };
        copied.with_context(|| format!("cannot import {from} to {to}, which {state}"))
    }

    /// A blank tape with as many partitions as the folder has.
    fn erased_tape(&self, partitions: &[Objects], purpose: Purpose) -> Result<Tape> {
        let (mut tape, info) =
            self.media_args.tape_to_overwrite(self.cartridge, self.force, purpose)?;
        let needed = 1.25 * total_bytes(&partitions[0]) as f64 / info.capacity_bytes as f64;
        let share = needed.max(Volume::ltfs_index_share(info.capacity_bytes)).min(0.9);
        tape.erase_and_partition(partitions.len() as u8, share)
            .with_context(|| self.cartridge.path.display().to_string())?;
        Ok(tape)
    }

    /// Detects an interrupted import of this same folder, which can be continued without erasing
    /// anything. Returns the tape, and how many objects each partition already has.
    fn unfinished_import(&self, partitions: &[Objects]) -> Option<(Tape, Vec<usize>)> {
        if self.force {
            return None;
        }
        let (mut tape, _) = self.cartridge.tape().ok()?;
        if usize::from(tape.medium().ok()?.partitions) != partitions.len() {
            return None;
        }
        let mut done = Vec::new();
        let mut lacks_something = false;
        for (partition, objects) in (0..).map(Partition).zip(partitions) {
            let count = self.count_imported(&mut tape, partition, objects)?;
            let is_missing = |identifier| {
                identifier != VOLUME_COHERENCY
                    && self.attribute(partition, identifier).is_some()
                    && matches!(tape.attribute(partition, identifier), Ok(None))
            };
            lacks_something |=
                count < objects.len() || attribute::STANDARD_HOST_RANGE.into_iter().any(is_missing);
            done.push(count);
        }
        (lacks_something && done.iter().any(|&count| count > 0)).then_some((tape, done))
    }

    /// How many objects a partition has on tape. None unless they equal the folder's first objects.
    fn count_imported(
        &self,
        tape: &mut Tape,
        partition: Partition,
        objects: &Objects,
    ) -> Option<usize> {
        let count = tape.locate_end(partition).ok()?.0 as usize;
        for (block, &(kind, length)) in (0..).map(Block).zip(objects.get(..count)?) {
            let expected = match kind {
                ObjectKind::Record => Found::Record(
                    fs::read(self.folder.join(object_name(partition, block, kind))).ok()?,
                ),
                _ => Found::Filemark,
            };
            if tape.read_at(partition, block, length.max(1) as usize).ok()? != expected {
                return None;
            }
        }
        Some(count)
    }

    /// Writes each partition's objects, but for the first `done`, which are on tape already.
    fn write_objects(
        &self,
        tape: &mut Tape,
        partitions: &[Objects],
        done: &[usize],
    ) -> Result<Report> {
        assert_eq!(done.len(), partitions.len(), "a partition without a count would be left out");
        let bar = output::progress("Importing", partitions.iter().map(total_bytes).sum());
        let mut report = Report::default();
        for ((partition, objects), &done) in (0..).map(Partition).zip(partitions).zip(done) {
            for &(kind, length) in &objects[..done] {
                report.count(kind, length as usize);
            }
            tape.locate(partition, Block(done as u64))?;
            for (block, &(kind, length)) in (0..).map(Block).zip(objects).skip(done) {
                let name = object_name(partition, block, kind);
                let position = tape.position()?;
                ensure!(
                    (position.partition, position.block) == (partition, block),
                    "something else has moved the tape"
                );
                match kind {
                    ObjectKind::Record => {
                        tape.write(&fs::read(self.folder.join(&name)).context(name.clone())?)
                    }
                    ObjectKind::Filemark => tape.write_filemark(),
                    ObjectKind::EndOfData => unreachable!("the list stops before the end of data"),
                }
                .context(name)?;
                report.count(kind, length as usize);
                bar.set_position(report.bytes);
            }
            tape.flush()?;
        }
        if let Err(error) = self.copy_attributes(tape, partitions.len() as u8) {
            note(format_args!(
                "cartridge memory is left out, which only makes a mount by LTFS slower: {error:#}"
            ));
        }
        Ok(report)
    }

    fn copy_attributes(&self, tape: &mut Tape, partitions: u8) -> Result<()> {
        let old =
            self.attribute(Partition(0), VOLUME_CHANGE_REFERENCE).map(|reference| reference.value);
        let references = old.zip(tape.attribute(Partition(0), VOLUME_CHANGE_REFERENCE)?);
        let translate = |attribute: Attribute| {
            attribute.for_copy(references.as_ref().map(|(old, new)| (&old[..], &new[..])))
        };
        for partition in (0..partitions).map(Partition) {
            let found = attribute::STANDARD_HOST_RANGE
                .filter_map(|identifier| self.attribute(partition, identifier));
            let attributes: Vec<_> = found.filter_map(translate).collect();
            if !attributes.is_empty() && !tape.try_set_attributes(partition, &attributes)? {
                output::note(format_args!(
                    "cartridge memory cannot be written, so partition {} has only its records",
                    partition.0
                ));
            }
        }
        Ok(())
    }

    fn attribute(&self, partition: Partition, identifier: u16) -> Option<Attribute> {
        let path = self.folder.join(attribute_name(partition, identifier));
        fs::symlink_metadata(&path)
            .ok()
            .filter(|status| status.is_file() && status.len() <= MAX_ATTRIBUTE_FILE_BYTES)?;
        Attribute::from_bytes(&fs::read(path).ok()?).filter(|found| found.identifier == identifier)
    }
}

fn total_bytes(objects: &Objects) -> u64 {
    objects.iter().map(|(_, length)| length).sum()
}

/// Lists each partition up to its end of data, and sees that nothing before that is missing.
fn list_objects(folder: &Path, erases: bool) -> Result<Vec<Objects>> {
    let mut found = [const { BTreeMap::new() }; PARTITIONS as usize];
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let Some((partition, block, kind)) = entry.file_name().to_str().and_then(parse_object_name)
        else {
            continue;
        };
        let status = entry.metadata()?;
        ensure!(
            status.is_file() && status.len() <= MAX_RECORD_BYTES,
            "{} is not a plain file of under 16 MiB",
            entry.file_name().display()
        );
        let object = (kind, if kind == ObjectKind::Record { status.len() } else { 0 });
        found[usize::from(partition.0)]
            .entry(block)
            .and_modify(|known| *known = object.max(*known))
            .or_insert(object);
    }
    let complete_partition = |(partition, found)| {
        objects_before_end(partition, found, erases).context("the folder is not whole")
    };
    ensure!(
        found.iter().any(|found| !found.is_empty()),
        "it has no records, such as 0_0_R; name the folder that LTFS was given as devname"
    );
    let is_ltfs = fs::read(folder.join(object_name(Partition(0), Block(0), ObjectKind::Record)))
        .is_ok_and(|label| label.starts_with(b"VOL1") && label.get(24..28) == Some(b"LTFS"));
    let count = if is_ltfs || found[1].values().any(|&(kind, _)| kind != ObjectKind::EndOfData) {
        2
    } else {
        1
    };
    (0..count).map(Partition).zip(found).map(complete_partition).collect()
}

/// A partition's objects up to its end of data. With no end of data the folder may be incomplete,
/// so it is accepted only if the import `erases` nothing.
fn objects_before_end(
    partition: Partition,
    mut found: BTreeMap<Block, (ObjectKind, u64)>,
    erases: bool,
) -> Result<Objects> {
    let mut objects = Objects::new();
    loop {
        let block = Block(objects.len() as u64);
        match found.remove(&block) {
            Some((ObjectKind::EndOfData, _)) => return Ok(objects),
            Some((ObjectKind::Record, 0)) => {
                bail!("{} is empty", object_name(partition, block, ObjectKind::Record))
            }
            Some(object) => objects.push(object),
            None if found.is_empty() && !objects.is_empty() && !erases => {
                note(format_args!(
                    "partition {} stops at block {block} with no end of data, and may have been cut short",
                    partition.0
                ));
                return Ok(objects);
            }
            None => bail!(
                "block {block} of partition {} is missing; to give up the rest, make an empty file {}",
                partition.0,
                object_name(partition, block, ObjectKind::EndOfData)
            ),
        }
    }
}
