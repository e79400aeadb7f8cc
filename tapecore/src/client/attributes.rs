//! Cartridge memory, through READ and WRITE ATTRIBUTE.

use bytes::BufMut;
use tracing::debug;

use super::{Partition, Tape, TapeError};
use crate::device::Transfer;
use crate::scsi::attribute::{self, Attribute};
use crate::scsi::{Code, opcode};

impl Tape {
    /// A partition's attribute. None if it is not set, or the memory cannot be read.
    pub fn attribute(
        &mut self,
        partition: Partition,
        identifier: u16,
    ) -> Result<Option<Vec<u8>>, TapeError> {
        let first = self.attributes_from(partition, identifier)?.into_iter().next();
        Ok(first.filter(|first| first.identifier == identifier).map(|first| first.value))
    }

    /// All of a partition's attributes. Empty if cartridge memory cannot be read.
    pub fn attributes(&mut self, partition: Partition) -> Result<Vec<Attribute>, TapeError> {
        self.attributes_from(partition, attribute::REMAINING_CAPACITY)
    }

    fn attributes_from(
        &mut self,
        partition: Partition,
        first: u16,
    ) -> Result<Vec<Attribute>, TapeError> {
        const MAX_BYTES: usize = 32 << 10;
        let command = attribute_command(opcode::READ_ATTRIBUTE, partition, first, MAX_BYTES);
        match self.fetch_if_supported("reading cartridge memory", &command, 0, MAX_BYTES) {
            Err(error) if error.sense().is_some() && self.can_ignore(&error) => {
                debug!(%error, "going on without reading cartridge memory");
                Ok(Vec::new())
            }
            result => Ok(attribute::parse(attribute::reply(&result?.unwrap_or_default()))
                .flatten()
                .collect()),
        }
    }

    /// As [`Tape::set_attributes`], for attributes that are optional. Returns false if the drive
    /// has no cartridge memory, or if the command failed in a way that does not concern the data on
    /// tape.
    pub fn try_set_attributes(
        &mut self,
        partition: Partition,
        attributes: &[Attribute],
    ) -> Result<bool, TapeError> {
        // Two failures do concern the data: the command may first flush the drive's buffer, and the
        // emulator keeps cartridge memory on the same disk as the tape.
        let concerns_data = |code: Code| code == Code::WRITE_ERROR || code.concerns_backing_files();
        match self.set_attributes(partition, attributes) {
            Err(error) if error.sense().is_some_and(|sense| concerns_data(sense.code)) => {
                Err(error)
            }
            Err(error) if self.can_ignore(&error) => {
                debug!(%error, "going on without writing cartridge memory");
                Ok(false)
            }
            result => result.map(|()| true),
        }
    }

    /// Stores attributes of a partition, durably.
    pub fn set_attributes(
        &mut self,
        partition: Partition,
        attributes: &[Attribute],
    ) -> Result<(), TapeError> {
        const WRITE_THROUGH: u8 = 0x01;
        // Drives insist on ascending order.
        let mut attributes = attributes.to_vec();
        attributes.sort_by_key(|attribute| attribute.identifier);
        let data = attribute::encode(&attributes);
        let mut command = attribute_command(opcode::WRITE_ATTRIBUTE, partition, 0, data.len());
        // The write-through bit is reserved on drives too old to have partitions.
        command[1] = if self.medium()?.max_partitions > 1 { WRITE_THROUGH } else { 0 };
        self.execute_checked("writing cartridge memory", &command, Transfer::Out(&data)).map(drop)
    }
}

fn attribute_command(operation: u8, partition: Partition, first: u16, length: usize) -> Vec<u8> {
    let mut command = vec![operation, 0, 0, 0, 0, 0, 0, partition.0];
    command.put_u16(first);
    command.put_u32(length as u32);
    command.put_u16(0);
    command
}
