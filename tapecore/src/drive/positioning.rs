//! Moving the tape without writing, and reporting its position.
//!
//! The position is a partition and an object number. Each data set records how many objects and
//! filemarks precede it, so the drive can seek by either count without reading all that is between.
//!
//! Spacing works from the number of filemarks before the position. To space over filemarks, the
//! drive adds the host's count to that number, and seeks the filemark that results. To space over
//! blocks, it goes to the target and counts again. If the number has changed, the move crossed a
//! filemark, and the drive stops just past the first one that it crossed.
//!
//! Inside an unreadable stretch of tape the number is not known, but the counts at the two ends of
//! the stretch bound it. The drive takes the bound that cannot miss a filemark: for the start of a
//! move, the lower going forward and the upper going back. If the filemark that it then seeks is
//! unreadable, it reports a medium error and stops past the damage, or at the target of a move by
//! blocks if that comes first.

use std::ops::RangeInclusive;

use super::capacity::Limit;
use super::read_buffer::SeekResult;
use super::reading::{END_OF_DATA, FILEMARK, image_failure};
use super::{Command, Drive, INVALID_FIELD, Outcome};
use crate::recording::dsit::Tally;
use crate::scsi::opcode::space;
use crate::scsi::{Code, Sense, SenseKey};

const BEGINNING: Sense = Sense::new(SenseKey::NO_SENSE, Code::BEGINNING_OF_PARTITION);

/// Flags in the first byte of READ POSITION's data.
const AT_BEGINNING: u8 = 0x80;
const PAST_EARLY_WARNING: u8 = 0x40;
const PAST_PROGRAMMABLE_WARNING: u8 = 0x01;

impl Drive {
    /// Loads or unloads. Either leaves the tape at the beginning of partition 0.
    pub(super) fn set_loaded(&mut self, load: bool, retension: bool) -> Outcome {
        if let Some(lack) = self.lack_of_tape {
            return self.set_loaded_without_tape(load, lack);
        }
        self.finish_writing()?;
        let geometry = &self.cartridge.geometry;
        let was_loaded = std::mem::replace(&mut self.loaded, load);
        if load == was_loaded {
            self.mechanism.move_to(geometry, 0, 0);
        } else if load {
            self.mechanism.load(geometry);
            self.alerts.note_load();
        } else {
            self.mechanism.unload(geometry);
        }
        if retension {
            self.mechanism.retension(geometry);
        }
        self.partition = 0;
        self.object = 0;
        if load { self.require_ready() } else { Ok(()) }
    }

    pub(super) fn rewind(&mut self, _: &mut Command<'_>) -> Outcome {
        self.locate(None, 0)
    }

    pub(super) fn locate_10(&mut self, command: &mut Command<'_>) -> Outcome {
        self.locate(command.bit(1, 1).then(|| command.byte(8)), command.number(3..7))
    }

    pub(super) fn locate_end(&mut self, partition: Option<u8>) -> Outcome {
        self.change_partition(partition)?;
        self.go_to(self.end().objects)
    }

    /// Moves to the start of logical file `file`, which is just after that many filemarks.
    pub(super) fn locate_file(&mut self, partition: Option<u8>, file: u64) -> Outcome {
        self.change_partition(partition)?;
        let object = match file {
            0 => 0,
            _ if file > self.end().filemarks => u64::MAX,
            _ => self.find_filemark(file - 1, 1)? + 1,
        };
        self.locate(None, object)
    }

    pub(super) fn space(&mut self, command: &mut Command<'_>) -> Outcome {
        self.space_by(command.byte(1) & 0x0f, command.signed(2..5))
    }

    pub(super) fn space_by(&mut self, code: u8, count: i64) -> Outcome {
        match code {
            space::END_OF_DATA => self.locate_end(None),
            space::BLOCKS | space::FILEMARKS if count == 0 => self.finish_writing(),
            space::BLOCKS => self.finish_writing().and_then(|()| self.space_blocks(count)),
            space::FILEMARKS => self.finish_writing().and_then(|()| self.space_filemarks(count)),
            _ => Err(INVALID_FIELD),
        }
    }

    /// READ POSITION's flags for the beginning of the partition and the two warnings: BOP, EOP and
    /// BPEW.
    pub(super) fn position_flags(&mut self) -> Outcome<u8> {
        let mut flags = if self.object == 0 { AT_BEGINNING } else { 0 };
        if self.is_past(Limit::EarlyWarning)? {
            flags |= PAST_EARLY_WARNING;
        }
        if self.ssc.programmable_warning_bytes() > 0 && self.is_past(Limit::ProgrammableWarning)? {
            flags |= PAST_PROGRAMMABLE_WARNING;
        }
        Ok(flags)
    }

    /// Whether the position is beyond `limit`.
    fn is_past(&mut self, limit: Limit) -> Outcome<bool> {
        if !self.data_ends_past(limit)? {
            return Ok(false);
        }
        if self.write_state.recorder().is_some() || self.object == self.end().objects {
            return Ok(true);
        }
        let data_set = self.data_set_of(self.partition, self.object)?;
        Ok(data_set >= self.data_sets_before(self.partition, limit))
    }

