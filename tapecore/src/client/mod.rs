//! The typed client: what a program that uses tape calls, whatever drive is behind the door.

mod access_order;
mod alerts;
mod append_only;
mod capacity;
mod counting;
mod ends;
mod error;
mod logs;
mod medium;
mod memory;
mod modes;
mod opening;
mod positioning;
mod protection;
mod reservation;
mod runs;
mod transport;
mod waits;
mod wraps;

use std::io::ErrorKind;

pub use access_order::Segment;
pub use append_only::WriteModes;
pub use capacity::Capacity;
pub use error::TapeError;
pub use logs::Statistics;
pub use medium::Medium;
pub use positioning::{Block, Partition, Position};
pub use transport::{Found, Search};
pub use waits::Wait;
pub use wraps::WrapMap;

use crate::cartridge::BackingDisk;
use crate::device::{Completion, Device, Transfer};
use crate::scsi::{Code, Sense, SenseKey, opcode};
use alerts::Alerts;
use counting::Count;
use logs::Logbook;
use protection::Protection;

/// A drive with a cartridge loaded.
///
/// On a drive with fixed-length records, each record and filemark here is a run of the drive's.
pub struct Tape {
    device: Box<dyn Device>,
    /// A QIC-157 drive: it has fixed records and few commands, and insists on REQUEST SENSE.
    minimal: bool,
    identity: String,
    maker: Maker,
    addressing: Addressing,
    max_record_bytes: usize,
    /// The most that one command can move, a record's CRC included.
    transfer_bytes: usize,
    protection: Protection,
    write_modes: WriteModes,
    /// Whether the tape is just past what was last written, so that the next write discards nothing.
    is_appending: bool,
    /// After a reset, a lost link or a change of cartridge, nothing that was known holds, and every
    /// command fails.
    disturbance: Option<Sense>,
    /// See [`Tape::has_unmarked_end`].
    unmarked_end: Option<Position>,
    /// Where the tape was when the drive first gave early warning, for each partition that has had it.
    warnings: Vec<Position>,
    removal_prevented: bool,
    /// The key of the persistent reservation, while it is held.
    reservation_key: Option<u64>,
    logbook: Logbook,
    alerts: Alerts,
    on_wait: Box<dyn Fn(Wait) + Send>,
}

/// A vendor's command may mean anything to another vendor's drive.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Maker {
    Emulator,
    StorageTek,
    Hp,
    Other,
}

/// How the drive is told where to go, and asked where it is.
enum Addressing {
    /// LOCATE (16), and the long form of READ POSITION.
    Long,
    /// LOCATE (10), and the short form.
    Short,
    /// Neither.
    Counted(Count),
}

