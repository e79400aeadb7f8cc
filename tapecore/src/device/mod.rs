//! [`Device`], the interface through which every SCSI command reaches a drive, emulated or real.

mod trace;

use std::io;

pub(crate) use trace::{CommandTrace, execute_traced};

use crate::cartridge::BackingDisk;
use crate::scsi::{Code, Sense, SenseKey, opcode};

/// The data phase of a command. The buffers are borrowed from the caller, so nothing is copied.
pub enum Transfer<'a> {
    /// The command moves no data.
    None,
    /// A buffer for data from the drive.
    In(&'a mut [u8]),
    /// Data for the drive.
    Out(&'a [u8]),
}

/// How a command ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Completion {
    /// The SCSI status byte.
    pub status: u8,
    /// Sense data; empty unless the status is [`Completion::CHECK_CONDITION`].
    pub sense: Vec<u8>,
    /// How much of a [`Transfer::In`] buffer holds data.
    pub received: usize,
}

impl Completion {
    /// The command succeeded.
    pub const GOOD: u8 = 0x00;
    /// The command returned sense data, which need not report an error.
    pub const CHECK_CONDITION: u8 = 0x02;
    /// The drive cannot take a command now.
    pub const BUSY: u8 = 0x08;
    /// Another host has reserved the drive.
    pub const RESERVATION_CONFLICT: u8 = 0x18;
}

impl Device for Box<dyn Device> {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        (**self).execute(command, data)
    }

    fn max_transfer_bytes(&self) -> usize {
        (**self).max_transfer_bytes()
    }

    fn backing_disk(&self) -> Option<BackingDisk> {
        (**self).backing_disk()
    }
}

/// Anything that executes SCSI commands as a tape drive, or as a medium changer.
pub trait Device: Send {
    /// Runs one command, given as its command descriptor block (CDB). An error means that the drive
    /// could not be reached. Whatever the drive itself reports, failure included, is a
    /// [`Completion`].
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion>;

    /// The most data that one command can move on its way to the drive.
    fn max_transfer_bytes(&self) -> usize {
        usize::MAX
    }

    /// The disk that the cartridge is kept on, if the drive is emulated in this process.
    fn backing_disk(&self) -> Option<BackingDisk> {
        None
    }

    /// Flushes the drive's buffer after raw commands, even if they left sense pending. An error
    /// means that the drive could not be reached, or that some written data did not reach the tape.
    fn settle(&mut self) -> io::Result<()> {
        const REQUEST_SENSE: [u8; 6] = [opcode::REQUEST_SENSE, 0, 0, 0, 0, 0];
        const FLUSH: [u8; 6] = [opcode::WRITE_FILEMARKS, 0, 0, 0, 0, 0];
        // One request clears any sense that the drive holds, and the next a pending UNIT ATTENTION.
        for _ in 0..2 {
            execute_traced(self, &REQUEST_SENSE, Transfer::None)?;
        }
        let flushed = execute_traced(self, &FLUSH, Transfer::None)?;
        execute_traced(self, &REQUEST_SENSE, Transfer::None)?;
        match Sense::parse(&flushed.sense) {
            Some(sense)
                if sense.key == SenseKey::MEDIUM_ERROR
                    && sense.code != Code::INCOMPATIBLE_MEDIUM =>
            {
                Err(io::Error::other(format!("the last writes are not on tape: {sense}")))
            }
            _ => Ok(()),
        }
    }
}
