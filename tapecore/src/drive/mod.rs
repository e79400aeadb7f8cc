//! The emulated drive: one engine, under the command set of whichever model it is.
//!
//! `ssc` (SCSI stream commands, for LTO and T10000) and `qic157` (ATAPI packets, for Travan) parse
//! command blocks, and keep the state that only their drives have. They call the engine, which is
//! `reading`, `writing`, `positioning` and `capacity`. The engine writes through a `recorder` and
//! reads through a `read_buffer`.
//!
//! The methods of [`Drive`] are in these files:
//!
//! | Methods | Files |
//! |---|---|
//! | Make a drive, and accept a command | this one |
//! | Read records | `reading` |
//! | Write, flush and erase | `writing` |
//! | Load, locate, space and report the position | `positioning` |
//! | Work out the room left, and warn of the end | `capacity` |
//! | Report TapeAlert flags and counters | `alerts`, `counters` |
//! | Parse and answer commands | `ssc/*`, `qic157/*` |
//!
//! A [`Drive`] always has a cartridge. [`DriveBay`] is a drive that may also be empty, and
//! `ports` connects one to a robot.
//!
//! An object is a record or a filemark. Its number in its partition is what a host calls a block
//! number.

mod alerts;
mod bay;
mod capacity;
mod command;
mod counters;
mod held_sense;
mod mode_page;
mod model;
mod nameplate;
mod ports;
mod positioning;
mod qic157;
mod quirks;
mod read_buffer;
mod read_errors;
mod reading;
mod real_time;
mod recorder;
mod spooler;
mod ssc;
mod workers;
mod write_state;
mod writing;

use std::io;

use tracing::debug;

pub use bay::DriveBay;
pub(crate) use bay::DriveStatus;
pub(crate) use command::Command;
pub use model::Model;
pub(crate) use nameplate::emulated_serial;
pub(crate) use ports::AutomationPort;
pub use ports::HostPort;
pub use quirks::Quirks;

use crate::cartridge::{BackingDisk, Cartridge};
use crate::device::{Completion, Device, Transfer};
use crate::mechanics::Mechanism;
use crate::media::Media;
use crate::recording::Flaws;
use crate::recording::head::Head;
use crate::scsi::{Code, Sense, SenseKey, TapeAlert};
use alerts::Alerts;
use counters::Counters;
use held_sense::HeldSense;
use model::CommandSet;
use nameplate::Nameplate;
use read_buffer::ReadBuffer;
use read_errors::ReadErrors;
use real_time::RealTimeClock;
use recorder::Recorder;
use write_state::WriteState;

/// GOOD, or CHECK CONDITION with its sense.
type Outcome<T = ()> = Result<T, Sense>;
type Handler = fn(&mut Drive, &mut Command<'_>) -> Outcome;

const NO_SENSE: Sense = Sense::new(SenseKey::NO_SENSE, Code::NONE);
const INVALID_OPCODE: Sense = Sense::illegal(Code::INVALID_OPCODE);
const INVALID_FIELD: Sense = Sense::illegal(Code::INVALID_FIELD_IN_COMMAND);
const INVALID_PARAMETER: Sense = Sense::illegal(Code::INVALID_FIELD_IN_PARAMETERS);
const SHORT_PARAMETER_LIST: Sense = Sense::illegal(Code::PARAMETER_LIST_LENGTH);

/// How to set a drive up.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct DriveOptions {
    /// The model. None, the default, chooses the drive that is made for the cartridge.
    pub model: Option<&'static Model>,
    /// Defects, a dead channel or noise. There are none by default.
    pub flaws: Flaws,
    /// Whether commands take real time. They do not by default.
    pub timing: Timing,
    /// The number from which INQUIRY's serial number is made. With None, every drive has the same
    /// one.
    pub serial: Option<u32>,
    /// Switches off what only the emulator has, or adds the troubles of real drives. None, by default.
    pub quirks: Quirks,
}

/// Whether commands take the time that the drive's mechanism counts for them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Timing {
    /// Commands return at once, and the host is modelled as infinitely fast.
    #[default]
    Virtual,
    /// A command returns when the mechanism would have, and a slow host makes the tape stop.
    Real,
}

/// A tape drive with a cartridge in it. Dropping it is a power cut: whatever is still in its
/// buffer is lost.
pub struct Drive {
    /// Declared first, so that the recorder's thread ends before the cartridge is unlocked.
    write_state: WriteState,
    read_buffer: ReadBuffer,
    cartridge: Cartridge,
    backing_disk: BackingDisk,
    model: &'static Model,
    serial: Option<u32>,
    quirks: Quirks,
    head: Head,
    mechanism: Mechanism,
    /// Present only with [`Timing::Real`].
    clock: Option<RealTimeClock>,
    loaded: bool,
    /// Why it is not ready, if its cartridge only stands in for none. See `bay`.
    lack_of_tape: Option<Sense>,
    partition: u8,
    /// The number of the next record or filemark.
    object: u64,
    /// Whether the last write ended past the programmable early warning.
    in_programmable_zone: bool,
    held_sense: HeldSense,
    read_errors: ReadErrors,
    alerts: Alerts,
    counters: Counters,
    ssc: ssc::State,
    qic157: qic157::Settings,
}

impl Drive {
    /// Makes the drive that is meant for `cartridge`, with it loaded and at the beginning of
    /// partition 0.
    pub fn new(cartridge: Cartridge) -> Self {
        Self::with(cartridge, DriveOptions::default())
    }

