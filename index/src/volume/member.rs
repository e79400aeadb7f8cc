//! What a cartridge must do to be a member of a set: be labelled ahead of its time, take over the
//! log, and leave its drive while it is still being written.

use tapecore::scsi::attribute::Attribute;
use tapecore::{Partition, Position, Tape};
use tracing::info;
use uuid::Uuid;

use super::data_end::DataEnd;
use super::pending::PendingWrites;
use super::scan::LogScanner;
use super::{FormatOptions, Volume};
use crate::encryption::Access;
use crate::ltfs::LtfsState;
use crate::{Label, MemberNumber, Membership, Result, Tree};

/// A vendor-unique host attribute. It holds the id in the label, and then a time as 8 bytes.
const RESTART_NOTE: u16 = 0x1476;

/// What a loaded volume knew when its cartridge left the drive.
pub struct Parked {
    data_end: DataEnd,
    pending: PendingWrites,
    ltfs: LtfsState,
}

impl Parked {
    /// Whether a close would have nothing to write.
    pub fn is_closed(&self) -> bool {
        self.pending.is_closed()
    }
}

impl Volume {
    /// Labels a blank tape as the member that follows the one labelled `previous`. It holds nothing
    /// until [`Volume::take_over`].
    pub(crate) fn label_member(
        tape: Tape,
        (previous, access): (&Label, Option<Access>),
        id: Uuid,
        barcode: &str,
        membership: Membership,
    ) -> Result<Self> {
        let options = FormatOptions {
            name: previous.name.clone(),
            barcode: barcode.to_owned(),
            compression: previous.compression,
            ltfs: previous.ltfs,
            ..FormatOptions::default()
        };
        let mut volume =
            Self::erase_and_label(tape, &options, (id, previous.block_bytes), access, |_| {
                membership
            })?;
        volume.flush()?;
        // Without this, a crash before the first close would make the index partition look damaged.
        if let Some(partition) = volume.label.index_partition {
            volume.data_end.leave();
            let mut block = volume.tape.locate_end(partition)?;
            for object in volume.label_record().objects(partition) {
                volume.write_index_object(Position { partition, block }, &object)?;
                block = block + 1;
            }
            volume.tape.flush()?;
        }
        info!(barcode, member = %membership.number, "labelled a blank cartridge");
        Ok(volume)
    }

    /// Whether this is a labelled member that the log never reached. It may have the start of a
    /// snapshot that a crash cut short, but nothing that could once have been whole.
    pub(crate) fn is_unstarted(&mut self) -> Result<bool> {
        if self.membership.number == MemberNumber::FIRST {
            return Ok(false);
        }
        let start = self.label.end();
        let end = self.find_end()?;
        let has_index = match self.label.index_partition {
            Some(partition) => self.tape.locate_end(partition)? > start,
            None => false,
        };
        Ok(end >= start
            && !has_index
            && !self.tape.has_unmarked_end()
            && LogScanner::new(&self.label, start..end).step(&mut self.tape)?.is_none()
            && self.state_alerts()?.next().is_none())
    }

    /// Starts this member's part of the log with a snapshot of `tree`, which has no uncommitted
    /// changes, and closes it. The index partition then has a second copy of that snapshot.
    pub(crate) fn take_over(&mut self, tree: &mut Tree) -> Result<()> {
        assert_eq!(tree.membership.number.next(), self.membership.number, "members are in order");
        self.find_end()?;
        self.append_labels()?;
        let body = tree.snapshot();
        body.require_readable()?;
        tree.move_to(&self.label, self.membership);
        self.start_stint(tree);
        self.append_and_flush(&tree.seal_snapshot(body, self.end()))?;
        info!(barcode = self.label.barcode, generation = %tree.generation(), "started a member");
        self.close(tree)
    }

    /// Notes in cartridge memory that the members after this one are given up, unless they were
    /// `restarted` at that time or later. The log says so too, but only to one who loads its tree.
    pub(crate) fn write_restart_note(&mut self, restarted: u64) -> Result<()> {
        self.restarted_after = restarted;
        let note = [&self.label.id.as_bytes()[..], &restarted.to_be_bytes()].concat();
        self.store_attributes(Partition(0), &[Attribute::binary(RESTART_NOTE, note)])
    }

    pub(crate) fn read_restart_note(&mut self) -> Result<()> {
        let note = self.tape.attribute(Partition(0), RESTART_NOTE)?.unwrap_or_default();
        let time =
            note.strip_prefix(self.label.id.as_bytes()).and_then(|time| time.try_into().ok());
        self.restarted_after = time.map_or(0, u64::from_be_bytes);
        Ok(())
    }

    /// The time in the restart note, or 0 if there is none.
    pub(crate) fn restarted_after(&self) -> u64 {
        self.restarted_after
    }

    /// Makes what has been appended durable, so that the cartridge may leave the drive.
    pub(crate) fn flush_if_appending(&mut self) -> Result<()> {
        if self.data_end.is_appending() { self.flush() } else { Ok(()) }
    }

    /// Frees the drive. On tape the volume is as after a crash, unless it has been closed.
    pub(crate) fn park(mut self) -> Parked {
        self.data_end.leave();
        Parked { data_end: self.data_end, pending: self.pending, ltfs: self.ltfs }
    }

    /// Goes on where [`Volume::park`] left this same cartridge, without loading its tree again. The
    /// next append fails if the cartridge has been written to in between.
    pub(crate) fn unpark(&mut self, Parked { data_end, pending, ltfs }: Parked) {
        self.data_end = data_end;
        self.pending = pending;
        self.ltfs = ltfs;
    }

    /// Gives up the volume, and keeps its drive.
    pub(crate) fn into_tape(self) -> Tape {
        self.tape
    }
}
