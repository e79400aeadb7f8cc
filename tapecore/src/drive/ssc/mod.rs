//! The SCSI stream commands (SSC) of LTO and T10000 drives.
//!
//! A command is looked up in the table in `operations`. Before its handler runs, the drive checks
//! its length, any pending unit attention, any reservation, and whether a tape is loaded, in that
//! order.

mod access_order;
mod append_only;
mod attributes;
mod diagnostics;
mod initiators;
mod inquiry;
mod keys;
mod log_pages;
mod mode_pages;
mod motion;
mod operations;
mod partitions;
mod places;
mod reservations;
mod search;
mod security;
mod supported_operations;
mod transfer;
mod volume_statistics;
mod wraps;

pub use append_only::Overwrite;

use super::capacity::Limit;
use super::{Command, Drive, INVALID_FIELD, Model, NO_SENSE, Outcome, Quirks};
use crate::codec::block_protection::Method;
use crate::mechanics::Layout;
use crate::scsi::{Code, MEGABYTE, Sense};
use access_order::AccessOrder;
use diagnostics::Diagnostics;
use initiators::Initiators;
use keys::Keys;
use operations::Needs;
use reservations::Reservations;

/// What only a drive with SCSI stream commands keeps. The engine reaches it through these methods.
#[derive(Default)]
pub struct State {
    settings: Settings,
    initiators: Initiators,
    reservations: Reservations,
    keys: Keys,
    /// What the last ALLOW OVERWRITE permitted, in append-only mode.
    permitted_overwrite: Option<Overwrite>,
    /// The result of the last GENERATE RECOMMENDED ACCESS ORDER.
    access_order: Option<AccessOrder>,
    diagnostics: Diagnostics,
}

impl State {
    pub fn new(model: &Model, quirks: Quirks) -> Self {
        Self { settings: Settings::at_start(model, quirks), ..Self::default() }
    }

    /// The sender of the running command, or else of the last one.
    pub fn current_initiator(&self) -> &str {
        self.initiators.current()
    }

    /// Makes `initiator` the sender of the commands that follow.
    pub fn switch_to(&mut self, initiator: &str) {
        self.initiators.switch_to(initiator);
    }

    /// See [`Drive::disconnect`].
    pub fn disconnect(&mut self, initiator: &str) {
        self.initiators.forget(initiator);
        self.reservations.release_for(initiator);
        self.keys.forget(initiator);
    }

    /// See [`Drive::reset_by`].
    pub fn reset_by(&mut self, initiator: &str) {
        self.initiators.switch_to(initiator);
        self.initiators.reset();
        self.reservations.reset();
        self.keys.reset();
    }

    /// Drops the keys that were to last only as long as the cartridge is loaded.
    pub fn note_unload(&mut self) {
        self.keys.note_unload();
    }

    /// Drops what concerned the last cartridge, and tells every host of the new one.
    pub fn note_new_cartridge(&mut self) {
        self.settings.layout = None;
        self.access_order = None;
        self.permitted_overwrite = None;
        self.initiators.notify_all(Code::MEDIUM_CHANGED);
    }

    pub fn prevents_removal(&self) -> bool {
        self.initiators.any_prevents_removal()
    }

    /// How far before early warning the programmable early warning comes. Zero if it is off.
    pub fn programmable_warning_bytes(&self) -> u64 {
        u64::from(self.settings.programmable_warning_megabytes) * MEGABYTE
    }

    /// The CRC that READ appends to each record, if any.
    pub fn protection_on_read(&self) -> Option<Method> {
        self.settings.protection.filter(|_| self.settings.protects_reads)
    }
}

/// What MODE SELECT has set.
#[derive(Clone, Default, PartialEq)]
struct Settings {
    /// The length of a fixed-length record, or zero if none is set.
    block_bytes: usize,
    /// Every write is flushed before it returns.
    unbuffered: bool,
    uncompressed: bool,
    write_delay: [u8; 2],
    /// The layout that the next FORMAT MEDIUM makes.
    layout: Option<Layout>,
    /// The CRC for logical block protection.
    protection: Option<Method>,
    protects_writes: bool,
    protects_reads: bool,
    /// A write anywhere but at the end of data needs ALLOW OVERWRITE first.
    append_only: bool,
    /// How far before early warning the programmable one comes. Zero is none.
    programmable_warning_megabytes: u16,
}

impl Settings {
    /// The default settings, changed by any quirks that imitate what other software leaves set.
    fn at_start(model: &Model, quirks: Quirks) -> Self {
        let mut settings = Self::default();
        if quirks.block_protection && model.has_block_protection() {
            settings.protection = model.protection_methods().last().copied();
            settings.protects_writes = true;
            settings.protects_reads = true;
        }
        if model.has_configuration_extension() {
            settings.append_only = quirks.append_only;
            settings.programmable_warning_megabytes = quirks.programmable_warning_megabytes;
        }
        settings
    }
}

impl Drive {
    pub(super) fn execute_ssc(&mut self, command: &mut Command<'_>) -> Outcome {
        let mut outcome = self.dispatch(command);
        if let Err(sense @ Sense { code: Code::END_OF_DATA, .. }) = &mut outcome {
            sense.end_of_medium = self.data_ends_past(Limit::EarlyWarning) == Ok(true);
        }
        self.held_sense.set(outcome);
        self.note_command(command, outcome);
        outcome
    }

    fn dispatch(&mut self, command: &mut Command<'_>) -> Outcome {
        const LINKED_OR_AUTO_ALLEGIANCE: u8 = 0x05;
        let operation = self.operation_for(command)?;
        let length = operation.length();
        if !(length..=16).contains(&command.length())
            || command.byte(length - 1) & LINKED_OR_AUTO_ALLEGIANCE != 0
        {
            return Err(INVALID_FIELD);
        }
        if operation.needs != Needs::Nothing {
            self.ssc.initiators.take_attention().map_or(Ok(()), Err)?;
        }
        if self.ssc.reservations.forbids(self.ssc.initiators.current(), command) {
            return command.conflict();
        }
        if matches!(operation.needs, Needs::Tape | Needs::Motion) {
            self.require_ready()?;
        }
        let outcome = (operation.handler)(self, command);
        if operation.needs == Needs::Motion {
            self.ssc.permitted_overwrite = None;
        }
        outcome
    }

    /// Reports the last command's sense, or else the condition that the next command would meet.
    fn request_sense(&mut self, command: &mut Command<'_>) -> Outcome {
        if command.bit(1, 0) {
            return Err(INVALID_FIELD);
        }
        let sense = self
            .held_sense
            .get()
            .or_else(|| self.ssc.initiators.take_attention())
            .or_else(|| self.require_ready().err());
        command.respond(&self.sense_bytes(sense.unwrap_or(NO_SENSE)), 4..5)
    }
}
