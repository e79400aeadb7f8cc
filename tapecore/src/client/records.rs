//! Moving records to and from the tape.

use super::commands::counted;
use super::{Block, Maker, Partition, Tape, TapeError};
use crate::device::Transfer;
use crate::scsi::opcode::{self, space};
use crate::scsi::{Code, Sense, SenseKey};

/// What a read or a search for a filemark met.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    /// A record, now behind the head.
    Record(Vec<u8>),
    /// A filemark, now behind the head.
    Filemark,
    /// Nothing further is recorded in that direction.
    EndOfData,
    /// Something that cannot be read back as it was written, or is longer than was allowed.
    /// The emulator is past it; a real drive may be anywhere.
    Damage,
}

/// How a search by the drive ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    /// The tape is just before a record that holds the pattern.
    Match,
    /// The tape is just past a record that cannot be read.
    Damage,
    /// There is no match from where the tape was.
    EndOfData,
    /// This drive cannot search.
    Unsupported,
}

/// What one READ met.
enum Raw {
    Found(Found),
    /// A record that is longer than was allowed. The tape is past it.
    TooLong,
}

/// Whether a write went through: early warning is not a failure.
fn is_written(sense: &Sense) -> bool {
    sense.key == SenseKey::NO_SENSE
        && (sense.end_of_medium || sense.code == Code::EARLY_WARNING)
        && !sense.deferred
}

/// The ordinary ways for a read or a space to stop.
pub(super) fn stopped_by(action: &'static str, sense: Sense) -> Result<Found, TapeError> {
    match (sense.key, sense.code) {
        _ if sense.deferred => Err(TapeError::Drive { action, sense }),
        (SenseKey::NO_SENSE, _) if sense.filemark => Ok(Found::Filemark),
        (SenseKey::BLANK_CHECK, _)
        | (SenseKey::NO_SENSE, Code::BEGINNING_OF_PARTITION | Code::END_OF_DATA) => {
            Ok(Found::EndOfData)
        }
        (_, Code::END_OF_DATA_NOT_FOUND) | (SenseKey::MEDIUM_ERROR, Code::END_OF_PARTITION) => {
            Ok(Found::EndOfData)
        }
        _ if sense.is_damage() => Ok(Found::Damage),
        _ => Err(TapeError::Drive { action, sense }),
    }
}

impl Tape {
    /// Reads the next object. A record may have up to `limit` bytes.
    pub fn read(&mut self, limit: usize) -> Result<Found, TapeError> {
        let found = self.read_object(limit)?;
        if let Found::Record(record) = &found {
            self.logbook.bytes_read += record.len() as u64;
        }
        Ok(found)
    }

    fn read_object(&mut self, limit: usize) -> Result<Found, TapeError> {
        if self.minimal {
            return self.read_run(limit);
        }
        if self.count().is_none() {
            return self.read_variable(limit);
        }
        self.counting(|tape, count, block| {
            let found = tape.read_variable(limit)?;
            count.block = Some(block + u64::from(found != Found::EndOfData));
            Ok(found)
        })
    }

    /// Reads a record of any length, and checks its CRC if it has one.
    pub(super) fn read_variable(&mut self, limit: usize) -> Result<Found, TapeError> {
        /// A record that fails its CRC was spoiled on its way here, so another try may succeed.
        const TRIES: usize = 3;
        let limit = limit.min(self.max_record_bytes);
        for attempt in 0..TRIES {
            if attempt > 0 {
                self.step_back()?;
            }
            let wanted = limit + self.protection.read_overhead();
            match self.read_raw(wanted.min(self.transfer_bytes))? {
                Raw::Found(Found::Record(data)) => {
                    if let Some(record) = self.protection.verified(data) {
                        return Ok(Found::Record(record));
                    }
                }
                Raw::Found(found) => return Ok(found),
                // The adapter may be able to carry the record without its CRC.
                Raw::TooLong if wanted > self.transfer_bytes => self.stop_protection()?,
                Raw::TooLong => break,
            }
        }
        Ok(Found::Damage)
    }

    fn step_back(&mut self) -> Result<(), TapeError> {
        self.run("reading", &counted(opcode::SPACE, space::BLOCKS, -1), Transfer::None).map(drop)
    }

    /// Reads up to `room` bytes as the drive sends them.
    fn read_raw(&mut self, room: usize) -> Result<Raw, TapeError> {
        const ACTION: &str = "reading";
        let mut record = vec![0; room];
        let command = counted(opcode::READ, 0, record.len() as i32);
        let (spare, received) = match self.ask(ACTION, &command, Transfer::In(&mut record))? {
            (None, received) if received == record.len() => {
                return Ok(Raw::Found(Found::Record(record)));
            }
            (None, _) => return Err(TapeError::Protocol { action: ACTION }),
            (
                Some(Sense {
                    key: SenseKey::NO_SENSE,
                    incorrect_length: true,
                    filemark: false,
                    deferred: false,
                    residue: Some(spare),
                    ..
                }),
                received,
            ) => (spare, received),
            (Some(sense), _) => return stopped_by(ACTION, sense).map(Raw::Found),
        };
        let Ok(spare) = usize::try_from(spare) else { return Ok(Raw::TooLong) };
        let length = record.len().saturating_sub(spare);
        record.truncate(length);
        if length < spare {
            record = record.clone();
        }
        // Some paths to a drive, QEMU's for one, drop the data of a short record and do not say so.
        // Unless the count of bytes vouches for it, the record is read again at its own length.
        if !(length..=length.next_multiple_of(4)).contains(&received) || received == length + spare
        {
            self.step_back()?;
            self.run(ACTION, &counted(opcode::READ, 0, length as i32), Transfer::In(&mut record))?;
        }
        Ok(Raw::Found(Found::Record(record)))
    }

