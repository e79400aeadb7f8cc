//! Sending one command to the drive, and decoding its status and sense.
//!
//! [`Tape::execute`] returns any sense for its caller to interpret. [`Tape::execute_checked`]
//! treats sense as an error, and [`Tape::fetch`] also returns the command's data. Each takes an
//! `action`: the words by which an error says what was being done.

use std::io::ErrorKind;

use tracing::debug;

use super::{Tape, TapeError};
use crate::device::{Completion, Transfer, execute_traced};
use crate::scsi::{Code, Sense, SenseKey, opcode};

/// Commands after which the tape may no longer be just past what was last written.
const MOTION_COMMANDS: [u8; 9] = [
    opcode::READ,
    opcode::SPACE,
    opcode::LOCATE_10,
    opcode::LOCATE_16,
    opcode::REWIND,
    opcode::SEARCH,
    opcode::ERASE,
    opcode::FORMAT_MEDIUM,
    opcode::LOAD_UNLOAD,
];

/// A command's sense, if it had any, and the number of bytes that the drive returned.
type Reply = (Option<Sense>, usize);

impl Tape {
    /// Runs a command whose sense the caller will interpret.
    ///
    /// A UNIT ATTENTION means that the command was not run. If it reports something harmless, such
    /// as changed mode pages, the command is sent again. A command that sends data or writes
    /// filemarks is never sent twice.
    pub(super) fn execute(
        &mut self,
        action: &'static str,
        command: &[u8],
        mut data: Transfer<'_>,
    ) -> Result<Reply, TapeError> {
        const MAX_REPEATS: usize = 8;
        for _ in 0..MAX_REPEATS {
            let again = match &mut data {
                Transfer::In(buffer) => Transfer::In(buffer),
                Transfer::None if command[0] != opcode::WRITE_FILEMARKS => Transfer::None,
                _ => break,
            };
            match self.execute_once(action, command, again)? {
                (Some(sense @ Sense { key: SenseKey::UNIT_ATTENTION, .. }), _)
                    if self.fatal_attention.is_none() =>
                {
                    debug!(action, %sense, "repeating a command after a harmless unit attention");
                }
                answer => return Ok(answer),
            }
        }
        self.execute_once(action, command, data)
    }

