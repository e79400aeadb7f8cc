//! Writes a tape out as a folder of the file backend.

use std::fs::{self, DirEntry, File};
use std::io;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use tapecore::scsi::attribute::{STANDARD_HOST_RANGE, VOLUME_CHANGE_REFERENCE};
use tapecore::{Block, Folder, Found, Partition, Tape, TapeError};
use tapefs_index::Volume;

use super::{ObjectKind, PARTITIONS, Report, attribute_name, object_name, parse_object_name};
use crate::cartridge::{self, CartridgeArgs};
use crate::host::mount_table::absolute;
use crate::host::private;
use crate::output::problems::Problems;
use crate::output::{self, note};

/// The buffer size that is tried first. It fits most records, and is far cheaper than the largest.
const USUAL_RECORD_BYTES: usize = 1 << 20;

/// The first record's name until the export is complete. Part of a tape would otherwise look like a
/// valid older state of it.
const UNFINISHED: &str = "tapefs-export-unfinished";
const SETTINGS: &str = "filedebug_tc_conf.xml";

/// Copies every object and standard attribute of a tape into `destination`, which must be new,
/// empty, or left by an unfinished export. On failure nothing of the export is left there.
pub fn export(cartridge: &CartridgeArgs, destination: &Path) -> Result<Report> {
    let folder = absolute(destination);
    let shown = destination.display();
    let is_leftover = is_unfinished_export(&folder);
    let vacant =
        fs::read_dir(&folder).map_or(!folder.exists(), |mut entries| entries.next().is_none());
    ensure!(vacant || is_leftover, "{shown} is there already; name a new folder, or an empty one");
    let (mut tape, info) = cartridge.tape()?;
    let is_new = !folder.exists();
    Folder::create(&folder).with_context(|| format!("cannot make {shown}"))?;
    remove_export(&folder).with_context(|| format!("cannot clear {shown}"))?;
    let copied = write_folder(&mut tape, info.capacity_bytes, &folder).inspect_err(|_| {
        // A failure to clean up must not hide the export's own error.
        _ = remove_export(&folder);
        if is_new {
            _ = fs::remove_dir(&folder);
        }
    });
    let is_encrypted = |error: &anyhow::Error| {
        let sense = error.downcast_ref::<TapeError>().and_then(TapeError::sense);
        sense.is_some_and(|sense| sense.code == tapecore::scsi::Code::ENCRYPTED)
    };
    ensure!(
        !copied.as_ref().is_err_and(is_encrypted),
        "{} is encrypted, and an export would not be; `tapefs copy --decrypt` makes a cartridge that can be exported",
        cartridge.path.display()
    );
    let mut report =
        copied.with_context(|| format!("cannot export {} to {shown}", cartridge.path.display()))?;
    report.problems = Some(check_volume(&cartridge.path, tape));
    Ok(report)
}

/// Returns the problems of the exported volume, and tells the user if LTFS could not mount it as it
/// is.
fn check_volume(path: &Path, tape: Tape) -> Problems {
    let mut problems = Problems::default();
    let shown = path.display();
    let mut volume = Volume::open(tape).ok();
    match volume.as_mut().map(|volume| (volume.load(), volume.is_worm())) {
        Some((Ok(loaded), is_worm)) => {
            cartridge::print_findings(path, &loaded.losses().cloned().collect::<Vec<_>>(), is_worm);
            problems = Problems::of(&loaded);
        }
        Some((Err(error), _)) => problems.add(format!("{shown}: {error}")),
        None => {}
    }
    match volume.filter(|volume| volume.label().ltfs) {
        None => note(format_args!(
            "{shown} is not LTFS, so only `tapefs import` can use this; `tapefs copy --ltfs` makes a cartridge that is"
        )),
        Some(volume) if !volume.is_consistent_ltfs() => note(format_args!(
            "{shown} was not closed properly, and `ltfsck` would go back to its last index; if it is tapefs's, first mount and unmount it, and export again"
        )),
        Some(_) => {}
    }
    problems
}

