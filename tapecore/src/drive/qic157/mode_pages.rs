//! The STT20000A's mode pages, as its manual prints them.

use bytes::BufMut;

use crate::drive::mode_page::{self, ModePage};
use crate::drive::{
    Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome, SHORT_PARAMETER_LIST,
};
use crate::recording::qic::BLOCK_BYTES;
use crate::scsi::mode;

const CAPABILITIES: u8 = 0x2a;
const TAPE_PARAMETERS: u8 = 0x2b;
const SPEED: u8 = 0x0f;
/// The data rate of each speed setting, in thousands of bytes a second.
const RATES: [u16; 4] = [1000, 489, 733, 1000];

impl Drive {
    pub(super) fn packet_mode_sense(&mut self, packet: &mut Command<'_>) -> Outcome {
        let control = packet.byte(2) >> 6;
        let code = packet.byte(2) & 0x3f;
        if control != mode::CURRENT {
            return Err(INVALID_FIELD);
        }
        let descriptor = if packet.bit(1, 3) { Vec::new() } else { self.block_descriptor() };
        let medium = if self.is_ready() { self.cartridge.geometry.media.medium_type } else { 0 };
        let device = self.write_protect_bit() | mode::BUFFERED | self.qic157.speed;
        let mut data = vec![0, medium, device, descriptor.len() as u8];
        data.extend(descriptor);
        data.extend(
            mode_page::wanted(self.packet_pages(), code, 0)?
                .into_iter()
                .flat_map(|page| page.bytes),
        );
        data[0] = data.len() as u8 - 1;
        packet.respond(&data, 3..5)
    }

    pub(super) fn packet_mode_select(&mut self, packet: &mut Command<'_>) -> Outcome {
        let data = packet.receive(3..5)?;
        if data.is_empty() {
            return Ok(());
        }
        let (&[_, medium, device, descriptor_length], rest) =
            data.split_first_chunk().ok_or(SHORT_PARAMETER_LIST)?;
        let (descriptor, pages) =
            rest.split_at_checked(descriptor_length.into()).ok_or(SHORT_PARAMETER_LIST)?;
        let pages = mode_page::selected(pages, &self.packet_pages())?;
        let unchanged = [0, self.cartridge.geometry.media.medium_type].contains(&medium)
            && device & !(SPEED | mode::WRITE_PROTECT) == mode::BUFFERED
            && (descriptor.is_empty() || descriptor == self.block_descriptor());
        if !unchanged || usize::from(device & SPEED) >= RATES.len() {
            return Err(INVALID_PARAMETER);
        }
        self.qic157.speed = device & SPEED;
        for page in pages.into_iter().filter(|page| mode_page::name(page).0 == TAPE_PARAMETERS) {
            self.qic157.floppy_geometry.copy_from_slice(&page[6..13]);
        }
        Ok(())
    }

    fn block_descriptor(&self) -> Vec<u8> {
        [[self.described_media().density_code, 0, 0, 0], (BLOCK_BYTES as u32).to_be_bytes()]
            .concat()
    }

    fn packet_pages(&self) -> Vec<ModePage> {
        let partitions =
            [0, 0, mode::FIXED_PARTITIONS, mode::RECOGNISES_FORMAT_AND_PARTITIONS, 0, 0];
        vec![
            ModePage::new(mode::MEDIUM_PARTITION, &partitions),
            self.capabilities_page(),
            self.parameters_page(),
        ]
    }

    /// The top speed, the transfer limit and the buffer size are an earlier model's, but the manual
    /// gives them for this one.
    fn capabilities_page(&self) -> ModePage {
        const SPACES_IN_REVERSE: u8 = 0x20;
        const QUICK_FILE_ACCESS: u8 = 0x20;
        const ECC: u8 = 0x40;
        const BLOCK_SIZES: u8 = 0x03;
        let mut body = vec![
            0,
            0,
            SPACES_IN_REVERSE | u8::from(self.write_protection().is_some()),
            QUICK_FILE_ACCESS,
            ECC,
            BLOCK_SIZES,
        ];
        const TOP_SPEED: u16 = 600;
        const DEFECT_LIST_LENGTH: u16 = 0;
        const TRANSFER_LIMIT_BLOCKS: u16 = 52;
        const BUFFER_BLOCKS: u16 = 728;
        let speed = RATES[usize::from(self.qic157.speed)];
        for word in [TOP_SPEED, DEFECT_LIST_LENGTH, TRANSFER_LIMIT_BLOCKS, speed, BUFFER_BLOCKS, 0]
        {
            body.put_u16(word);
        }
        ModePage::new(CAPABILITIES, &body)
    }

    fn parameters_page(&self) -> ModePage {
        const BLOCKS_PER_SEGMENT: u8 = 32;
        let kilobits_per_inch = (self.cartridge.geometry.media.bits_per_mm * 254 / 10_000) as u8;
        let body = [
            &[kilobits_per_inch, 0, 0, BLOCKS_PER_SEGMENT],
            &self.qic157.floppy_geometry[..],
            &[0; 3],
        ]
        .concat();
        ModePage::new(TAPE_PARAMETERS, &body)
            .with_changeable(6..10, 0xff)
            .with_changeable(11..13, 0xff)
    }
}
