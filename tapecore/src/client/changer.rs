//! [`Changer`], the typed client of a library's robot.

use std::ops::Range;
use std::thread::sleep;
use std::time::Duration;

use bytes::BufMut;
use tracing::debug;

use super::TapeError;
use super::plain::{self, TEST_UNIT_READY};
use crate::device::{Completion, Device, Transfer};
use crate::scsi::element::{self, Address, Element, ElementType};
use crate::scsi::{self, Code, SenseKey, mode, opcode};

/// Some changers use only 16 bits of the allocation length, and some limit the count of elements.
const MAX_STATUS_BYTES: usize = 0xffff;
const MAX_STATUS_ELEMENTS: u32 = 1000;

/// A changer that is scanning its slots, or whose mail slot is open, is given five minutes.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const MAX_POLLS: u32 = 5 * 60 * 4;

/// A SCSI medium changer: the robot that moves cartridges between slots and drives.
pub struct Changer {
    device: Box<dyn Device>,
    /// False once it has shown that it has no barcode reader.
    reads_barcodes: bool,
}

impl Changer {
    /// Opens a changer, or fails with [`TapeError::NotChanger`]. Nothing moves.
    pub fn open(device: impl Device + 'static) -> Result<Self, TapeError> {
        const ACTION: &str = "getting the changer ready";
        let mut changer = Self { device: Box::new(device), reads_barcodes: true };
        let identity = changer.fetch(ACTION, &[opcode::INQUIRY, 0, 0, 0, 36, 0], 36)?;
        if identity.first() != Some(&element::MEDIUM_CHANGER) {
            return Err(TapeError::NotChanger);
        }
        changer.fetch(ACTION, &TEST_UNIT_READY, 0)?;
        Ok(changer)
    }

    /// Its serial number, if it has one.
    pub fn serial_number(&mut self) -> Option<String> {
        plain::serial_number(&mut *self.device)
    }

    /// Whether it has reported, since the last command, that its contents may have changed. This
    /// never waits, and is an error if it is not ready.
    pub fn has_changed(&mut self) -> Result<bool, TapeError> {
        match plain::execute(
            &mut *self.device,
            "polling the changer",
            &TEST_UNIT_READY,
            Transfer::None,
        ) {
            Err(error) if error.has_key(SenseKey::UNIT_ATTENTION) => Ok(true),
            polled => polled.map(|_| false),
        }
    }

    /// Has the changer look at every element again. A real one takes minutes.
    pub fn rescan(&mut self) -> Result<(), TapeError> {
        let command = [opcode::INITIALIZE_ELEMENT_STATUS, 0, 0, 0, 0, 0];
        self.fetch("scanning the library", &command, 0).map(drop)
    }

    /// The elements of one type, in order of address. They have their barcodes if the changer has a
    /// reader.
    pub fn elements(&mut self, element_type: ElementType) -> Result<Vec<Element>, TapeError> {
        if self.reads_barcodes {
            match self.read_status(element_type, element::WITH_TAGS, 0) {
                // A changer without a reader may refuse with any sense key.
                Err(error @ TapeError::Drive { .. }) => {
                    debug!(%error, "asking for the inventory without barcodes");
                    self.reads_barcodes = !error.has_key(SenseKey::ILLEGAL_REQUEST);
                }
                elements => return elements,
            }
        }
        self.read_status(element_type, 0, 0)
    }

    /// The drives, with their serial numbers if the changer can give them. They have no barcodes,
    /// since some changers cannot give both at once.
    pub fn identify_drives(&mut self) -> Result<Vec<Element>, TapeError> {
        match self.read_status(ElementType::Drive, 0, element::WITH_IDENTIFIERS) {
            Err(error @ TapeError::Drive { .. }) => {
                debug!(%error, "the changer does not identify its drives");
                self.read_status(ElementType::Drive, 0, 0)
            }
            drives => drives,
        }
    }

