//! Reading, writing and searching records and filemarks.

use tracing::debug;

use super::commands::command_with_count;
use super::{Block, Partition, Tape, TapeError, Vendor};
use crate::device::Transfer;
use crate::scsi::opcode::{self, space};
use crate::scsi::{Code, Sense, SenseKey};

/// What a read, or a move to the next filemark, found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    /// A record, now behind the head.
    Record(Vec<u8>),
    /// A filemark, now behind the head.
    Filemark,
    /// Nothing further is recorded in that direction.
    EndOfData,
    /// A record that cannot be read back as it was written, or is longer than the caller's limit.
    /// The emulator stops just past it, but a real drive may stop anywhere.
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

/// The result of one READ command, before any CRC is checked.
pub(super) enum ReadOutcome {
    Found(Found),
    /// A record that is longer than the buffer. The tape is past it.
    TooLong,
}

/// Whether `sense` reports only early warning, which means that the write succeeded.
fn is_early_warning(sense: &Sense) -> bool {
    sense.key == SenseKey::NO_SENSE
        && (sense.end_of_medium || sense.code == Code::EARLY_WARNING)
        && !sense.deferred
}

/// Why a READ or SPACE stopped: at a filemark, at the end of data or at damage. Any other sense is
/// an error.
///
/// A medium error is damage even if its code speaks of an end, such as 14/03 or 00/02. A drive also
/// gives those in the middle of a tape, and believing them would hide everything beyond.
pub(super) fn stop_reason(action: &'static str, sense: Sense) -> Result<Found, TapeError> {
    match (sense.key, sense.code) {
        _ if sense.deferred => Err(TapeError::Drive { action, sense }),
        (SenseKey::NO_SENSE, _) if sense.filemark => Ok(Found::Filemark),
        (SenseKey::BLANK_CHECK, _)
        | (SenseKey::NO_SENSE, Code::BEGINNING_OF_PARTITION | Code::END_OF_DATA) => {
            Ok(Found::EndOfData)
        }
        _ if sense.is_damage() => Ok(Found::Damage),
        _ => Err(TapeError::Drive { action, sense }),
    }
}

impl Tape {
    /// Reads the next object. A record may have up to `limit` bytes.
    pub fn read(&mut self, limit: usize) -> Result<Found, TapeError> {
        if self.is_at_unmarked_end()? {
            return Ok(Found::EndOfData);
        }
        let found = match self.encrypted {
            Some(_) => self.read_encrypted(limit)?,
            None => self.read_object(limit)?,
        };
        if let Found::Record(record) = &found {
            self.log_cache.bytes_read += record.len() as u64;
        }
        Ok(found)
    }

    pub(super) fn read_object(&mut self, limit: usize) -> Result<Found, TapeError> {
        if self.is_qic157 {
            return self.read_run(limit);
        }
        if self.counter().is_none() {
            return self.read_variable(limit);
        }
        self.with_counter(|tape, counter, block| {
            let found = tape.read_variable(limit)?;
            counter.block = Some(block + u64::from(found != Found::EndOfData));
            Ok(found)
        })
    }

    /// Reads a record of any length, and checks its CRC if it has one.
    fn read_variable(&mut self, limit: usize) -> Result<Found, TapeError> {
        /// A record that fails its CRC was corrupted between the drive and the host, so reading it
        /// again may succeed.
        const TRIES: usize = 3;
        let limit = limit.min(self.max_record_bytes);
        for attempt in 0..TRIES {
            if attempt > 0 {
                self.step_back()?;
            }
            let wanted = limit + self.protection.read_overhead();
            match self.read_raw(wanted.min(self.max_transfer_bytes))? {
                ReadOutcome::Found(Found::Record(data)) => {
                    if let Some(record) = self.protection.verified(data) {
                        return Ok(Found::Record(record));
                    }
                    debug!(attempt = attempt + 1, "a record that was read does not match its CRC");
                }
                ReadOutcome::Found(found) => return Ok(found),
                // The adapter may be able to carry the record without its CRC.
                ReadOutcome::TooLong if wanted > self.max_transfer_bytes => {
                    debug!(
                        "turning protection off, to read a record that is too long with its CRC"
                    );
                    self.stop_protection()?;
                }
                ReadOutcome::TooLong => break,
            }
        }
        Ok(Found::Damage)
    }

    fn step_back(&mut self) -> Result<(), TapeError> {
        self.execute_checked(
            "reading",
            &command_with_count(opcode::SPACE, space::BLOCKS, -1),
            Transfer::None,
        )
        .map(drop)
    }

    /// Reads one record of up to `buffer_bytes`, with its CRC if the drive adds one.
    pub(super) fn read_raw(&mut self, buffer_bytes: usize) -> Result<ReadOutcome, TapeError> {
        const ACTION: &str = "reading";
        let mut record = vec![0; buffer_bytes];
        let command = command_with_count(opcode::READ, 0, record.len() as i32);
        let (residue, received) = match self.execute(ACTION, &command, Transfer::In(&mut record))? {
            (None, received) if received == record.len() => {
                return Ok(ReadOutcome::Found(Found::Record(record)));
            }
            (None, _) => return Err(TapeError::Protocol { action: ACTION }),
            (
                Some(Sense {
                    key: SenseKey::NO_SENSE,
                    incorrect_length: true,
                    filemark: false,
                    deferred: false,
                    residue: Some(residue),
                    ..
                }),
                received,
            ) => (residue, received),
            (Some(sense), _) => return stop_reason(ACTION, sense).map(ReadOutcome::Found),
        };
        // The residue is the buffer's length minus the record's, so it is negative if that is too
        // long.
        let Ok(residue) = usize::try_from(residue) else { return Ok(ReadOutcome::TooLong) };
        let length = record.len().saturating_sub(residue);
        record.truncate(length);
        if length < residue {
            // The copy is no larger than the record, so the mostly unused buffer is freed.
            record = record.clone();
        }
        // Some paths to a drive, such as QEMU's, silently drop the data of a short record. Unless
        // the count of bytes received confirms that the data came, the record is read again at its
        // own length. A count of the whole buffer confirms nothing, and an adapter may pad to a
        // multiple of four bytes.
        let is_confirmed = (length..=length.next_multiple_of(4)).contains(&received)
            && received != length + residue;
        if !is_confirmed {
            debug!(length, received, "reading a short record again at its own length");
            self.step_back()?;
            self.execute_checked(
                ACTION,
                &command_with_count(opcode::READ, 0, length as i32),
                Transfer::In(&mut record),
            )?;
        }
        Ok(ReadOutcome::Found(Found::Record(record)))
    }

