//! A drive that is only a list of records, so that the fuzzer's time goes on the volume's parsers.

use std::io;

use tapecore::scsi::{Code, Sense, SenseKey, opcode};
use tapecore::{Completion, Device, Transfer};

const END_OF_DATA: Sense = Sense::new(SenseKey::BLANK_CHECK, Code::END_OF_DATA);

/// One partition, read-only. None is a filemark.
#[derive(Default)]
pub struct Records {
    pub objects: Vec<Option<Vec<u8>>>,
    position: usize,
}

impl Records {
    fn answer(&mut self, command: &[u8], buffer: &mut [u8]) -> Result<(), Sense> {
        let end = self.objects.len();
        match *command {
            [opcode::TEST_UNIT_READY | opcode::MODE_SENSE_6 | opcode::MODE_SELECT_6, ..] => {}
            [opcode::READ_BLOCK_LIMITS, ..] => buffer[1..4].fill(0xff),
            [opcode::READ_POSITION, ..] => {
                buffer[8..16].copy_from_slice(&(self.position as u64).to_be_bytes())
            }
            [opcode::LOCATE_16, flags, ..] if flags >> 3 == opcode::space::END_OF_DATA => {
                self.position = end
            }
            [opcode::LOCATE_16, ..] => {
                let wanted = u64::from_be_bytes(command[4..12].try_into().unwrap()) as usize;
                self.position = wanted.min(end);
                self.objects.get(..wanted).ok_or(END_OF_DATA)?;
            }
            [opcode::SPACE, _, 0, ..] => {
                let found = self.objects[self.position..].iter().position(Option::is_none);
                self.position = found.map_or(end, |ahead| self.position + ahead + 1);
                found.ok_or(END_OF_DATA)?;
            }
            [opcode::SPACE, ..] => {
                let found = self.objects[..self.position].iter().rposition(Option::is_none);
                self.position = found.unwrap_or(0);
                found.ok_or(Sense::new(SenseKey::NO_SENSE, Code::BEGINNING_OF_PARTITION))?;
            }
            [opcode::READ, ..] => {
                let object = self.objects.get(self.position).ok_or(END_OF_DATA)?;
                self.position += 1;
                let record =
                    object.as_ref().ok_or(Sense::new(SenseKey::NO_SENSE, Code::FILEMARK))?;
                buffer.iter_mut().zip(record).for_each(|(target, byte)| *target = *byte);
                let residue = Some(buffer.len() as i32 - record.len() as i32);
                return Err(Sense {
                    incorrect_length: true,
                    residue,
                    ..Sense::new(SenseKey::NO_SENSE, Code::NONE)
                });
            }
            _ => return Err(Sense::new(SenseKey::ILLEGAL_REQUEST, Code::INVALID_OPCODE)),
        }
        Ok(())
    }
}

impl Device for Records {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        let buffer = if let Transfer::In(buffer) = data { buffer } else { &mut [] };
        let sense = self.answer(command, buffer).err().map_or(Vec::new(), Sense::to_bytes);
        let status = if sense.is_empty() { Completion::GOOD } else { Completion::CHECK_CONDITION };
        Ok(Completion { status, sense, received: buffer.len() })
    }
}
