//! The commands that load or move the tape without writing, and READ POSITION.

use bytes::BufMut;

use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::scsi::opcode::{position, space};
use crate::scsi::{Code, Sense};

/// Flags in the first byte of READ POSITION's data.
const BYTES_IN_BUFFER_UNKNOWN: u8 = 0x10;
const FILE_NUMBER_UNKNOWN: u8 = 0x08;
const POSITION_OVERFLOW: u8 = 0x02;

impl Drive {
    pub(super) fn prevent_removal(&mut self, command: &mut Command<'_>) -> Outcome {
        let prevents = match command.byte(4) & 0x03 {
            prevent @ (0 | 1) => prevent == 1,
            _ => return Err(INVALID_FIELD),
        };
        self.ssc.initiators.set_prevents_removal(prevents);
        Ok(())
    }

    pub(super) fn load_unload(&mut self, command: &mut Command<'_>) -> Outcome {
        let load = command.bit(4, 0);
        let retension = command.bit(4, 1);
        let to_end = command.bit(4, 2);
        let hold = command.bit(4, 3);
        if load && to_end || hold {
            return Err(INVALID_FIELD);
        }
        if !load && self.ssc.initiators.any_prevents_removal() {
            return Err(Sense::illegal(Code::REMOVAL_PREVENTED));
        }
        let arrives = load && !self.loaded;
        self.set_loaded(load, retension)?;
        self.ssc.permitted_overwrite = None;
        if !load {
            self.ssc.settings.layout = None;
            self.ssc.access_order = None;
            self.ssc.note_unload();
            self.read_buffer.set_key(None);
        }
        if arrives {
            self.ssc.initiators.notify_all(Code::MEDIUM_CHANGED);
        }
        Ok(())
    }

    pub(super) fn space_16(&mut self, command: &mut Command<'_>) -> Outcome {
        /// More than any tape holds, and small enough to add to a position.
        const MAX_COUNT: i64 = 1 << 62;
        let has_parameters = command.number(12..14) != 0;
        if has_parameters {
            return Err(INVALID_FIELD);
        }
        self.space_by(command.byte(1) & 0x0f, command.signed(4..12).clamp(-MAX_COUNT, MAX_COUNT))
    }

    pub(super) fn locate_16(&mut self, command: &mut Command<'_>) -> Outcome {
        let partition = command.bit(1, 1).then(|| command.byte(3));
        let target = command.number(4..12);
        match command.byte(1) >> 3 & 0x07 {
            space::BLOCKS => self.locate(partition, target),
            space::FILEMARKS => self.locate_file(partition, target),
            space::END_OF_DATA => self.locate_end(partition),
            _ => Err(INVALID_FIELD),
        }
    }

    pub(super) fn read_position(&mut self, command: &mut Command<'_>) -> Outcome {
        let mut flags = self.position_flags()?;
        let mut data = Vec::new();
        match command.byte(1) & 0x1f {
            position::SHORT | position::SHORT_VENDOR => {
                let recorded = self.object.min(self.cartridge.end(self.partition).tally.objects);
                flags |= if self.object > u32::MAX.into() { POSITION_OVERFLOW } else { 0 };
                flags |= if recorded < self.object { BYTES_IN_BUFFER_UNKNOWN } else { 0 };
                data.put_slice(&[flags, self.partition, 0, 0]);
                data.put_u32(self.object as u32);
                data.put_u32(recorded as u32);
                data.put_u32((self.object - recorded).min(0xff_ffff) as u32);
                data.put_u32(0);
            }
            position::LONG => {
                let filemarks = self.filemarks_before()?;
                flags |= if filemarks.start() == filemarks.end() { 0 } else { FILE_NUMBER_UNKNOWN };
                data.put_slice(&[flags, 0, 0, 0, 0, 0, 0, self.partition]);
                data.put_u64(self.object);
                data.put_u64(*filemarks.start());
                data.put_u64(0);
            }
            _ => return Err(INVALID_FIELD),
        }
        command.send(&data);
        Ok(())
    }
}
