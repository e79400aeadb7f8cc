//! Room: what is promised, what is kept back for the index, and what is free.
//!
//! Everything accepted but not yet recorded is counted at the most that it could take. So that this
//! caution does not refuse data early, less and less may be in flight as the tape fills.
//!
//! The disk under an emulated cartridge counts as the tape does, and the smaller room is the limit.
//! Other programs can take the disk's free space at any moment, so no more may be in flight than
//! the disk's reserve holds. New data is admitted only against the space beyond that reserve.

use std::ops::Range;

use tapefs_index::{Body, Growth, InodeNumber};

use crate::state::State;
use crate::streamer::Gauges;
use crate::{Error, Result};

/// Flushes kept back so that what has been accepted can always be committed.
const RESERVED_FLUSHES: u64 = 3;
/// Kept back besides, so that files can still be closed, renamed and removed on a full tape.
const HEADROOM_FLUSHES: u64 = 6;
const MAX_HEADROOM_BYTES: u64 = 256 << 20;
/// No single change weighs more, but one that removes very many extents, which is checked apart.
const CHANGE_BYTES: u64 = 72 << 10;
/// A commit starts at once when this much has changed, which bounds memory.
const MAX_CHANGED_BYTES: u64 = 32 << 20;
const REMOVED_EXTENT_BYTES: u64 = 24;
const NOMINAL_INODE_BYTES: u64 = 64;

/// The part of the disk's reserve that is for the drive's last data set, one write and the commit.
const FIXED_RESERVE_BYTES: u64 = 5 << 20;
/// With this much reserve besides, every buffer may be full: together they are three quarters of it.
const FULL_RESERVE_BYTES: u64 = 256 << 20;

/// A close writes an LTFS index, and a crash in the middle of that calls for another.
const LTFS_COPIES: u64 = 2;
/// No new name or link adds more to one. What may is checked apart.
const LTFS_CHANGE_BYTES: u64 = 32 << 10;
/// Nor does a rename add more than this.
const LTFS_RENAME_BYTES: u64 = 2 << 10;

/// What a change needs room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// File data.
    Data,
    /// A new name or attribute.
    Growth,
    /// Only a change to what is there, which may use the headroom.
    Metadata,
}

/// The volume's room, for data that does not compress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// What an empty volume takes. Where the disk is the limit, it is what is used and what is free.
    pub total_bytes: u64,
    /// What this one still takes. Deleting gives none back.
    pub free_bytes: u64,
    /// How many inodes there are.
    pub inodes: u64,
    /// About how many more the index has room for. There is no fixed limit.
    pub free_inodes: u64,
}

impl Space {
    /// The room in a data partition that has nothing waiting to be written.
    pub fn of(capacity: tapecore::Capacity, inodes: u64) -> Self {
        let kept = kept_back(capacity, Need::Data);
        let free_bytes = capacity.remaining_bytes.saturating_sub(kept);
        Self {
            total_bytes: capacity.total_bytes.saturating_sub(kept),
            free_bytes,
            inodes,
            free_inodes: free_bytes / NOMINAL_INODE_BYTES,
        }
    }
}

fn kept_back(capacity: tapecore::Capacity, need: Need) -> u64 {
    let headroom = (capacity.total_bytes / 512)
        .min(MAX_HEADROOM_BYTES)
        .max(HEADROOM_FLUSHES * capacity.flush_bytes);
    RESERVED_FLUSHES * capacity.flush_bytes
        + CHANGE_BYTES
        + if need == Need::Metadata { 0 } else { headroom }
}

/// Early warning stops only file data. `df` shows what is expected to fit before it, but where it
/// comes is an estimate, so data goes on until it does.
fn usable_on_tape(capacity: tapecore::Capacity, need: Need) -> u64 {
    if need == Need::Data && capacity.past_early_warning {
        return 0;
    }
    capacity.remaining_with_zone().saturating_sub(kept_back(capacity, need))
}

/// On the disk, the reserve is what is kept back, and it is the headroom too.
fn usable_on(disk: tapecore::DiskRoom, need: Need) -> u64 {
    let for_commits = RESERVED_FLUSHES * disk.flush_bytes + CHANGE_BYTES;
    match need {
        Need::Metadata => (disk.free_bytes + disk.reserve_bytes).saturating_sub(for_commits),
        _ => disk.free_bytes.saturating_sub(for_commits.saturating_sub(disk.reserve_bytes)),
    }
}

/// The most that compression can make of `bytes`.
fn at_worst(bytes: u64) -> u64 {
    bytes + bytes / 8
}

impl State {
    /// The room as last measured, and the file data that the drive had not been given then.
    fn outstanding(&self) -> (Gauges, u64) {
        let gauges = self.streamer.gauges();
        let unqueued_bytes = self.writers.staged_bytes + self.packer.filling().1.len() as u64;
        (gauges, gauges.queued_bytes + unqueued_bytes)
    }

