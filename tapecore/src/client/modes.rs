//! Reading and changing the drive's mode pages.

use super::{Tape, TapeError};
use crate::device::Transfer;
use crate::scsi::{mode, opcode};

pub(super) const MODE_SENSE_ACTION: &str = "reading the drive's settings";

const HEADER_BYTES: usize = 4;
/// Every mode page that the client uses is at least this long.
const MIN_PAGE_BYTES: usize = 8;

/// What the mode parameter header, which precedes any mode page, says of the cartridge.
pub(super) struct ModeHeader {
    pub medium_type: u8,
    pub write_protected: bool,
}

impl Tape {
    /// Reads the header. Page 0 would give the header alone, but not every drive supports it, so
    /// `page` is tried first.
    pub(super) fn mode_header(&mut self, page: u8) -> Result<ModeHeader, TapeError> {
        let data = match self.mode_sense(page, 0)? {
            Some(data) => data,
            None => self.fetch(
                MODE_SENSE_ACTION,
                &[opcode::MODE_SENSE_6, 0, 0, 0, 12, 0],
                HEADER_BYTES,
                12,
            )?,
        };
        Ok(ModeHeader { medium_type: data[1], write_protected: data[2] & mode::WRITE_PROTECT != 0 })
    }

    /// Reads a page of at least eight bytes, in a form that MODE SELECT accepts. None if the drive
    /// does not have it.
    pub(super) fn mode_page(&mut self, code: u8) -> Result<Option<Vec<u8>>, TapeError> {
        self.mode_subpage(code, 0)
    }

    /// As [`Tape::mode_page`], for a subpage.
    pub(super) fn mode_subpage(
        &mut self,
        code: u8,
        subpage: u8,
    ) -> Result<Option<Vec<u8>>, TapeError> {
        const CAN_BE_SAVED: u8 = 0x80;
        const PAGE_CODE: u8 = 0x3f;
        let Some(mut data) = self.mode_sense(code, subpage)? else { return Ok(None) };
        // An adapter may pad the data, and a drive may send a block descriptor though told not to.
        data.truncate((usize::from(data[0]) + 1).max(HEADER_BYTES));
        let mut page = data.split_off(data.len().min(HEADER_BYTES + usize::from(data[3])));
        if page.len() < MIN_PAGE_BYTES {
            return Ok(None);
        }
        page[0] &= !CAN_BE_SAVED;
        // A drive too old to have subpages ignores that field, and sends the main page.
        let is_wanted = page[0] & PAGE_CODE == code && (subpage == 0 || page[1] == subpage);
        Ok(is_wanted.then_some(page))
    }

    fn mode_sense(&mut self, code: u8, subpage: u8) -> Result<Option<Vec<u8>>, TapeError> {
        const NO_BLOCK_DESCRIPTOR: u8 = 0x08;
        let command = [opcode::MODE_SENSE_6, NO_BLOCK_DESCRIPTOR, code, subpage, u8::MAX, 0];
        self.fetch_if_supported(MODE_SENSE_ACTION, &command, HEADER_BYTES, u8::MAX.into())
    }

    pub(super) fn mode_select(&mut self, page: &[u8]) -> Result<(), TapeError> {
        const PAGE_FORMAT: u8 = 0x10;
        let data = [&[0, 0, mode::BUFFERED, 0], page].concat();
        let command = [opcode::MODE_SELECT_6, PAGE_FORMAT, 0, 0, data.len() as u8, 0];
        self.execute_checked("changing the drive's settings", &command, Transfer::Out(&data))
            .map(drop)
    }
}
