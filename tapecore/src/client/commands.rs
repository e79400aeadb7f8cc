//! Sending one command to the drive.

use std::io::ErrorKind;

use tracing::debug;

use super::{Tape, TapeError};
use crate::device::{Completion, Transfer, execute_traced};
use crate::scsi::{Code, Sense, SenseKey, opcode};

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

/// A command's sense, if it had any, and how many bytes came in.
type Reply = (Option<Sense>, usize);

impl Tape {
    /// Runs a command whose sense the caller will interpret. It is sent again only if the drive
    /// says that it passed on some harmless news instead, and never if it has data to write.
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

    fn execute_once(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<Reply, TapeError> {
        if let Some(sense) = self.fatal_attention {
            return Err(TapeError::Drive { action, sense });
        }
        self.is_appending &= !MOTION_COMMANDS.contains(&command[0]);
        let unreachable = |source| TapeError::Transport { action, source };
        let completion = execute_traced(&mut *self.device, command, data).inspect_err(|error| {
            // The kernel resets a drive that does not answer, and may keep the news to itself.
            if [ErrorKind::TimedOut, ErrorKind::ConnectionReset].contains(&error.kind()) {
                debug!(action, %error, "assuming that the drive was reset");
                self.fatal_attention = Some(Sense::new(SenseKey::UNIT_ATTENTION, Code::RESET));
            }
        });
        let completion = completion.map_err(unreachable)?;
        if self.is_qic157 && completion.status == Completion::CHECK_CONDITION {
            let request_sense = [opcode::REQUEST_SENSE, 0, 0, 0, 0, 0];
            execute_traced(&mut *self.device, &request_sense, Transfer::None)
                .map_err(unreachable)?;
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

    /// As [`Tape::fetch`], but None if the drive does not have what is asked for.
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

    /// Whether a command that only saves time can be done without, after it has failed like this.
    /// A deferred error is about earlier writes, and is never passed over.
    pub(super) fn can_ignore(&self, error: &TapeError) -> bool {
        self.fatal_attention.is_none() && !error.sense().is_some_and(|sense| sense.deferred)
    }

    /// As [`Tape::fetch`], for what only saves time. None if the drive does not give it.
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

    /// Runs a command that returns between `least` and `most` bytes.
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

/// Filemarks, short records, the end of data and unknown commands are routine, and raise none.
fn may_raise_alert(sense: Sense) -> bool {
    match sense.key {
        SenseKey::NO_SENSE => sense.code == Code::CLEANING_REQUESTED,
        SenseKey::BLANK_CHECK | SenseKey::ILLEGAL_REQUEST => false,
        _ => true,
    }
}

/// A recovered error or a plea for cleaning is success, but for whatever it says about the tape.
fn significant_sense(sense: Sense) -> Option<Sense> {
    if ![SenseKey::NO_SENSE, SenseKey::RECOVERED_ERROR].contains(&sense.key) {
        return Some(sense);
    }
    let at_limit = [Code::BEGINNING_OF_PARTITION, Code::END_OF_DATA, Code::EARLY_WARNING]
        .contains(&sense.code);
    let says_more = sense.filemark || sense.end_of_medium || sense.incorrect_length || at_limit;
    // A deferred report takes the place of the command that it answers, which was not run.
    (says_more || sense.deferred).then_some(Sense { key: SenseKey::NO_SENSE, ..sense })
}

/// A six-byte command block whose bytes 2 to 4 are one number.
pub(super) fn command_with_count(operation: u8, flags: u8, count: i32) -> [u8; 6] {
    let [_, high, middle, low] = count.to_be_bytes();
    [operation, flags, high, middle, low, 0]
}
