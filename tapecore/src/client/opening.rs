//! Opening and closing a drive: waiting until it is ready, finding out what it supports, and
//! locking or ejecting its cartridge.

use std::thread::sleep;
use std::time::Duration;

use tracing::{debug, info};

use super::counting::PositionCounter;
use super::{Addressing, Block, Tape, TapeError, Vendor, Wait, fixed_blocks};
use crate::device::{Completion, Device, Transfer};
use crate::scsi::{self, Code, SenseKey, opcode};

const ACTION: &str = "getting the drive ready";
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Three hours of polls. A drive may spend two hours calibrating a new LTO-9 cartridge.
const MAX_POLLS: u32 = 3 * 3600 * 4;

/// The user is told of a wait once it has lasted this many polls.
const QUIET_POLLS: u32 = 2;

/// What the length field of READ and WRITE can hold.
const MAX_TRANSFER_BYTES: usize = 0xff_ffff;

/// Reasons for not being ready that end by themselves.
const TRANSIENT_CODES: [Code; 5] = [
    Code::NOT_READY,
    Code::BECOMING_READY,
    Code::FORMAT_IN_PROGRESS,
    Code::OPERATION_IN_PROGRESS,
    Code::NOT_CONFIGURED,
];

/// How many other conditions, such as queued UNIT ATTENTIONs, are cleared before giving up.
const MAX_ATTENTIONS: u32 = 32;

impl Tape {
    /// Opens a drive. If need be, it loads the cartridge or waits for a load to finish. The tape
    /// does not move, unless the drive cannot say where it is.
    ///
    /// If a real drive supports them, it is reserved for this host and set to protect each record
    /// with a CRC32C. Both are undone when the `Tape` is dropped.
    pub fn open(device: impl Device + 'static) -> Result<Self, TapeError> {
        Self::open_telling(device, drop)
    }

    /// As [`Tape::open`]. `on_wait` is called before each long wait, both while opening and
    /// afterwards.
    pub fn open_telling(
        device: impl Device + 'static,
        on_wait: impl Fn(Wait) + Send + 'static,
    ) -> Result<Self, TapeError> {
        let mut tape = Self {
            max_transfer_bytes: device.max_transfer_bytes().min(MAX_TRANSFER_BYTES),
            device: Box::new(device),
            is_qic157: true,
            identity: String::new(),
            vendor: Vendor::Other,
            addressing: Addressing::Short,
            max_record_bytes: fixed_blocks::MAX_RECORD_BYTES,
            protection: Default::default(),
            write_modes: Default::default(),
            encrypted: None,
            known_position: None,
            is_appending: false,
            fatal_attention: None,
            unmarked_end: None,
            early_warnings: Vec::new(),
            removal_prevented: false,
            reservation_key: None,
            log_cache: Default::default(),
            alerts: Default::default(),
            on_wait: Box::new(on_wait),
        };
        tape.identify()?;
        match tape.set_up() {
            Ok(()) => {
                info!(
                    drive = tape.identity,
                    max_record_bytes = tape.max_record_bytes,
                    "the cartridge is loaded and the drive is ready"
                );
                Ok(tape)
            }
            Err(error) => Err(tape.identify_holder(error)),
        }
    }

    /// Waits for the drive, finds out what it supports, and reserves and configures it.
    fn set_up(&mut self) -> Result<(), TapeError> {
        // The emulator in this process has no link to protect, and no other host to keep out.
        let is_remote =
            self.vendor != Vendor::Emulator || self.device.max_transfer_bytes() != usize::MAX;
        self.wait_until_ready()?;
        let command = [opcode::READ_BLOCK_LIMITS, 0, 0, 0, 0, 0];
        if self.fetch_if_supported(ACTION, &command, 6, 6)?.is_none() {
            debug!("the drive lacks READ BLOCK LIMITS; treating it as QIC-157, with fixed blocks");
            return Ok(());
        }
        self.is_qic157 = false;
        if is_remote {
            self.reserve()?;
        }
        // Some drives count a record's CRC in their limit, so it is read with protection off.
        self.stop_protection()?;
        let limits = self.fetch(ACTION, &command, 6, 6)?;
        let longest = match scsi::number(&limits[1..4]) {
            0 => self.max_transfer_bytes,
            bytes => self.max_transfer_bytes.min(bytes as usize),
        };
        let overhead = self.protection.read_overhead().max(self.protection.write_overhead());
        self.max_record_bytes = longest.saturating_sub(overhead);
        if is_remote {
            self.start_protection()?;
            self.read_active_alerts()?;
            self.clear_abandoned_key()?;
        }
        self.read_write_modes()?;
        self.choose_addressing()?;
        debug!(addressing = self.addressing.name(), "chose how to position the tape");
        Ok(())
    }

