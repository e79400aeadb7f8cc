//! The Search Accelerator, command C5h, with which the drive searches records for a pattern.

use memchr::memmem::Finder;

use crate::drive::reading::FILEMARK;
use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::scsi::opcode::search::{AT_OFFSET, MAX_PATTERN_BYTES, STOP_ON_FILEMARK};

impl Drive {
    /// Stops before the first record that holds the pattern, with GOOD. Otherwise it stops at the
    /// end of data, or after a filemark if asked to, or after a damaged record, as READ would.
    pub(super) fn search(&mut self, command: &mut Command<'_>) -> Outcome {
        let flags = command.byte(5);
        let length = command.number(8..10) as usize;
        let offset = (flags & AT_OFFSET != 0).then(|| command.number(2..5) as usize);
        if !(1..=MAX_PATTERN_BYTES).contains(&length)
            || offset.unwrap_or(0) + length > self.max_transfer_bytes()
        {
            return Err(INVALID_FIELD);
        }
        let finder = Finder::new(command.take(length)?);
        self.finish_writing()?;
        let mut record = Vec::new();
        loop {
            match self.read_record(self.ssc.settings.protection, &mut [], &mut record) {
                Err(FILEMARK) if flags & STOP_ON_FILEMARK == 0 => continue,
                result => record.truncate(result?),
            }
            let searched =
                offset.map_or(Some(&record[..]), |offset| record.get(offset..offset + length));
            if searched.is_some_and(|searched| finder.find(searched).is_some()) {
                self.object -= 1;
                return Ok(());
            }
        }
    }
}
