//! READ ATTRIBUTE and WRITE ATTRIBUTE: the host's window on cartridge memory.

use super::{Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome};
use crate::cartridge::memory::{ATTRIBUTE_SPACE_BYTES, StoredAttribute, attribute_bytes};
use crate::scsi::attribute::{self, Attribute};
use crate::scsi::{Code, Sense, SenseKey};

const UNREADABLE: Sense = Sense::new(SenseKey::MEDIUM_ERROR, Code::MEMORY_READ_ERROR);

impl Drive {
    pub(super) fn read_attribute(&mut self, command: &mut Command<'_>) -> Outcome {
        const VALUES: u8 = 0;
        let partition = self.attribute_partition(command)?;
        let first = command.number(8..10) as u16;
        if command.byte(1) & 0x1f != VALUES {
            return Err(INVALID_FIELD);
        }
        // The identity includes a position on the tape, which is not fixed until it is first written.
        if first == attribute::UNIQUE_CARTRIDGE_IDENTITY && !self.cartridge.memory.initialized {
            return Err(UNREADABLE);
        }
        if first <= attribute::VOLUME_CHANGE_REFERENCE {
            // The value must stand for everything written so far, and change with the next write.
            self.finish_writing()?;
            self.cartridge.expose_change_reference();
        }
        let mut attributes = self.attributes(partition);
        attributes.retain(|attribute| attribute.identifier >= first);
        attributes.sort_by_key(|attribute| attribute.identifier);
        if attributes.first().is_none_or(|found| first != 0 && found.identifier != first) {
            return Err(INVALID_FIELD);
        }
        command.respond(&attribute::encode(&attributes), 10..14)
    }

    pub(super) fn write_attribute(&mut self, command: &mut Command<'_>) -> Outcome {
        let partition = self.attribute_partition(command)?;
        let list = command.receive(10..14)?;
        self.require_writable()?;
        let mut attributes = self.cartridge.memory.attributes.clone();
        for parsed in attribute::parse(list) {
            let Attribute { identifier, format, value } =
                parsed.ok_or(Sense::illegal(Code::PARAMETER_LIST_LENGTH))?;
            if !attribute::is_host_writable(identifier) {
                return Err(INVALID_PARAMETER);
            }
            match value.is_empty() {
                true => attributes.remove(&(partition, identifier)),
                false => attributes
                    .insert((partition, identifier), StoredAttribute(format, value.into())),
            };
        }
        if attribute_bytes(&attributes) > ATTRIBUTE_SPACE_BYTES {
            return Err(Sense::illegal(Code::MEMORY_FULL));
        }
        self.cartridge.save_attributes(attributes).map_err(|error| self.fail(&error))
    }

    fn attribute_partition(&self, command: &Command<'_>) -> Outcome<u8> {
        if self.cartridge.has_lost_memory() {
            return Err(UNREADABLE);
        }
        let (volume, partition) = (command.byte(5), command.byte(7));
        if volume != 0 || partition >= self.cartridge.geometry.layout.partitions() {
            return Err(INVALID_FIELD);
        }
        Ok(partition)
    }

    fn attributes(&self, partition: u8) -> Vec<Attribute> {
        let memory = &self.cartridge.memory;
        let mut attributes = vec![Attribute::binary(
            attribute::VOLUME_CHANGE_REFERENCE,
            memory.change_reference.to_be_bytes(),
        )];
        if memory.initialized {
            attributes.push(Attribute::binary(
                attribute::UNIQUE_CARTRIDGE_IDENTITY,
                memory.identity.uci(),
            ));
        }
        for (&(_, identifier), stored) in
            memory.attributes.range((partition, 0)..=(partition, u16::MAX))
        {
            attributes.push(Attribute { identifier, format: stored.0, value: stored.1.to_vec() });
        }
        attributes
    }
}
