//! Taking a drive and giving it back: waiting for it, learning what it can do, and its door.

use std::thread::sleep;
use std::time::Duration;

use super::counting::Count;
use super::{Addressing, Block, Maker, Tape, TapeError, runs};
use crate::device::{Completion, Device, Transfer};
use crate::scsi::{self, Code, SenseKey, opcode};

const ACTION: &str = "getting the drive ready";
const POLL: Duration = Duration::from_millis(250);

/// A drive may spend two hours on an LTO-9 cartridge that it has not met before.
const MOST_POLLS: u32 = 3 * 3600 * 4;

const PASSING: [Code; 5] = [
    Code::NOT_READY,
    Code::BECOMING_READY,
    Code::FORMAT_IN_PROGRESS,
    Code::OPERATION_IN_PROGRESS,
    Code::NOT_CONFIGURED,
];

/// A drive keeps a queue of unit attentions, but not an endless one.
const MOST_ATTENTIONS: u32 = 32;

impl Tape {
    /// Takes a drive, loading its cartridge or waiting for that if need be. The tape does not move,
    /// unless the drive cannot say where it is.
    pub fn open(device: impl Device + 'static) -> Result<Self, TapeError> {
        let transfer_bytes = device.max_transfer_bytes();
        let mut tape = Self {
            device: Box::new(device),
            minimal: true,
            maker: Maker::Other,
            addressing: Addressing::Short,
            max_record_bytes: runs::MAX_BYTES,
            disturbance: None,
            unmarked_end: None,
            warned: false,
            last_damage: None,
            removal_prevented: false,
            logbook: Default::default(),
        };
        tape.identify()?;
        tape.wait_until_ready()?;
        let command = [opcode::READ_BLOCK_LIMITS, 0, 0, 0, 0, 0];
        if let Some(limits) = tape.fetch_if_known(ACTION, &command, 6, 6)? {
            // Zero is no limit but that of the command block.
            let most = Some(scsi::number(&limits[1..4])).filter(|&most| most > 0);
            tape.max_record_bytes = transfer_bytes.min(most.unwrap_or(0xff_ffff) as usize);
            tape.minimal = false;
            tape.choose_addressing()?;
        }
        Ok(tape)
    }

    /// Nothing else is sent before this, since a disk would take a tape's commands for its own.
    fn identify(&mut self) -> Result<(), TapeError> {
        const SEQUENTIAL_ACCESS_DEVICE: u8 = 0x01;
        let data = self.fetch(ACTION, &[opcode::INQUIRY, 0, 0, 0, 36, 0], 36, 36)?;
        if data[0] != SEQUENTIAL_ACCESS_DEVICE {
            return Err(TapeError::NotTape);
        }
        if data[32..].starts_with(b"EMU") {
            self.maker = Maker::Emulator;
        } else if data[8..].starts_with(b"STK ") {
            self.maker = Maker::StorageTek;
        }
        Ok(())
    }

    /// Only what happens to the tape from here on matters, so old news is heard out.
    fn wait_until_ready(&mut self) -> Result<(), TapeError> {
        let (mut polls, mut attentions) = (0, 0);
        loop {
            let ready = self.run(ACTION, &[opcode::TEST_UNIT_READY, 0, 0, 0, 0, 0], Transfer::None);
            self.disturbance = None;
            let Err(error) = ready else { return Ok(()) };
            let code = error.sense().map(|sense| sense.code);
            let busy = matches!(error, TapeError::Status { status: Completion::BUSY, .. });
            let working = code.is_some_and(|code| PASSING.contains(&code));
            if (busy || working) && polls < MOST_POLLS {
                polls += 1;
                sleep(POLL);
            } else if code.is_some_and(|code| !code.is_like(Code::NO_MEDIUM))
                && attentions < MOST_ATTENTIONS
            {
                attentions += 1;
                if code == Some(Code::LOAD_NEEDED) {
                    // The next test says how that went.
                    self.ask(ACTION, &[opcode::LOAD_UNLOAD, 0, 0, 0, 1, 0], Transfer::None)?;
                    self.disturbance = None;
                }
            } else {
                return Err(error);
            }
        }
    }

    /// Tries each way of addressing by going to where the drive says that it is.
    fn choose_addressing(&mut self) -> Result<(), TapeError> {
        for addressing in [Addressing::Long, Addressing::Short] {
            self.addressing = addressing;
            let known = |block: Block| if block == Block::UNKNOWN { Block(0) } else { block };
            match self.position().and_then(|here| self.locate(here.partition, known(here.block))) {
                Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => {}
                // Whatever is wrong with the tape just there is for a reader to find.
                Err(error) if error.is_damage() || error.has_key(SenseKey::MEDIUM_ERROR) => {
                    return Ok(());
                }
                result => return result.map(drop),
            }
        }
        self.addressing = Addressing::Counted(Count::default());
        Ok(())
    }

    /// Disables the eject button until this is dropped.
    pub fn prevent_removal(&mut self) -> Result<(), TapeError> {
        self.set_removal_prevented(true)
    }

    /// Rewinds, and has the drive give up the cartridge.
    pub fn eject(mut self) -> Result<(), TapeError> {
        self.set_removal_prevented(false)?;
        self.run("ejecting", &[opcode::LOAD_UNLOAD, 0, 0, 0, 0, 0], Transfer::None).map(drop)
    }

    fn set_removal_prevented(&mut self, prevented: bool) -> Result<(), TapeError> {
        let command = [opcode::PREVENT_ALLOW_REMOVAL, 0, 0, 0, prevented.into(), 0];
        match self.run("locking the cartridge in", &command, Transfer::None) {
            Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => Ok(()),
            result => result.map(|_| self.removal_prevented = prevented),
        }
    }
}

impl Drop for Tape {
    fn drop(&mut self) {
        if self.removal_prevented {
            self.disturbance = None;
            // A drive that cannot be reached cannot be helped.
            drop(self.set_removal_prevented(false));
        }
    }
}