    pub fn space(&self) -> Space {
        let (Gauges { mut tape, disk, .. }, data_bytes) = self.outstanding();
        let promised = data_bytes.saturating_add(LTFS_COPIES.saturating_mul(self.ltfs_bytes()));
        tape.remaining_bytes = tape.remaining_bytes.saturating_sub(promised);
        let mut space = Space::of(tape, self.tree.inode_count());
        if let Some(disk) = disk {
            let unusable_bytes =
                space.free_bytes.saturating_sub(disk.free_bytes.saturating_sub(promised));
            space.total_bytes -= unusable_bytes.min(space.total_bytes);
            space.free_bytes -= unusable_bytes;
        }
        if self.room_for(Need::Data) == 0 {
            space.free_bytes = 0;
        }
        Space { free_inodes: space.free_bytes / NOMINAL_INODE_BYTES, ..space }
    }

    /// How many bytes can be promised to `need`.
    pub fn room_for(&self, need: Need) -> u64 {
        self.room_beside(self.ltfs_bytes(), need)
    }

    fn room_beside(&self, ltfs_bytes: u64, need: Need) -> u64 {
        let margin = if need == Need::Metadata { LTFS_RENAME_BYTES } else { LTFS_CHANGE_BYTES };
        if ltfs_bytes > 0 && ltfs_bytes.saturating_add(margin) > self.index_room_bytes {
            return 0;
        }
        let (gauges, data_bytes) = self.outstanding();
        let index_bytes = self.tree.changed_bytes() + self.commits.encoding_bytes();
        let promised = at_worst(data_bytes + index_bytes) + LTFS_COPIES * ltfs_bytes;
        let on_tape = usable_on_tape(gauges.tape, need);
        let on_disk = gauges.disk.map_or(u64::MAX, |disk| usable_on(disk, need));
        let room = on_tape.min(on_disk).saturating_sub(promised);
        room - room / 9
    }

    /// How much more may change before the next commit would be too large to read back. Changes come
    /// near that only if they go on while a commit waits for the tape for minutes.
    pub fn room_in_commit(&self) -> u64 {
        Body::MAX_CHANGED_BYTES.saturating_sub(self.tree.changed_bytes())
    }

    /// The tape that the LTFS index would take once all that is staged has extents, or zero if the
    /// volume is to have none.
    fn ltfs_bytes(&self) -> u64 {
        let Some(bytes) = self.tree.ltfs_bytes() else { return 0 };
        let staged = self.writers.segments().map(|(number, count)| {
            self.tree.ltfs_growth(number, Growth::Extents(count)).unwrap_or(0)
        });
        at_worst(staged.fold(bytes, u64::saturating_add).min(1 << 60))
    }

    /// Whether there is room for what a change adds to an LTFS index, where it is repeated for
    /// each of the file's names.
    pub fn require_room_to_grow(
        &self,
        number: InodeNumber,
        growth: Growth<'_>,
        need: Need,
    ) -> Result<()> {
        if self.tree.ltfs_bytes().is_none() {
            return Ok(());
        }
        let staged =
            Growth::Extents(self.writers.staging(number).map_or(0, |staging| staging.segments()));
        let staged =
            if let Growth::Link = growth { self.tree.ltfs_growth(number, staged)? } else { 0 };
        let added = self.tree.ltfs_growth(number, growth)?.saturating_add(staged).min(1 << 60);
        if self.room_beside(self.ltfs_bytes() + at_worst(added), need) == 0 {
            Err(Error::Full)
        } else {
            Ok(())
        }
    }

    /// Whether the index has room to record that `range` of a file has lost its extents.
    pub fn require_room_to_unmap(&self, number: InodeNumber, range: Range<u64>) -> Result<()> {
        let bytes = self.tree.extents(number, range)?.count() as u64 * REMOVED_EXTENT_BYTES;
        if bytes > CHANGE_BYTES && bytes > self.room_for(Need::Metadata).min(self.room_in_commit())
        {
            Err(Error::Full)
        } else {
            Ok(())
        }
    }

    /// How much of `most` may wait in one buffer, given the room and the reserve that are left.
    pub fn window(&self, most: u64) -> u64 {
        let covered = self.streamer.gauges().disk.map_or(most, |disk| {
            let reserve_bytes = disk.reserve_bytes.saturating_sub(FIXED_RESERVE_BYTES);
            most * reserve_bytes.min(FULL_RESERVE_BYTES) / FULL_RESERVE_BYTES
        });
        covered.min(self.room_for(Need::Data) / 8)
    }

    /// Whether the changes should be committed now. They are counted uncompressed until they are,
    /// so near the end of the tape or the disk a commit gives room back.
    pub fn is_commit_pressing(&self) -> bool {
        let Gauges { tape, disk, .. } = self.streamer.gauges();
        let limiting_disk = disk.filter(|disk| disk.free_bytes < tape.remaining_bytes);
        let worth_a_flush = 2 * limiting_disk.map_or(tape.flush_bytes, |disk| disk.flush_bytes);
        let changed_bytes = self.tree.changed_bytes();
        changed_bytes > worth_a_flush.min(MAX_CHANGED_BYTES)
            && changed_bytes > self.window(MAX_CHANGED_BYTES)
    }
}
