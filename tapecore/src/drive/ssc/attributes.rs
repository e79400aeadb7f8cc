//! READ ATTRIBUTE and WRITE ATTRIBUTE, by which a host uses cartridge memory.

use super::inquiry::TAPE_WIDTH;
use crate::cartridge::memory::{ATTRIBUTE_SPACE_BYTES, StoredAttribute, attribute_bytes};
use crate::drive::capacity::Limit;
use crate::drive::{
    Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome, SHORT_PARAMETER_LIST,
};
use crate::scsi::attribute::{self, Attribute};
use crate::scsi::{Code, Sense, SenseKey};

const UNREADABLE: Sense = Sense::new(SenseKey::MEDIUM_ERROR, Code::MEMORY_READ_ERROR);
const UNREACHABLE: Sense = Sense::new(SenseKey::MEDIUM_ERROR, Code::MEMORY_NOT_ACCESSIBLE);
/// Auxiliary memory write error.
const UNWRITABLE: Sense = Sense::new(SenseKey::MEDIUM_ERROR, Code(0x0c0b));

impl Drive {
    pub(super) fn read_attribute(&mut self, command: &mut Command<'_>) -> Outcome {
        const VALUES: u8 = 0;
        const IDENTIFIERS: u8 = 1;
        const VOLUMES: u8 = 2;
        const PARTITIONS: u8 = 3;
        let partition = self.attribute_partition(command)?;
        let data = match command.byte(1) & 0x1f {
            VALUES => {
                attribute::encode(&self.attributes_from(partition, command.number(8..10) as u16)?)
            }
            IDENTIFIERS => {
                let attributes = self.attributes(partition)?;
                let identifiers =
                    attributes.iter().flat_map(|attribute| attribute.identifier.to_be_bytes());
                (2 * attributes.len() as u32).to_be_bytes().into_iter().chain(identifiers).collect()
            }
            VOLUMES => vec![0, 2, 0, 1],
            PARTITIONS => vec![0, 2, 0, self.cartridge.geometry.layout.partitions()],
            _ => return Err(INVALID_FIELD),
        };
        command.respond(&data, 10..14)
    }

    /// The attribute `first`, which must exist, and those after it.
    fn attributes_from(&mut self, partition: u8, first: u16) -> Outcome<Vec<Attribute>> {
        // The identity includes a position on the tape, which is not fixed until it is first written.
        if first == attribute::UNIQUE_CARTRIDGE_IDENTITY && !self.cartridge.memory.initialized {
            return Err(UNREADABLE);
        }
        if first <= attribute::VOLUME_CHANGE_REFERENCE {
            // The volume change reference must cover everything written so far, and change with the
            // next write.
            self.finish_writing()?;
            self.cartridge.expose_change_reference();
        }
        let mut attributes = self.attributes(partition)?;
        let index = attributes.iter().position(|attribute| attribute.identifier == first);
        Ok(attributes.split_off(index.ok_or(INVALID_FIELD)?))
    }

    pub(super) fn write_attribute(&mut self, command: &mut Command<'_>) -> Outcome {
        let partition = self.attribute_partition(command)?;
        let list = command.receive(10..14)?;
        if (1..4).contains(&list.len()) {
            return Err(SHORT_PARAMETER_LIST);
        }
        self.require_writable()?;
        if self.quirks.memory_refuses_writes {
            return Err(UNWRITABLE);
        }
        let mut attributes = self.cartridge.memory.attributes.clone();
        for parsed in attribute::parse(list) {
            let Attribute { identifier, format, value } = parsed.ok_or(SHORT_PARAMETER_LIST)?;
            let has_wrong_length =
                identifier == attribute::BARCODE && ![0, 32].contains(&value.len());
            if !attribute::is_host_writable(identifier)
                || format > attribute::format::TEXT
                || has_wrong_length
            {
                return Err(INVALID_PARAMETER);
            }
            if value.is_empty() {
                attributes.remove(&(partition, identifier));
            } else {
                attributes.insert((partition, identifier), StoredAttribute(format, value.into()));
            }
        }
        if attribute_bytes(&attributes) > ATTRIBUTE_SPACE_BYTES {
            return Err(Sense::illegal(Code::MEMORY_FULL));
        }
        self.cartridge.save_attributes(attributes).map_err(|error| self.fail_write(&error))
    }

    fn attribute_partition(&self, command: &Command<'_>) -> Outcome<u8> {
        if self.quirks.no_memory {
            return Err(UNREACHABLE);
        }
        if self.cartridge.has_lost_memory() {
            return Err(UNREADABLE);
        }
        let volume = command.byte(5);
        let partition = command.byte(7);
        if volume != 0 || partition >= self.cartridge.geometry.layout.partitions() {
            return Err(INVALID_FIELD);
        }
        Ok(partition)
    }

    /// Every attribute of a partition, in order of identifier.
    fn attributes(&mut self, partition: u8) -> Outcome<Vec<Attribute>> {
        let (remaining, total) = self.capacity(partition, Limit::PhysicalEnd)?;
        let alerts = &self.raised_alerts() | &self.cartridge_faults();
        let alerts = alerts.iter().fold(0u64, |flags, alert| flags | 1 << (64 - alert.0));
        let memory = &self.cartridge.memory;
        let media = self.cartridge.geometry.media;
        let space = (ATTRIBUTE_SPACE_BYTES - attribute_bytes(&memory.attributes)) as u64;
        let mut attributes = vec![
            Attribute::binary(attribute::REMAINING_CAPACITY, (remaining >> 20).to_be_bytes()),
            Attribute::binary(attribute::MAXIMUM_CAPACITY, (total >> 20).to_be_bytes()),
            Attribute::binary(attribute::TAPE_ALERT_FLAGS, alerts.to_be_bytes()),
            Attribute::binary(attribute::SPACE_REMAINING, space.to_be_bytes()),
            Attribute::binary(
                attribute::VOLUME_CHANGE_REFERENCE,
                memory.change_reference.to_be_bytes(),
            ),
            Attribute::ascii(attribute::MANUFACTURER, "TAPEFS", 8),
            Attribute::ascii(attribute::SERIAL_NUMBER, &self.cartridge.serial(), 32),
            Attribute::binary(attribute::LENGTH, (media.metres as u32).to_be_bytes()),
            Attribute::binary(attribute::WIDTH, u32::from(TAPE_WIDTH).to_be_bytes()),
            Attribute::binary(attribute::DENSITY_CODE, [media.density_code]),
            Attribute::binary(
                attribute::MEDIUM_TYPE,
                [if self.cartridge.is_worm() { attribute::WORM_MEDIUM } else { 0 }],
            ),
        ];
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
        for attribute in &mut attributes {
            if attribute.format != attribute::format::BINARY {
                self.quirks.repad(&mut attribute.value);
            }
        }
        attributes.sort_by_key(|attribute| attribute.identifier);
        Ok(attributes)
    }
}