    /// As [`Drive::new`], with options. If the model cannot read the cartridge, every command that
    /// needs the tape fails.
    pub fn with(cartridge: Cartridge, options: DriveOptions) -> Self {
        let media = cartridge.geometry.media;
        let model = options.model.unwrap_or_else(|| Model::for_media(media));
        debug!(
            model = model.name,
            media = media.name,
            can_read = model.reads(media),
            can_write = model.writes(media),
            "loading the emulated drive"
        );
        let mut mechanism = Mechanism::new(&cartridge.geometry);
        mechanism.load(&cartridge.geometry);
        let mut alerts = Alerts::default();
        alerts.raise(options.quirks.needs_cleaning.then_some(TapeAlert::CLEAN_NOW));
        Self {
            write_state: WriteState::default(),
            read_buffer: ReadBuffer::new(),
            counters: Counters::new(&cartridge),
            backing_disk: BackingDisk::of(&cartridge),
            cartridge,
            model,
            quirks: options.quirks,
            serial: options.serial,
            head: Head::new(media, options.flaws),
            mechanism,
            clock: (options.timing == Timing::Real).then(RealTimeClock::new),
            loaded: true,
            lack_of_tape: None,
            partition: 0,
            object: 0,
            in_programmable_zone: false,
            held_sense: HeldSense::default(),
            read_errors: ReadErrors::default(),
            alerts,
            ssc: ssc::State::new(model, options.quirks),
            qic157: qic157::Settings::default(),
        }
    }

    /// Runs a command from one of several hosts, each known by a name of at most 255 bytes. Each
    /// host has its own unit attentions and its own PREVENT MEDIUM REMOVAL state, and can reserve
    /// the drive against the others. [`Device::execute`] is the host whose name is empty.
    pub fn execute_as(
        &mut self,
        initiator: &str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Completion {
        self.execute_measured(initiator, command, data).0
    }

    /// As [`Drive::execute_as`], and also returns how many bytes the command wanted to transfer. A
    /// transport compares that with the length that the host expected.
    pub(crate) fn execute_measured(
        &mut self,
        initiator: &str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> (Completion, Option<usize>) {
        if initiator != self.ssc.current_initiator() {
            self.held_sense.clear();
        }
        self.ssc.switch_to(initiator);
        let mut command = Command::new(command, data);
        if let Some(clock) = &mut self.clock {
            clock.start_command(&mut self.mechanism);
        }
        let outcome = match self.model.command_set {
            CommandSet::Ssc => self.execute_ssc(&mut command),
            CommandSet::Qic157 => self.execute_qic157(&mut command),
        };
        self.backing_disk
            .set_buffered_bytes(self.write_state.recorder().map_or(0, Recorder::buffered_bytes));
        if let Some(clock) = &mut self.clock {
            clock.finish_command(&mut self.mechanism);
        }
        let (status, sense) = match outcome {
            Ok(()) if command.conflicts() => (Completion::RESERVATION_CONFLICT, Vec::new()),
            Ok(()) => (Completion::GOOD, Vec::new()),
            Err(sense) => (Completion::CHECK_CONDITION, self.sense_bytes(sense)),
        };
        (Completion { status, sense, received: command.sent() }, command.wanted_bytes())
    }

    /// Makes what is in the buffer durable, whoever has reserved the drive.
    pub(crate) fn flush_buffer(&mut self) -> Result<(), Sense> {
        self.append_filemarks(0, true)
    }

    /// Ends the RESERVE and the PREVENT MEDIUM REMOVAL of `initiator`. A persistent reservation
    /// stays.
    pub(crate) fn disconnect(&mut self, initiator: &str) {
        self.ssc.disconnect(initiator);
        self.read_buffer.set_key(None);
    }

    /// Resets the drive for `initiator`. That ends every host's RESERVE and PREVENT MEDIUM REMOVAL,
    /// clears every key, and gives the other hosts a unit attention.
    pub(crate) fn reset_by(&mut self, initiator: &str) {
        self.ssc.reset_by(initiator);
        self.read_buffer.set_key(None);
    }

    fn takes_cartridge(&self) -> bool {
        self.model.reads(self.cartridge.geometry.media)
            && (self.model.takes_worm || !self.cartridge.is_worm())
    }

    /// Whether there is a tape that this drive can work on.
    fn is_ready(&self) -> bool {
        self.loaded && self.takes_cartridge()
    }

    /// The media that the mode pages describe: the loaded tape's, or else the one that the drive is
    /// made for.
    fn described_media(&self) -> &'static Media {
        let own = || self.model.writes[0].parse().expect("a model names real media");
        if self.is_ready() { self.cartridge.geometry.media } else { own() }
    }

    fn require_ready(&mut self) -> Outcome {
        if let Some(lack) = self.lack_of_tape {
            return Err(lack);
        }
        if !self.takes_cartridge() {
            self.alerts.raise([TapeAlert::UNSUPPORTED_FORMAT]);
            return Err(Sense::new(SenseKey::MEDIUM_ERROR, Code::INCOMPATIBLE_MEDIUM));
        }
        if self.loaded { Ok(()) } else { Err(Sense::new(SenseKey::NOT_READY, Code::LOAD_NEEDED)) }
    }

    fn nameplate(&self) -> Nameplate {
        Nameplate { model: self.model, serial: self.serial, quirks: self.quirks }
    }

    fn sense_bytes(&self, sense: Sense) -> Vec<u8> {
        self.nameplate().sense_bytes(sense)
    }
}

impl Device for Drive {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        Ok(self.execute_as("", command, data))
    }

    fn backing_disk(&self) -> Option<BackingDisk> {
        (!self.quirks.hardware).then(|| self.backing_disk.clone())
    }
}