    /// Writes a record at the current position, which discards everything after it.
    ///
    /// The drive buffers the record, so it is durable only after a [`Tape::flush`]. If the drive
    /// fails to write it, any call up to and including that flush may return the error.
    pub fn write(&mut self, record: &[u8]) -> Result<(), TapeError> {
        match self.encrypted {
            Some(_) if !record.is_empty() => self.write_encrypted(record),
            _ => self.write_as_given(record),
        }
    }

    pub(super) fn write_as_given(&mut self, record: &[u8]) -> Result<(), TapeError> {
        if !(1..=self.max_record_bytes).contains(&record.len()) {
            return Err(TapeError::Protocol { action: "writing" });
        }
        self.log_cache.bytes_written += record.len() as u64;
        if self.is_qic157 {
            return self.write_run(record);
        }
        if record.len() + self.protection.write_overhead() > self.max_transfer_bytes {
            debug!("turning protection off, to write a record that is too long with its CRC");
            self.stop_protection()?;
        }
        let protected = self.protection.writes.map(|method| [record, &method.crc(record)].concat());
        let data = protected.as_deref().unwrap_or(record);
        self.write_object(
            "writing",
            &command_with_count(opcode::WRITE, 0, data.len() as i32),
            Transfer::Out(data),
        )
    }

    /// Writes a filemark. Like a record, it is durable only after a [`Tape::flush`].
    pub fn write_filemark(&mut self) -> Result<(), TapeError> {
        const IMMEDIATE: u8 = 0x01;
        self.require_unlocked()?;
        if self.is_qic157 {
            return self.write_filemark_run();
        }
        self.write_object(
            "writing a filemark",
            &command_with_count(opcode::WRITE_FILEMARKS, IMMEDIATE, 1),
            Transfer::None,
        )
    }

    /// Returns once everything written is on the medium. The drive pads its current data set, so
    /// each flush may waste that much tape.
    pub fn flush(&mut self) -> Result<(), TapeError> {
        self.log_cache.invalidate();
        self.write_and_note_warning(
            "flushing the drive",
            &command_with_count(opcode::WRITE_FILEMARKS, 0, 0),
            Transfer::None,
        )?;
        self.require_key_kept()
    }

    /// Writes one record or filemark, and keeps track of the position and of early warning.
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
        let warned = match self.counter() {
            None => self.send_write(action, command, data)?,
            Some(_) => self.with_counter(|tape, counter, block| {
                let warned = tape.send_write(action, command, data)?;
                counter.note_written(block, command[0] == opcode::WRITE_FILEMARKS);
                Ok(warned)
            })?,
        };
        self.is_appending = true;
        if warned { self.note_early_warning() } else { Ok(()) }
    }

    /// Sends a flush or a write of fixed-length blocks, which need none of the preparation in
    /// [`Tape::write_object`].
    pub(super) fn write_and_note_warning(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<(), TapeError> {
        if self.send_write(action, command, data)? { self.note_early_warning() } else { Ok(()) }
    }

    /// Sends a write. Returns true if the drive gave an early warning that its reported capacity
    /// may not reflect.
    fn send_write(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<bool, TapeError> {
        match self.execute(action, command, data)?.0 {
            None => Ok(false),
            // The emulator's reported capacity reflects the standard early warning exactly, so only
            // its programmable early warning has to be remembered.
            Some(sense) if is_early_warning(&sense) => {
                Ok(self.vendor != Vendor::Emulator || sense.code == Code::EARLY_WARNING)
            }
            Some(sense) => Err(TapeError::Drive { action, sense }),
        }
    }

    /// Reads the object at `block`. If damage stops the tape from getting there, the result is
    /// [`Found::Damage`].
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
        // The drive would pass over a record that has been moved, which only the host can notice.
        if ![Vendor::Emulator, Vendor::StorageTek].contains(&self.vendor)
            || self.encrypted.is_some()
        {
            return Ok(Search::Unsupported);
        }
        let [high, low] = u16::try_from(pattern.len()).unwrap_or(u16::MAX).to_be_bytes();
        let command = [opcode::SEARCH, 0, 0, 0, 0, 0, 0, 0, high, low, 0, 0];
        match self.execute(ACTION, &command, Transfer::Out(pattern))?.0 {
            None => Ok(Search::Match),
            Some(sense) if sense.code == Code::INVALID_OPCODE => Ok(Search::Unsupported),
            Some(sense) if stop_reason(ACTION, sense)? == Found::Damage => Ok(Search::Damage),
            Some(_) => Ok(Search::EndOfData),
        }
    }
}