    /// The data set in which a recorded object begins. The tape does not move.
    pub(super) fn data_set_of(&mut self, partition: u8, object: u64) -> Outcome<u32> {
        let data_sets = self.cartridge.end(partition).data_sets;
        let found = self
            .cartridge
            .image
            .last_found(partition, data_sets, |dsit| dsit.begun.objects <= object);
        Ok(found.map_err(image_failure)?.map_or(0, |known| known.number()))
    }

    fn end(&self) -> Tally {
        self.cartridge.end(self.partition).tally
    }

    fn change_partition(&mut self, partition: Option<u8>) -> Outcome {
        let partition = partition.unwrap_or(self.partition);
        if partition >= self.cartridge.geometry.layout.partitions() {
            return Err(INVALID_FIELD);
        }
        self.finish_writing()?;
        if std::mem::replace(&mut self.partition, partition) != partition {
            self.object = 0;
        }
        Ok(())
    }

    pub(super) fn locate(&mut self, partition: Option<u8>, object: u64) -> Outcome {
        self.change_partition(partition)?;
        self.go_to(object.min(self.end().objects))?;
        if self.object < object { Err(END_OF_DATA) } else { Ok(()) }
    }

    /// Moves to just before `object`, which is not beyond the end of data.
    fn go_to(&mut self, object: u64) -> Outcome {
        self.object = object;
        let end = self.cartridge.end(self.partition);
        if object == 0 || object == end.tally.objects {
            let data_set = if object == 0 { 0 } else { end.data_sets };
            self.mechanism.move_to(&self.cartridge.geometry, self.partition, data_set);
            return Ok(());
        }
        self.seek(|tally| tally.objects <= object).map(drop)
    }

    /// How many filemarks precede the position. In an unreadable part of the tape only bounds are
    /// known.
    pub(super) fn filemarks_before(&mut self) -> Outcome<RangeInclusive<u64>> {
        let object = self.object;
        let exactly = match self.write_state.recorder() {
            Some(recorder) => recorder.filemarks(),
            None if object == 0 => 0,
            None if object >= self.end().objects => self.end().filemarks,
            None => match self.seek(|tally| tally.objects <= object)? {
                SeekResult::Object(_, frame) => frame.before.filemarks,
                SeekResult::Gap { start, .. } if start.objects == object => start.filemarks,
                SeekResult::Gap { start, end } => return Ok(start.filemarks..=end.filemarks),
            },
        };
        Ok(exactly..=exactly)
    }

    /// The number of filemarks before the position. If only bounds are known, it is the one that
    /// keeps a move by `count` from missing a filemark that it might cross.
    fn assumed_filemarks_before(&mut self, count: i64) -> Outcome<i64> {
        let bounds = self.filemarks_before()?;
        Ok(*if count > 0 { bounds.start() } else { bounds.end() } as i64)
    }

    /// The object number of a filemark, counting filemarks from 0. If it is unreadable, the tape
    /// stops past the damage in the direction of `count`, so that the host can continue from there.
    fn find_filemark(&mut self, filemark_number: u64, count: i64) -> Outcome<u64> {
        match self.seek(|tally| tally.filemarks <= filemark_number)? {
            SeekResult::Object(_, frame) => Ok(frame.before.objects),
            SeekResult::Gap { start, end } => {
                self.object =
                    if count > 0 { end.objects } else { start.objects }.min(self.end().objects);
                Err(self.report_unreadable())
            }
        }
    }

    fn space_filemarks(&mut self, count: i64) -> Outcome {
        let filemarks_behind = self.assumed_filemarks_before(count)?;
        let total = self.end().filemarks as i64;
        let target = filemarks_behind + count;
        if target < 0 {
            self.go_to(0)?;
            return Err(BEGINNING.with_residue(-target));
        }
        if target > total {
            self.go_to(self.end().objects)?;
            return Err(END_OF_DATA.with_residue(target - total));
        }
        self.object = if count > 0 {
            self.find_filemark(target as u64 - 1, count)? + 1
        } else {
            self.find_filemark(target as u64, count)?
        };
        Ok(())
    }

    /// Moves to the target, and then compares the filemarks before it with those before the start.
    /// If they differ, the move stops just past the first filemark that it crossed.
    fn space_blocks(&mut self, count: i64) -> Outcome {
        let from = self.object;
        let filemarks_behind = self.assumed_filemarks_before(count)?;
        let target = from.saturating_add_signed(count).min(self.end().objects);
        self.go_to(target)?;
        if self.assumed_filemarks_before(-count)? != filemarks_behind {
            let filemark_number =
                if count > 0 { filemarks_behind } else { (filemarks_behind - 1).max(0) };
            let filemark = self.find_filemark(filemark_number as u64, count).map_err(|sense| {
                self.object = self.object.clamp(from.min(target), from.max(target));
                sense.with_residue(count.abs() - self.object.abs_diff(from) as i64)
            })?;
            self.object = filemark + u64::from(count > 0);
            let records = filemark.abs_diff(from) as i64 - i64::from(count < 0);
            return Err(FILEMARK.with_residue(count.abs() - records));
        }
        match count.abs() - target.abs_diff(from) as i64 {
            0 => Ok(()),
            left if count > 0 => Err(END_OF_DATA.with_residue(left)),
            left => Err(BEGINNING.with_residue(left)),
        }
    }
}
