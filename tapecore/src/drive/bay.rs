//! A drive that may be empty, as those of a library are between cartridges.
//!
//! A [`Drive`] is made for each cartridge, and hands its settings and reservations on to the next.
//! While there is no tape, one with a stand-in cartridge answers, and is never ready.

use std::io;
use std::sync::Arc;

use super::{Drive, DriveOptions, Model, Nameplate, Timing, ssc};
use crate::cartridge::{BackingDisk, Cartridge, InMemory, Specification};
use crate::device::{Completion, Device, Transfer};
use crate::scsi::{Code, Sense, SenseKey};

const NO_MEDIUM: Sense = Sense::new(SenseKey::NOT_READY, Code::NO_MEDIUM);
const CLEANING: Sense = Sense::new(SenseKey::NOT_READY, Code::CLEANING_CARTRIDGE);
const BROKEN: Sense = Sense::new(SenseKey::MEDIUM_ERROR, Code::CARTRIDGE_FAULT);

/// A cleaning lasts for this many commands, and the drive then ejects the cartridge.
const CLEANING_COMMANDS: u8 = 6;

/// What a drive tells a robot of its cartridge, from the least hold on it to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DriveStatus {
    Empty,
    /// It is in the drive's mouth, where a robot can take it.
    Ejected,
    Loaded,
    /// It is loaded, and a host prevents its removal.
    Locked,
}

/// What is in the bay.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Occupant {
    Nothing,
    Tape,
    Cleaning {
        commands_left: u8,
    },
    /// A cartridge that cannot be threaded.
    Broken,
}

/// An emulated drive whose cartridge can be put in and taken out.
///
/// While it is empty, it answers a command that needs a tape with 2/3A/00. Once a cartridge is in, it
/// reports the unit attention 6/28/00 to each host that it knows, and from then on is a [`Drive`].
pub struct DriveBay {
    model: &'static Model,
    options: DriveOptions,
    occupant: Occupant,
    /// Without a tape this is None until a command comes.
    drive: Option<Drive>,
    /// What the last drive has left for the next.
    handed_on: Option<ssc::State>,
}

impl DriveBay {
    /// An empty drive. `model` takes the place of any in `options`.
    pub fn new(model: &'static Model, options: DriveOptions) -> Self {
        let options = DriveOptions { model: Some(model), ..options };
        Self { model, options, occupant: Occupant::Nothing, drive: None, handed_on: None }
    }

    /// Loads `cartridge`, after [removing](DriveBay::remove) any other.
    pub fn insert(&mut self, cartridge: Cartridge) {
        self.remove();
        let mut drive = self.next_drive(cartridge, self.options);
        drive.ssc.note_new_cartridge();
        self.drive = Some(drive);
        self.occupant = Occupant::Tape;
    }

    /// Loads a cleaning cartridge, which ends [`Quirks::needs_cleaning`](super::Quirks).
    pub(super) fn insert_cleaning_cartridge(&mut self) {
        self.remove();
        self.options.quirks.needs_cleaning = false;
        self.occupant = Occupant::Cleaning { commands_left: CLEANING_COMMANDS };
    }

    pub(super) fn insert_broken_cartridge(&mut self) {
        self.remove();
        self.occupant = Occupant::Broken;
    }

    /// Closes the cartridge, which loses whatever has not been flushed. Returns the seconds that
    /// rewinding and unloading it take, without waiting for them.
    pub fn remove(&mut self) -> f64 {
        self.occupant = Occupant::Nothing;
        let Some(mut drive) = self.drive.take() else { return 0.0 };
        drive.ssc.note_unload();
        self.handed_on = Some(std::mem::take(&mut drive.ssc));
        if !drive.loaded {
            return 0.0;
        }
        let before = drive.mechanism.counts().seconds;
        drive.mechanism.unload(&drive.cartridge.geometry);
        drive.mechanism.counts().seconds - before
    }

    pub(super) fn status(&self) -> DriveStatus {
        match (self.occupant, &self.drive) {
            (Occupant::Nothing, _) => DriveStatus::Empty,
            (Occupant::Cleaning { commands_left: 1.. }, _) | (Occupant::Broken, None) => {
                DriveStatus::Loaded
            }
            (Occupant::Broken, Some(drive)) if drive.lack_of_tape == Some(BROKEN) => {
                DriveStatus::Loaded
            }
            (Occupant::Tape, Some(drive)) if drive.loaded && drive.ssc.prevents_removal() => {
                DriveStatus::Locked
            }
            (Occupant::Tape, Some(drive)) if drive.loaded => DriveStatus::Loaded,
            _ => DriveStatus::Ejected,
        }
    }

    pub(super) fn serial_number(&self) -> String {
        let DriveOptions { serial, quirks, .. } = self.options;
        Nameplate { model: self.model, serial, quirks }.serial_number()
    }

    /// Makes what is in the buffer durable.
    pub(crate) fn flush(&mut self) -> Result<(), Sense> {
        self.drive.as_mut().filter(|drive| drive.loaded).map_or(Ok(()), Drive::flush_buffer)
    }

    /// The drive that takes the next command.
    pub(crate) fn drive(&mut self) -> &mut Drive {
        if self.drive.is_none() {
            self.drive = Some(self.drive_without_tape());
        }
        let drive = self.drive.as_mut().expect("it has just been made");
        if let Occupant::Cleaning { commands_left } = &mut self.occupant {
            *commands_left = commands_left.saturating_sub(1);
            if *commands_left == 0 {
                drive.lack_of_tape = Some(NO_MEDIUM);
            }
        }
        drive
    }

    fn drive_without_tape(&mut self) -> Drive {
        let media = self.model.writes[0].parse().expect("a model names real media");
        let stand_in = Cartridge::create(Arc::new(InMemory::default()), Specification::new(media));
        let options = DriveOptions { timing: Timing::Virtual, ..self.options };
        let mut drive = self.next_drive(stand_in.expect("memory takes any cartridge"), options);
        drive.loaded = false;
        drive.lack_of_tape = Some(match self.occupant {
            Occupant::Cleaning { .. } => CLEANING,
            Occupant::Broken => BROKEN,
            _ => NO_MEDIUM,
        });
        drive
    }

    fn next_drive(&mut self, cartridge: Cartridge, options: DriveOptions) -> Drive {
        let mut drive = Drive::with(cartridge, options);
        if let Some(state) = self.handed_on.take() {
            drive.ssc = state;
        }
        drive
    }
}

impl Drive {
    /// Answers a load or an unload while there is no tape. An unload ejects whatever else is there.
    pub(super) fn set_loaded_without_tape(&mut self, load: bool, lack: Sense) -> Result<(), Sense> {
        if load || lack == NO_MEDIUM {
            return Err(lack);
        }
        self.lack_of_tape = Some(NO_MEDIUM);
        Ok(())
    }
}

impl From<Drive> for DriveBay {
    fn from(drive: Drive) -> Self {
        let options =
            DriveOptions { serial: drive.serial, quirks: drive.quirks, ..DriveOptions::default() };
        let empty = Self::new(drive.model, options);
        Self { occupant: Occupant::Tape, drive: Some(drive), ..empty }
    }
}

impl Device for DriveBay {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        self.drive().execute(command, data)
    }

    fn backing_disk(&self) -> Option<BackingDisk> {
        self.drive.as_ref().filter(|_| self.occupant == Occupant::Tape)?.backing_disk()
    }
}