    /// Sends a command once, unless an earlier reset has made the drive unsafe to use.
    fn execute_once(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<Reply, TapeError> {
        if let Some(sense) = self.fatal_attention {
            return Err(TapeError::Drive { action, sense });
        }
        if MOTION_COMMANDS.contains(&command[0]) {
            self.is_appending = false;
            self.known_position = None;
        }
        if [opcode::WRITE, opcode::WRITE_FILEMARKS].contains(&command[0]) {
            self.known_position = None;
        }
        let transport_error = |source| TapeError::Transport { action, source };
        let completion = execute_traced(&mut *self.device, command, data).inspect_err(|error| {
            // The kernel resets a drive that does not answer, and may consume the UNIT ATTENTION
            // that reports the reset.
            if [ErrorKind::TimedOut, ErrorKind::ConnectionReset].contains(&error.kind()) {
                debug!(action, %error, "assuming that the drive was reset");
                self.fatal_attention = Some(Sense::new(SenseKey::UNIT_ATTENTION, Code::RESET));
            }
        });
        let completion = completion.map_err(transport_error)?;
        if self.is_qic157 && completion.status == Completion::CHECK_CONDITION {
            let request_sense = [opcode::REQUEST_SENSE, 0, 0, 0, 0, 0];
            execute_traced(&mut *self.device, &request_sense, Transfer::None)
                .map_err(transport_error)?;
        }
        let sense = match completion.status {
            Completion::GOOD => None,
            Completion::CHECK_CONDITION => {
                Some(Sense::parse(&completion.sense).ok_or(TapeError::Protocol { action })?)
            }
            status => return Err(TapeError::Status { action, status }),
        };
        self.fatal_attention = sense.filter(|sense| {
            sense.key == SenseKey::UNIT_ATTENTION
                && (sense.code.is_like(Code::MEDIUM_CHANGED) || sense.code.is_like(Code::RESET))
        });
        if let Some(sense) = self.fatal_attention {
            debug!(action, %sense, "the drive was reset or its cartridge was changed");
        }
        if sense.is_some_and(may_raise_alert) {
            self.alerts.mark_stale();
        }
        Ok((sense.and_then(significant_sense), completion.received))
    }

    /// Runs a command for which any sense is a failure.
    pub(super) fn execute_checked(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<usize, TapeError> {
        match self.execute(action, command, data)? {
            (None, received) => Ok(received),
            (Some(sense), _) => Err(TapeError::Drive { action, sense }),
        }
    }

    /// As [`Tape::fetch`], but returns None if the drive does not support the request.
    pub(super) fn fetch_if_supported(
        &mut self,
        action: &'static str,
        command: &[u8],
        min_bytes: usize,
        max_bytes: usize,
    ) -> Result<Option<Vec<u8>>, TapeError> {
        match self.fetch(action, command, min_bytes, max_bytes) {
            Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => Ok(None),
            result => result.map(Some),
        }
    }

    /// Whether work can go on after an optional command has failed with `error`. It cannot after a
    /// reset, or after a deferred error, which reports that an earlier write failed.
    pub(super) fn can_ignore(&self, error: &TapeError) -> bool {
        self.fatal_attention.is_none() && !error.sense().is_some_and(|sense| sense.deferred)
    }

    /// As [`Tape::fetch`], for optional data that only saves time. Returns None after any failure
    /// that can be ignored.
    pub(super) fn fetch_hint(
        &mut self,
        action: &'static str,
        command: &[u8],
        max_bytes: usize,
    ) -> Result<Option<Vec<u8>>, TapeError> {
        if self.is_qic157 {
            return Ok(None);
        }
        match self.fetch(action, command, 0, max_bytes) {
            Err(error) if self.can_ignore(&error) => {
                debug!(%error, "going on without an optional command");
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    /// Runs a command that must return between `min_bytes` and `max_bytes` of data.
    pub(super) fn fetch(
        &mut self,
        action: &'static str,
        command: &[u8],
        min_bytes: usize,
        max_bytes: usize,
    ) -> Result<Vec<u8>, TapeError> {
        let mut data = vec![0; max_bytes];
        let received = self.execute_checked(action, command, Transfer::In(&mut data))?;
        data.truncate(received);
        if received < min_bytes { Err(TapeError::Protocol { action }) } else { Ok(data) }
    }
}

/// Whether the drive may have raised a TapeAlert flag along with `sense`. Filemarks, short records,
/// the end of data and unsupported commands are routine, and raise none.
fn may_raise_alert(sense: Sense) -> bool {
    match sense.key {
        SenseKey::NO_SENSE => sense.code == Code::CLEANING_REQUESTED,
        SenseKey::BLANK_CHECK | SenseKey::ILLEGAL_REQUEST => false,
        _ => true,
    }
}

/// Returns None for sense that means success, such as a recovered error or a request for cleaning.
/// If such sense also reports a filemark, an end of the tape or a record's length, it is returned
/// with the key NO SENSE.
fn significant_sense(sense: Sense) -> Option<Sense> {
    if ![SenseKey::NO_SENSE, SenseKey::RECOVERED_ERROR].contains(&sense.key) {
        return Some(sense);
    }
    let at_limit = [Code::BEGINNING_OF_PARTITION, Code::END_OF_DATA, Code::EARLY_WARNING]
        .contains(&sense.code);
    let describes_tape =
        sense.filemark || sense.end_of_medium || sense.incorrect_length || at_limit;
    // A command that is answered with deferred sense was not run, so that is never success.
    (describes_tape || sense.deferred).then_some(Sense { key: SenseKey::NO_SENSE, ..sense })
}

/// A six-byte command with a 24-bit count in bytes 2 to 4, such as READ, WRITE or SPACE.
pub(super) fn command_with_count(operation: u8, flags: u8, count: i32) -> [u8; 6] {
    let [_, high, middle, low] = count.to_be_bytes();
    [operation, flags, high, middle, low, 0]
}