    /// Writes a record here, which discards everything after it. It is safe only after a
    /// [`Tape::flush`], and its failure may be reported by any call up to then.
    pub fn write(&mut self, record: &[u8]) -> Result<(), TapeError> {
        if !(1..=self.max_record_bytes).contains(&record.len()) {
            return Err(TapeError::Protocol { action: "writing" });
        }
        self.logbook.bytes_written += record.len() as u64;
        if self.minimal {
            return self.write_run(record);
        }
        if record.len() + self.protection.write_overhead() > self.transfer_bytes {
            self.stop_protection()?;
        }
        let protected = self.protection.writes.map(|method| [record, &method.crc(record)].concat());
        let data = protected.as_deref().unwrap_or(record);
        self.write_object(
            "writing",
            &counted(opcode::WRITE, 0, data.len() as i32),
            Transfer::Out(data),
        )
    }

    /// Writes a filemark, buffered as a record is.
    pub fn write_filemark(&mut self) -> Result<(), TapeError> {
        const IMMEDIATE: u8 = 0x01;
        if self.minimal {
            return self.write_filemark_run();
        }
        self.write_object(
            "writing a filemark",
            &counted(opcode::WRITE_FILEMARKS, IMMEDIATE, 1),
            Transfer::None,
        )
    }

    /// Returns once everything written is on the medium. It may cost a data set of tape.
    pub fn flush(&mut self) -> Result<(), TapeError> {
        self.logbook.forget_pages();
        self.run_write(
            "flushing the drive",
            &counted(opcode::WRITE_FILEMARKS, 0, 0),
            Transfer::None,
        )
    }

    fn write_object(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<(), TapeError> {
        if self.has_unmarked_end() {
            return Err(TapeError::Unterminated);
        }
        if !self.is_appending {
            self.forget_overwritten_warning()?;
            self.allow_overwrite()?;
        }
        let warned = match self.count() {
            None => self.send_write(action, command, data)?,
            Some(_) => self.counting(|tape, count, block| {
                let warned = tape.send_write(action, command, data)?;
                count.note_written(block, command[0] == opcode::WRITE_FILEMARKS);
                Ok(warned)
            })?,
        };
        self.is_appending = true;
        if warned { self.note_warning() } else { Ok(()) }
    }

    /// Sends a write that needs no preparation: a flush, or fixed records.
    pub(super) fn run_write(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<(), TapeError> {
        if self.send_write(action, command, data)? { self.note_warning() } else { Ok(()) }
    }

    /// True if the write drew an early warning that the drive's figures may not show.
    fn send_write(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<bool, TapeError> {
        match self.ask(action, command, data)?.0 {
            None => Ok(false),
            // The emulator's own figures are exact, up to the standard warning.
            Some(sense) if is_written(&sense) => {
                Ok(self.maker != Maker::Emulator || sense.code == Code::EARLY_WARNING)
            }
            Some(sense) => Err(TapeError::Drive { action, sense }),
        }
    }

    /// Reads the object at `block`. Damage on the way there counts as damage to it.
    pub fn read_at(
        &mut self,
        partition: Partition,
        block: Block,
        limit: usize,
    ) -> Result<Found, TapeError> {
        match self.go_to(partition, block) {
            Ok(true) => self.read(limit),
            Ok(false) => Ok(Found::EndOfData),
            Err(error) if error.is_damage() => Ok(Found::Damage),
            Err(error) => Err(error),
        }
    }

    /// Has the drive look for `pattern`, of 1 to 1,024 bytes, within each record from here on.
    pub fn search(&mut self, pattern: &[u8]) -> Result<Search, TapeError> {
        const ACTION: &str = "searching";
        if ![Maker::Emulator, Maker::StorageTek].contains(&self.maker) {
            return Ok(Search::Unsupported);
        }
        let [high, low] = u16::try_from(pattern.len()).unwrap_or(u16::MAX).to_be_bytes();
        let command = [opcode::SEARCH, 0, 0, 0, 0, 0, 0, 0, high, low, 0, 0];
        match self.ask(ACTION, &command, Transfer::Out(pattern))?.0 {
            None => Ok(Search::Match),
            Some(sense) if sense.code == Code::INVALID_OPCODE => Ok(Search::Unsupported),
            Some(sense) if stopped_by(ACTION, sense)? == Found::Damage => Ok(Search::Damage),
            Some(_) => Ok(Search::EndOfData),
        }
    }
}
