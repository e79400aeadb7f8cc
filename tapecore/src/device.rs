//! The one door to a tape.

use std::io;

/// The data phase of a command. The buffers are the caller's, so the door costs no copy.
pub enum Transfer<'a> {
    /// The command moves no data.
    None,
    /// From the drive.
    In(&'a mut [u8]),
    /// To the drive.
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
    /// The sense data has something to say, which need not be an error.
    pub const CHECK_CONDITION: u8 = 0x02;
}

/// Anything that executes SCSI commands as a tape drive.
pub trait Device: Send {
    /// Runs one command block. An error means that the drive could not be reached; whatever the
    /// drive itself reports is a [`Completion`].
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion>;
}
