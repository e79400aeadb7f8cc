//! MODE SENSE and MODE SELECT.

use bytes::BufMut;

use super::{Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome};
use crate::mechanics::Layout;
use crate::scsi::{self, Code, Sense, mode};

const PAGES: [u8; 3] = [mode::DATA_COMPRESSION, mode::MEDIUM_PARTITION, mode::MEDIUM_CONFIGURATION];
/// Partition sizes are reported in units of 10^9 bytes.
const GIGABYTES: u8 = 9;

impl Drive {
    pub(super) fn mode_sense(&mut self, command: &mut Command<'_>) -> Outcome {
        let wanted = command.byte(2);
        if !(wanted == mode::ALL_PAGES || PAGES.contains(&wanted)) || command.byte(3) != 0 {
            return Err(INVALID_FIELD);
        }
        let protected = if self.protection().is_some() { mode::WRITE_PROTECT } else { 0 };
        let mut data = vec![0, 0, protected | mode::BUFFERED, 0];
        for page in PAGES.into_iter().filter(|&page| wanted == mode::ALL_PAGES || wanted == page) {
            let body = match page {
                mode::DATA_COMPRESSION => self.compression_page(),
                mode::MEDIUM_PARTITION => self.partition_page(),
                _ => self.medium_page(),
            };
            data.put_slice(&[page, body.len() as u8]);
            data.put_slice(&body);
        }
        data[0] = data.len() as u8 - 1;
        command.respond(&data, 4..5)
    }

    pub(super) fn mode_select(&mut self, command: &mut Command<'_>) -> Outcome {
        const CUT_SHORT: Sense = Sense::illegal(Code::PARAMETER_LIST_LENGTH);
        let data = command.receive(4..5)?;
        let descriptors = usize::from(*data.get(3).ok_or(CUT_SHORT)?);
        let mut rest = data.get(4 + descriptors..).ok_or(CUT_SHORT)?;
        while !rest.is_empty() {
            let length = 2 + usize::from(*rest.get(1).ok_or(CUT_SHORT)?);
            let page;
            (page, rest) = rest.split_at_checked(length).ok_or(CUT_SHORT)?;
            match (page[0] & 0x7f, page.len()) {
                (mode::DATA_COMPRESSION, 16) => {
                    self.compression = page[2] & mode::COMPRESSION_ENABLED != 0
                }
                (mode::MEDIUM_PARTITION, 8..) => {
                    self.selected_layout = Some(self.layout_from(page)?)
                }
                _ => return Err(INVALID_PARAMETER),
            }
        }
        Ok(())
    }

    fn compression_page(&self) -> Vec<u8> {
        const CAPABLE: u8 = 0x40;
        const DECOMPRESSES: u8 = 0x80;
        const DEFAULT_ALGORITHM: u32 = 1;
        let enabled = if self.compression { mode::COMPRESSION_ENABLED } else { 0 };
        let mut body = vec![enabled | CAPABLE, DECOMPRESSES];
        body.put_u32(DEFAULT_ALGORITHM);
        body.put_u32(DEFAULT_ALGORITHM);
        body.put_u32(0);
        body
    }

    fn partition_page(&self) -> Vec<u8> {
        const RECOGNISES_FORMAT_AND_PARTITIONS: u8 = 0x03;
        let (media, layout) = (self.cartridge.geometry.media, &self.cartridge.geometry.layout);
        let mut body = vec![
            media.max_partitions - 1,
            layout.partitions() - 1,
            mode::INITIATOR_DEFINED | mode::SIZES_IN_UNITS,
            RECOGNISES_FORMAT_AND_PARTITIONS,
            GIGABYTES,
            0,
        ];
        for partition in 0..media.max_partitions {
            let wraps = if partition < layout.partitions() { layout.wraps(partition) } else { 0 };
            let bytes = media.native_bytes * u64::from(wraps) / u64::from(media.wraps);
            body.put_u16((bytes / 10u64.pow(GIGABYTES.into())) as u16);
        }
        body
    }

    /// Sizes are shares of the native capacity, so a scale model is divided like a full tape.
    fn layout_from(&self, page: &[u8]) -> Outcome<Layout> {
        let exponent = match page[4] & mode::SIZES_IN_UNITS {
            mode::SIZES_IN_UNITS => page[6] & 0x0f,
            units => 3 * (units >> 3),
        };
        let size_of = |field: &[u8]| match scsi::number(field) {
            size if size == mode::REST_OF_TAPE.into() => None,
            size => Some(size.saturating_mul(10u64.pow(exponent.into()))),
        };
        let partitions = usize::from(page[3]) + 1;
        let sizes: Vec<_> = page[8..].chunks_exact(2).take(partitions).map(size_of).collect();
        let defined = page[4] & mode::INITIATOR_DEFINED != 0 && sizes.len() == partitions;
        Layout::dividing(self.cartridge.geometry.media, &sizes)
            .filter(|_| defined)
            .ok_or(INVALID_PARAMETER)
    }

    fn medium_page(&self) -> Vec<u8> {
        let mut body = vec![0; 30];
        body[0] = if self.cartridge.is_worm() { mode::WORM_MODE } else { 0 };
        body
    }
}