    /// Reads the drive's identity with INQUIRY. This must be the first command, because a disk
    /// gives other meanings to a tape drive's operation codes.
    fn identify(&mut self) -> Result<(), TapeError> {
        const SEQUENTIAL_ACCESS_DEVICE: u8 = 0x01;
        let data = self.fetch(ACTION, &[opcode::INQUIRY, 0, 0, 0, 36, 0], 36, 36)?;
        if data[0] != SEQUENTIAL_ACCESS_DEVICE {
            return Err(TapeError::NotTape);
        }
        let fields = [8..16, 16..32, 32..36].map(|field| scsi::trim_padding(&data[field]));
        self.identity = fields.join(&b' ').escape_ascii().to_string();
        self.vendor = match scsi::trim_padding(&data[8..16]) {
            _ if data[32..35].eq_ignore_ascii_case(b"EMU") => Vendor::Emulator,
            b"STK" => Vendor::StorageTek,
            b"HP" | b"HPE" => Vendor::Hp,
            _ => Vendor::Other,
        };
        Ok(())
    }

    /// Polls with TEST UNIT READY, and loads the cartridge if the drive asks for that. Also clears
    /// pending UNIT ATTENTION conditions, since resets from before the drive was opened do not
    /// matter.
    fn wait_until_ready(&mut self) -> Result<(), TapeError> {
        let mut polls = 0;
        let mut attentions = 0;
        loop {
            let ready = self.execute_checked(
                ACTION,
                &[opcode::TEST_UNIT_READY, 0, 0, 0, 0, 0],
                Transfer::None,
            );
            self.fatal_attention = None;
            let Err(error) = ready else { return Ok(()) };
            let code = error.sense().map(|sense| sense.code);
            let busy = matches!(error, TapeError::Status { status: Completion::BUSY, .. });
            let working = code.is_some_and(|code| TRANSIENT_CODES.contains(&code));
            if (busy || working) && polls < MAX_POLLS {
                polls += 1;
                if polls == QUIET_POLLS {
                    debug!(%error, "waiting for the drive");
                    let is_loading = matches!(code, Some(Code::BECOMING_READY | Code::NOT_READY));
                    (self.on_wait)(if is_loading { Wait::Loading } else { Wait::Busy });
                }
                sleep(POLL_INTERVAL);
            } else if code.is_some_and(|code| !code.is_like(Code::NO_MEDIUM))
                && code != Some(Code::CLEANING_CARTRIDGE)
                && attentions < MAX_ATTENTIONS
            {
                attentions += 1;
                debug!(%error, "testing again whether the drive is ready");
                if code == Some(Code::LOAD_NEEDED) {
                    info!("loading the cartridge");
                    (self.on_wait)(Wait::Loading);
                    // The next TEST UNIT READY shows whether the load worked.
                    self.execute(ACTION, &[opcode::LOAD_UNLOAD, 0, 0, 0, 1, 0], Transfer::None)?;
                    self.fatal_attention = None;
                }
            } else {
                return Err(error);
            }
        }
    }

    /// Finds the best form of addressing that the drive supports. Each is tested by reading the
    /// position and then locating to it.
    fn choose_addressing(&mut self) -> Result<(), TapeError> {
        for addressing in [Addressing::Long, Addressing::Short] {
            self.addressing = addressing;
            let known = |block: Block| if block == Block::UNKNOWN { Block(0) } else { block };
            match self.position().and_then(|here| self.locate(here.partition, known(here.block))) {
                Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => {}
                // The drive understood the commands. A later read reports the damage.
                Err(error) if error.is_damage() || error.has_key(SenseKey::MEDIUM_ERROR) => {
                    return Ok(());
                }
                result => return result.map(drop),
            }
        }
        self.addressing = Addressing::Counted(PositionCounter::default());
        Ok(())
    }

    /// Disables the eject button until this is dropped.
    pub fn prevent_removal(&mut self) -> Result<(), TapeError> {
        self.set_removal_prevented(true)
    }

    /// Rewinds the tape and ejects the cartridge.
    pub fn eject(mut self) -> Result<(), TapeError> {
        info!("ejecting the cartridge");
        self.set_removal_prevented(false)?;
        self.execute_checked("ejecting", &[opcode::LOAD_UNLOAD, 0, 0, 0, 0, 0], Transfer::None)
            .map(drop)
    }

    fn set_removal_prevented(&mut self, prevented: bool) -> Result<(), TapeError> {
        let command = [opcode::PREVENT_ALLOW_REMOVAL, 0, 0, 0, prevented.into(), 0];
        match self.execute_checked("locking the cartridge in", &command, Transfer::None) {
            Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => Ok(()),
            Err(error) => Err(error),
            Ok(_) => {
                self.removal_prevented = prevented;
                Ok(())
            }
        }
    }
}

impl Drop for Tape {
    fn drop(&mut self) {
        // Each step is tried even after a reset. Failures are ignored, since nothing more can be
        // done.
        if self.removal_prevented {
            self.fatal_attention = None;
            drop(self.set_removal_prevented(false));
        }
        if self.encrypted.is_some() {
            self.fatal_attention = None;
            // A unit attention fails the command that it is reported to, and no other.
            drop(self.stop_encryption().or_else(|_| {
                self.fatal_attention = None;
                self.stop_encryption()
            }));
        }
        // Programs such as tar know nothing of block protection, and could not use the drive.
        if self.protection != Default::default() {
            self.fatal_attention = None;
            drop(self.stop_protection());
        }
        drop(self.release());
    }
}
