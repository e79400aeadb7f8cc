//! READ, and the search of the tape that positioning shares with it.

use std::io;

use super::player::{Playback, Spot};
use super::{Command, Drive, INVALID_FIELD, Outcome};
use crate::recording::dsit::Tally;
use crate::recording::frame::Kind;
use crate::scsi::{Code, Sense, SenseKey, TapeAlert};

pub(super) const END_OF_DATA: Sense = Sense::new(SenseKey::BLANK_CHECK, Code::END_OF_DATA);
pub(super) const FILEMARK: Sense = Sense::new(SenseKey::NO_SENSE, Code::FILEMARK);

impl Drive {
    pub(super) fn read(&mut self, command: &mut Command<'_>) -> Outcome {
        let (fixed, suppress_length) = (command.bit(1, 0), command.bit(1, 1));
        let wanted = command.number(2..5) as usize;
        if fixed {
            return Err(INVALID_FIELD);
        }
        self.finish_writing()?;
        if wanted == 0 {
            return Ok(());
        }
        let length =
            self.read_record(command, wanted).map_err(|sense| sense.with_residue(wanted as i64))?;
        if length == wanted || suppress_length {
            return Ok(());
        }
        let sense = Sense { incorrect_length: true, ..Sense::new(SenseKey::NO_SENSE, Code::NONE) };
        Err(sense.with_residue(wanted as i64 - length as i64))
    }

    /// Sends up to `wanted` bytes of the next record, and returns its length. The tape moves past
    /// a filemark or a damaged record too.
    fn read_record(&mut self, command: &mut Command<'_>, wanted: usize) -> Outcome<usize> {
        let object = self.object;
        if object >= self.cartridge.end(self.partition).tally.objects {
            return Err(END_OF_DATA);
        }
        let spot = self.seek(|tally| tally.objects <= object)?;
        self.object += 1;
        let Spot::Object(contents, frame) = spot else { return Err(self.unreadable()) };
        if frame.header.kind == Kind::Filemark {
            return Err(FILEMARK);
        }
        let length = frame.header.host_bytes;
        // A record that fits is decoded straight into the host's buffer.
        let mut spare = Vec::new();
        let target =
            command.room().get_mut(..length).filter(|_| length <= wanted).unwrap_or_else(|| {
                spare.resize(length, 0);
                &mut spare
            });
        if !self.playback().restore(&contents, frame, target).map_err(image_failure)? {
            return Err(self.unreadable());
        }
        match spare.is_empty() {
            true => command.advance(length),
            false => command.send(&spare[..length.min(wanted)]),
        }
        self.bytes_read += length.min(wanted) as u64;
        Ok(length)
    }

    /// See [`Playback::seek`].
    pub(super) fn seek(&mut self, early: impl Fn(&Tally) -> bool) -> Outcome<Spot> {
        self.playback().seek(early).map_err(image_failure)
    }

    pub(super) fn unreadable(&mut self) -> Sense {
        self.alerts.extend([TapeAlert::HARD_ERROR, TapeAlert::READ_FAILURE]);
        Sense::new(SenseKey::MEDIUM_ERROR, Code::UNRECOVERED_READ_ERROR)
    }

    fn playback(&mut self) -> Playback<'_> {
        Playback {
            player: &mut self.player,
            cartridge: &mut self.cartridge,
            mechanism: &mut self.mechanism,
            partition: self.partition,
        }
    }
}

/// Not a medium error: the tape may be fine, and nothing should be given up for lost.
fn image_failure(_: io::Error) -> Sense {
    Sense::new(SenseKey::HARDWARE_ERROR, Code::BACKING_DISK_UNREADABLE)
}