    /// Moves a cartridge. After a unit attention the move is not sent again, because `source` may
    /// no longer hold the cartridge that the caller means.
    pub fn move_medium(&mut self, source: Address, destination: Address) -> Result<(), TapeError> {
        const DEFAULT_ROBOT: u16 = 0;
        let mut command = vec![opcode::MOVE_MEDIUM, 0];
        command.put_u16(DEFAULT_ROBOT);
        command.put_u16(source.0);
        command.put_u16(destination.0);
        command.put_u32(0);
        plain::execute(&mut *self.device, "moving a cartridge", &command, Transfer::None).map(drop)
    }

    /// Reads the status in chunks, each starting after the last element that was reported.
    fn read_status(
        &mut self,
        element_type: ElementType,
        tags: u8,
        identifiers: u8,
    ) -> Result<Vec<Element>, TapeError> {
        let mut remaining = self.addresses(element_type)?;
        let max_bytes = MAX_STATUS_BYTES.min(self.device.max_transfer_bytes());
        let mut elements = Vec::new();
        while !remaining.is_empty() {
            let mut command = vec![opcode::READ_ELEMENT_STATUS, tags | element_type as u8];
            command.put_u16(remaining.start as u16);
            command.put_u16(MAX_STATUS_ELEMENTS.min(remaining.end - remaining.start) as u16);
            command.put_u8(identifiers);
            command.put_uint(max_bytes as u64, 3);
            command.put_u16(0);
            let data = self.fetch("reading the library's inventory", &command, max_bytes)?;
            let known = elements.len();
            for element in element::parse(&data) {
                let address = u32::from(element.address.0);
                if element.element_type == element_type && remaining.contains(&address) {
                    remaining.start = address + 1;
                    elements.push(element);
                }
            }
            if elements.len() == known {
                break;
            }
        }
        Ok(elements)
    }

    /// The addresses of the elements of one type, from mode page 1Dh.
    fn addresses(&mut self, element_type: ElementType) -> Result<Range<u32>, TapeError> {
        const ACTION: &str = "reading the library's layout";
        const NO_BLOCK_DESCRIPTORS: u8 = 0x08;
        const PAGE_CODE: u8 = 0x3f;
        let page = mode::ELEMENT_ADDRESSES;
        let command = [opcode::MODE_SENSE_6, NO_BLOCK_DESCRIPTORS, page, 0, u8::MAX, 0];
        let data = self.fetch(ACTION, &command, u8::MAX.into())?;
        let fields = data
            .get(3)
            .and_then(|&descriptor_bytes| data.get(4 + usize::from(descriptor_bytes)..))
            .filter(|found| found.first().is_some_and(|code| code & PAGE_CODE == page))
            .and_then(|found| found.get(4 * element_type as usize - 2..)?.first_chunk::<4>())
            .ok_or(TapeError::Protocol { action: ACTION })?;
        let first = scsi::number(&fields[..2]) as u32;
        let end = first + scsi::number(&fields[2..]) as u32;
        Ok(first..end.min(1 << u16::BITS))
    }

    /// Runs a command that moves no cartridge once the changer is ready, and returns its data.
    fn fetch(
        &mut self,
        action: &'static str,
        command: &[u8],
        max_bytes: usize,
    ) -> Result<Vec<u8>, TapeError> {
        let mut polls = 0;
        loop {
            match plain::fetch(&mut *self.device, action, command, max_bytes) {
                Err(error) if is_passing(&error) && polls < MAX_POLLS => {
                    polls += 1;
                    debug!(%error, "waiting for the changer");
                    sleep(POLL_INTERVAL);
                }
                data => return data,
            }
        }
    }
}

/// Whether the changer is not ready for a reason that ends by itself, or when a person is done.
fn is_passing(error: &TapeError) -> bool {
    let codes =
        [Code::NOT_READY, Code::BECOMING_READY, Code::OPERATION_IN_PROGRESS, Code::TRAY_OPEN];
    matches!(error, TapeError::Status { status: Completion::BUSY, .. })
        || error.has_key(SenseKey::NOT_READY) && codes.into_iter().any(|code| error.has_code(code))
}