const MOVE_THE_TAPE: [u8; 9] = [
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
type Answer = (Option<Sense>, usize);

impl Tape {
    /// The drive's maker, model and firmware revision.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// The longest record that the drive takes, and the adapter can carry.
    pub fn max_record_bytes(&self) -> usize {
        self.max_record_bytes
    }

    /// See [`Device::backing_disk`].
    pub fn backing_disk(&self) -> Option<BackingDisk> {
        self.device.backing_disk()
    }

    /// Runs a command whose sense the caller will interpret. It is sent again only if the drive
    /// says that it passed on some harmless news instead, and never if it has data to write.
    fn ask(
        &mut self,
        action: &'static str,
        command: &[u8],
        mut data: Transfer<'_>,
    ) -> Result<Answer, TapeError> {
        const MOST_REPEATS: usize = 8;
        for _ in 0..MOST_REPEATS {
            let again = match &mut data {
                Transfer::In(buffer) => Transfer::In(buffer),
                Transfer::None if command[0] != opcode::WRITE_FILEMARKS => Transfer::None,
                _ => break,
            };
            match self.ask_once(action, command, again)? {
                (Some(Sense { key: SenseKey::UNIT_ATTENTION, .. }), _)
                    if self.disturbance.is_none() => {}
                answer => return Ok(answer),
            }
        }
        self.ask_once(action, command, data)
    }

    fn ask_once(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<Answer, TapeError> {
        if let Some(sense) = self.disturbance {
            return Err(TapeError::Drive { action, sense });
        }
        self.is_appending &= !MOVE_THE_TAPE.contains(&command[0]);
        let unreachable = |source| TapeError::Transport { action, source };
        let completion = self.device.execute(command, data).inspect_err(|error| {
            // The kernel resets a drive that does not answer, and may keep the news to itself.
            if [ErrorKind::TimedOut, ErrorKind::ConnectionReset].contains(&error.kind()) {
                self.disturbance = Some(Sense::new(SenseKey::UNIT_ATTENTION, Code::RESET));
            }
        });
        let completion = completion.map_err(unreachable)?;
        if self.minimal && completion.status == Completion::CHECK_CONDITION {
            self.device
                .execute(&[opcode::REQUEST_SENSE, 0, 0, 0, 0, 0], Transfer::None)
                .map_err(unreachable)?;
        }
        let sense = match completion.status {
            Completion::GOOD => None,
            Completion::CHECK_CONDITION => {
                Some(Sense::parse(&completion.sense).ok_or(TapeError::Protocol { action })?)
            }
            status => return Err(TapeError::Status { action, status }),
        };
        self.disturbance = sense.filter(|sense| {
            sense.key == SenseKey::UNIT_ATTENTION
                && (sense.code.is_like(Code::MEDIUM_CHANGED) || sense.code.is_like(Code::RESET))
        });
        if sense.is_some_and(may_raise_alert) {
            self.alerts.expect_news();
        }
        Ok((sense.and_then(worth_hearing), completion.received))
    }

    /// Runs a command for which any sense is a failure.
    fn run(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<usize, TapeError> {
        match self.ask(action, command, data)? {
            (None, received) => Ok(received),
            (Some(sense), _) => Err(TapeError::Drive { action, sense }),
        }
    }

    /// As [`Tape::fetch`], but None if the drive does not have what is asked for.
    fn fetch_if_known(
        &mut self,
        action: &'static str,
        command: &[u8],
        least: usize,
        most: usize,
    ) -> Result<Option<Vec<u8>>, TapeError> {
        match self.fetch(action, command, least, most) {
            Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => Ok(None),
            result => result.map(Some),
        }
    }

    /// Whether a command that only saves time can be done without, after it has failed like this.
    /// A deferred error is about earlier writes, and is never passed over.
    fn is_survivable(&self, error: &TapeError) -> bool {
        self.disturbance.is_none() && !error.sense().is_some_and(|sense| sense.deferred)
    }

    /// As [`Tape::fetch`], for what only saves time. None if the drive does not give it.
    fn fetch_advice(
        &mut self,
        action: &'static str,
        command: &[u8],
        most: usize,
    ) -> Result<Option<Vec<u8>>, TapeError> {
        if self.minimal {
            return Ok(None);
        }
        match self.fetch(action, command, 0, most) {
            Err(error) if self.is_survivable(&error) => Ok(None),
            result => result.map(Some),
        }
    }

    /// Runs a command that returns between `least` and `most` bytes.
    fn fetch(
        &mut self,
        action: &'static str,
        command: &[u8],
        least: usize,
        most: usize,
    ) -> Result<Vec<u8>, TapeError> {
        let mut data = vec![0; most];
        let received = self.run(action, command, Transfer::In(&mut data))?;
        data.truncate(received);
        if received < least { Err(TapeError::Protocol { action }) } else { Ok(data) }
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
fn worth_hearing(sense: Sense) -> Option<Sense> {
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
fn counted(operation: u8, flags: u8, count: i32) -> [u8; 6] {
    let [_, high, middle, low] = count.to_be_bytes();
    [operation, flags, high, middle, low, 0]
}
