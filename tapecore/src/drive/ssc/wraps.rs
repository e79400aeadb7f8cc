//! READ END OF WRAP POSITION: the last block on each wrap, from which a host can estimate where
//! any block lies.

use bytes::BufMut;

use crate::drive::reading::image_failure;
use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::scsi::opcode::maintenance::READ_END_OF_WRAP_POSITION;

struct WrapEnd {
    /// The wrap, counted across all partitions and their guard wraps.
    wrap: u16,
    partition: u8,
    /// The last block that begins on the wrap, or before it.
    last_block: u64,
}

impl Drive {
    /// Reports every wrap that has data, or the one that is named, or else the first.
    pub(super) fn read_end_of_wrap_position(&mut self, command: &mut Command<'_>) -> Outcome {
        let reports_all = command.bit(3, 1);
        let names_wrap = command.bit(3, 0);
        if command.byte(2) != READ_END_OF_WRAP_POSITION || reports_all && names_wrap {
            return Err(INVALID_FIELD);
        }
        self.finish_writing()?;
        let ends = self.wrap_ends()?;
        let mut body = vec![0, 0];
        if reports_all {
            for end in ends {
                body.put_u16(end.wrap);
                body.put_u16(end.partition.into());
                body.put_u64(end.last_block);
            }
        } else {
            let wanted = if names_wrap { command.number(4..6) as u16 } else { 0 };
            let end = ends.iter().find(|end| end.wrap == wanted).ok_or(INVALID_FIELD)?;
            body.put_uint(end.last_block, 6);
        }
        command.respond(&[&(body.len() as u16).to_be_bytes()[..], &body].concat(), 6..10)
    }

    fn wrap_ends(&mut self) -> Outcome<Vec<WrapEnd>> {
        let geometry = self.cartridge.geometry.clone();
        let mut ends = Vec::new();
        for partition in 0..geometry.layout.partitions() {
            let first_wrap = geometry.place(partition, 0).wrap;
            for index in 0..geometry.layout.wraps(partition) {
                let next_start = geometry.first_data_set_on(partition, index + 1);
                if let Some(last_block) = self.objects_before(partition, next_start)?.checked_sub(1)
                {
                    ends.push(WrapEnd { wrap: first_wrap + index, partition, last_block });
                }
                if next_start >= self.cartridge.end(partition).data_sets {
                    break;
                }
            }
        }
        Ok(ends)
    }

    /// How many records and filemarks begin before a data set.
    fn objects_before(&mut self, partition: u8, data_set: u32) -> Outcome<u64> {
        let end = self.cartridge.end(partition);
        if data_set >= end.data_sets {
            return Ok(end.tally.objects);
        }
        let found = self.cartridge.image.last_found(partition, data_set + 1, |_| true);
        Ok(found.map_err(image_failure)?.map_or(0, |known| known.dsit.begun.objects))
    }
}
