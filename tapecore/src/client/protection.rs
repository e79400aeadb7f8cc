//! Logical block protection: a CRC that goes with each record between the host and the drive.
//!
//! It is a setting of the drive, and leaves no trace on the tape. If other software has left it on,
//! every record seems four bytes too long. So the client always reads the setting when it opens a
//! drive.

use tracing::debug;

use super::{Tape, TapeError};
use crate::codec::block_protection::{CRC_BYTES, Method};
use crate::scsi::{SenseKey, mode};

/// Offsets in the Control Data Protection mode page.
const METHOD: usize = 4;
const CRC_LENGTH: usize = 5;
const DIRECTIONS: usize = 6;

const ON_WRITES: u8 = 0x80;
const ON_READS: u8 = 0x40;

/// The CRC that records carry in each direction.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Protection {
    pub writes: Option<Method>,
    pub reads: Option<Method>,
}

impl Protection {
    const OFF: Self = Self { writes: None, reads: None };
    const CRC32C: Self = Self { writes: Some(Method::Crc32c), reads: Some(Method::Crc32c) };

    /// Decodes the mode page. None if protection is on with a method that we cannot compute.
    fn from_page(page: &[u8]) -> Option<Self> {
        let directions = page[DIRECTIONS] & (ON_WRITES | ON_READS);
        let method = match page[METHOD] {
            _ if directions == 0 => None,
            0 => None,
            1 => Some(Method::ReedSolomon),
            2 => Some(Method::Crc32c),
            _ => return None,
        };
        Some(Self {
            writes: method.filter(|_| directions & ON_WRITES != 0),
            reads: method.filter(|_| directions & ON_READS != 0),
        })
    }

    /// The bytes of CRC that a read returns after the record.
    pub fn read_overhead(self) -> usize {
        self.reads.map_or(0, |_| CRC_BYTES)
    }

    /// The bytes of CRC that a write sends after the record.
    pub fn write_overhead(self) -> usize {
        self.writes.map_or(0, |_| CRC_BYTES)
    }

    /// Checks and removes the CRC of a record that was read. None if the CRC does not match.
    pub fn verified(self, mut data: Vec<u8>) -> Option<Vec<u8>> {
        let Some(method) = self.reads else { return Some(data) };
        let (record, crc) = data.split_last_chunk()?;
        if method.crc(record) != *crc {
            return None;
        }
        data.truncate(record.len());
        Some(data)
    }
}

impl Tape {
    /// Whether each record is checked by a CRC on its way to and from the drive.
    pub fn protects_blocks(&self) -> bool {
        self.protection.reads.is_some() && self.protection.writes.is_some()
    }

    /// Turns CRC32C on, if the drive has it.
    pub(super) fn start_protection(&mut self) -> Result<(), TapeError> {
        let Some(page) = self.protection_page()? else {
            debug!("the drive has no logical block protection");
            return Ok(());
        };
        self.select_protection(
            page,
            [Method::Crc32c as u8, CRC_BYTES as u8, ON_WRITES | ON_READS],
        )?;
        if self.protection == Protection::CRC32C { Ok(()) } else { self.stop_protection() }
    }

    /// Turns protection off. If the drive refuses, records go on carrying the CRC that it wants.
    pub(super) fn stop_protection(&mut self) -> Result<(), TapeError> {
        match self.protection_page()? {
            Some(page) if Protection::from_page(&page) != Some(Protection::OFF) => {
                self.select_protection(page, [0; 3])
            }
            _ => {
                self.protection = Protection::OFF;
                Ok(())
            }
        }
    }

    /// Reads the drive's current setting.
    pub(super) fn read_protection(&mut self) -> Result<(), TapeError> {
        self.protection = match self.protection_page()? {
            Some(page) => Protection::from_page(&page).ok_or(TapeError::UnknownProtection)?,
            None => Protection::OFF,
        };
        let Protection { writes, reads } = self.protection;
        debug!(?writes, ?reads, "read the drive's logical block protection");
        Ok(())
    }

    /// Sets the method, CRC length and directions, and then reads back what the drive accepted.
    fn select_protection(&mut self, mut page: Vec<u8>, fields: [u8; 3]) -> Result<(), TapeError> {
        [page[METHOD], page[CRC_LENGTH], page[DIRECTIONS]] = fields;
        match self.mode_select(&page) {
            Err(error) if !error.has_key(SenseKey::ILLEGAL_REQUEST) => Err(error),
            _ => self.read_protection(),
        }
    }

    fn protection_page(&mut self) -> Result<Option<Vec<u8>>, TapeError> {
        self.mode_subpage(mode::CONTROL, mode::DATA_PROTECTION)
    }
}