/// Whether the folder holds an export that was cut short, and nothing else.
fn is_unfinished_export(folder: &Path) -> bool {
    let is_ours = |entry: io::Result<DirEntry>| {
        entry.ok().and_then(|entry| entry.file_name().into_string().ok()).is_some_and(|name| {
            [UNFINISHED, SETTINGS].contains(&name.as_str())
                || parse_object_name(&name)
                    .is_some_and(|(partition, block, _)| (partition.0, block.0) != (0, 0))
                || name.starts_with("attr_")
        })
    };
    folder.join(UNFINISHED).is_file()
        && fs::read_dir(folder).is_ok_and(|mut entries| entries.all(is_ours))
}

/// Removes an export's files. The marker goes last, so that an interrupted removal is recognised.
fn remove_export(folder: &Path) -> io::Result<()> {
    let mut paths =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.sort_by_key(|path| path.ends_with(UNFINISHED));
    paths.iter().try_for_each(fs::remove_file)
}

fn write_folder(tape: &mut Tape, capacity_bytes: u64, folder: &Path) -> Result<Report> {
    let count = tape.medium()?.partitions;
    ensure!(count <= PARTITIONS, "it has {count} partitions, and such a folder holds {PARTITIONS}");
    let mut report = Report::default();
    let mut longest = 0;
    let mut first_name = None;
    let recorded = (0..count).map(|number| Ok(tape.capacity(Partition(number))?.recorded_bytes()));
    let bar = output::progress("Exporting", recorded.sum::<Result<u64>>()?);
    for partition in (0..count).map(Partition) {
        tape.locate(partition, Block(0))?;
        for block in (0..).map(Block) {
            let (kind, bytes) = read_object(tape, partition, block)?;
            let name = object_name(partition, block, kind);
            let is_first = first_name.get_or_insert_with(|| name.clone()) == &name;
            private::write(folder.join(if is_first { UNFINISHED } else { &name }), &bytes)?;
            report.count(kind, bytes.len());
            bar.set_position(report.bytes);
            if kind == ObjectKind::EndOfData {
                longest = longest.max(block.0);
                break;
            }
        }
        for attribute in tape.attributes(partition)? {
            if STANDARD_HOST_RANGE.contains(&attribute.identifier)
                || (partition.0, attribute.identifier) == (0, VOLUME_CHANGE_REFERENCE)
            {
                private::write(
                    folder.join(attribute_name(partition, attribute.identifier)),
                    attribute.to_bytes(),
                )?;
            }
        }
    }
    // The backend counts half a megabyte for any record, and gives the index a twentieth.
    let megabytes = (capacity_bytes >> 20).max(20 * longest).clamp(3072, u32::MAX.into());
    let settings = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <filedebug_cartridge_config><capacity_mb>{megabytes}</capacity_mb></filedebug_cartridge_config>\n"
    );
    private::write(folder.join(SETTINGS), settings)?;
    let opened = File::open(folder)?;
    rustix::fs::syncfs(&opened)?;
    fs::rename(folder.join(UNFINISHED), folder.join(first_name.unwrap_or_default()))?;
    opened.sync_all()?;
    Ok(report)
}

fn read_object(
    tape: &mut Tape,
    partition: Partition,
    block: Block,
) -> Result<(ObjectKind, Vec<u8>)> {
    for limit in [USUAL_RECORD_BYTES, tape.max_record_bytes()] {
        match tape.read(limit)? {
            Found::Record(record) => return Ok((ObjectKind::Record, record)),
            Found::Filemark => return Ok((ObjectKind::Filemark, Vec::new())),
            Found::EndOfData => return Ok((ObjectKind::EndOfData, Vec::new())),
            Found::Damage => _ = tape.locate(partition, block)?,
        }
    }
    bail!(
        "block {block} of partition {} cannot be read; `tapefs copy --ltfs` saves the files that can",
        partition.0
    )
}
