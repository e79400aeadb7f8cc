//! Moving the tape without writing, and knowing where it is.

use std::ops::RangeInclusive;

use super::capacity::Limit;
use super::player::Spot;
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
        self.finish_writing()?;
        let geometry = &self.cartridge.geometry;
        match (std::mem::replace(&mut self.loaded, load), load) {
            (false, true) => {
                self.mechanism.load(geometry);
                self.alerts.note_load();
            }
            (true, false) => self.mechanism.unload(geometry),
            _ => self.mechanism.move_to(geometry, 0, 0),
        }
        if retension {
            self.mechanism.retension(geometry);
        }
        (self.partition, self.object) = (0, 0);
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

    /// Goes to just after so many filemarks.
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

    /// The BOP, EOP and BPEW flags of READ POSITION.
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

    /// How many filemarks precede the position. Inside a gap, only bounds are known.
    pub(super) fn filemarks_before(&mut self) -> Outcome<RangeInclusive<u64>> {
        let object = self.object;
        let exactly = match self.write_state.recorder() {
            Some(recorder) => recorder.filemarks(),
            None if object == 0 => 0,
            None if object >= self.end().objects => self.end().filemarks,
            None => match self.seek(|tally| tally.objects <= object)? {
                Spot::Object(_, frame) => frame.before.filemarks,
                Spot::Gap { start, .. } if start.objects == object => start.filemarks,
                Spot::Gap { start, end } => return Ok(start.filemarks..=end.filemarks),
            },
        };
        Ok(exactly..=exactly)
    }

    /// The filemarks before the position, as a move by `count` must assume them: no filemark that
    /// it might cross may be missed.
    fn filemarks_behind_move(&mut self, count: i64) -> Outcome<i64> {
        let bounds = self.filemarks_before()?;
        Ok(*if count > 0 { bounds.start() } else { bounds.end() } as i64)
    }

    /// The object that is filemark number `ordinal`. If it cannot be read, the tape stops on the
    /// far side of the damage, so that the host can go on from there.
    fn find_filemark(&mut self, ordinal: u64, count: i64) -> Outcome<u64> {
        match self.seek(|tally| tally.filemarks <= ordinal)? {
            Spot::Object(_, frame) => Ok(frame.before.objects),
            Spot::Gap { start, end } => {
                self.object =
                    if count > 0 { end.objects } else { start.objects }.min(self.end().objects);
                Err(self.unreadable())
            }
        }
    }

    fn space_filemarks(&mut self, count: i64) -> Outcome {
        let (behind, total) = (self.filemarks_behind_move(count)?, self.end().filemarks as i64);
        let target = behind + count;
        if target < 0 {
            self.go_to(0)?;
            return Err(BEGINNING.with_residue(-target));
        }
        if target > total {
            self.go_to(self.end().objects)?;
            return Err(END_OF_DATA.with_residue(target - total));
        }
        self.object = match count > 0 {
            true => self.find_filemark(target as u64 - 1, count)? + 1,
            false => self.find_filemark(target as u64, count)?,
        };
        Ok(())
    }

    fn space_blocks(&mut self, count: i64) -> Outcome {
        let (from, behind) = (self.object, self.filemarks_behind_move(count)?);
        let target = from.saturating_add_signed(count).min(self.end().objects);
        self.go_to(target)?;
        if self.filemarks_behind_move(-count)? != behind {
            let ordinal = if count > 0 { behind } else { (behind - 1).max(0) };
            let filemark = self.find_filemark(ordinal as u64, count).map_err(|sense| {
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
