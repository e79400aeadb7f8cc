//! MODE SENSE and MODE SELECT, in their six- and ten-byte forms.

use bytes::BufMut;

use super::Settings;
use crate::codec::block_protection::CRC_BYTES;
use crate::drive::mode_page::{self, ModePage};
use crate::drive::{
    Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome, SHORT_PARAMETER_LIST,
};
use crate::scsi::{self, Code, Sense, mode, opcode};

const WORM_MEDIUM_TYPE: u8 = 0x04;
const BUFFER_MODE: u8 = 0x70;
const PROTECTS_WRITES: u8 = 0x80;
const PROTECTS_READS: u8 = 0x40;

impl Drive {
    pub(super) fn mode_sense(&mut self, command: &mut Command<'_>) -> Outcome {
        let control = command.byte(2) >> 6;
        let code = command.byte(2) & 0x3f;
        let pages = match control {
            mode::CURRENT | mode::CHANGEABLE => self.pages(&self.ssc.settings),
            mode::DEFAULT => self.pages(&Settings::default()),
            _ => return Err(Sense::illegal(Code::SAVING_NOT_SUPPORTED)),
        };
        let media = self.described_media();
        let mut body = Vec::new();
        if !command.bit(1, 3) {
            body.put_slice(&[media.density_code, 0, 0, 0]);
            body.put_u32(self.ssc.settings.block_bytes as u32);
        }
        let descriptor_bytes = body.len() as u8;
        for page in mode_page::wanted(pages, code, command.byte(3))? {
            body.extend(if control == mode::CHANGEABLE { page.mask() } else { page.bytes });
        }
        let medium = self.medium_type();
        let device = self.write_protect_bit()
            | if self.ssc.settings.unbuffered { 0 } else { mode::BUFFERED };
        let length = body.len() as u8;
        match command.byte(0) {
            opcode::MODE_SENSE_6 => command.respond(
                &[&[length + 3, medium, device, descriptor_bytes], &body[..]].concat(),
                4..5,
            ),
            _ => command.respond(
                &[&[0, length + 6, medium, device, 0, 0, 0, descriptor_bytes], &body[..]].concat(),
                7..9,
            ),
        }
    }

    /// The medium type in the mode parameter header. IBM's drives give the generation in it, and
    /// HP's say only whether the cartridge is WORM.
    fn medium_type(&self) -> u8 {
        let is_worm = self.cartridge.is_worm();
        if !self.is_ready() {
            0
        } else if self.quirks.hardware && self.model.vendor == "HP" {
            u8::from(is_worm)
        } else {
            self.cartridge.geometry.media.medium_type | if is_worm { WORM_MEDIUM_TYPE } else { 0 }
        }
    }

    /// Applies all of the settings, or none if any is refused.
    pub(super) fn mode_select(&mut self, command: &mut Command<'_>) -> Outcome {
        let short = command.byte(0) == opcode::MODE_SELECT_6;
        if command.bit(1, 0) {
            return Err(INVALID_FIELD);
        }
        let data = command.receive(if short { 4..5 } else { 7..9 })?;
        if data.is_empty() {
            return Ok(());
        }
        let (header, rest) =
            data.split_at_checked(if short { 4 } else { 8 }).ok_or(SHORT_PARAMETER_LIST)?;
        let (device, descriptor_length) =
            if short { (header[2], &header[3..]) } else { (header[3], &header[6..]) };
        let (descriptor, pages) = rest
            .split_at_checked(scsi::number(descriptor_length) as usize)
            .ok_or(SHORT_PARAMETER_LIST)?;

        if device & !mode::WRITE_PROTECT & !mode::BUFFERED != 0 {
            return Err(INVALID_PARAMETER);
        }
        let mut settings =
            Settings { unbuffered: device & BUFFER_MODE == 0, ..self.ssc.settings.clone() };
        if !descriptor.is_empty() {
            settings.block_bytes = self.block_length_from(descriptor)?;
        }
        for page in mode_page::selected(pages, &self.pages(&self.ssc.settings))? {
            self.apply_page(&mut settings, page)?;
        }
        let crc_bytes = settings.protection.map_or(0, |_| CRC_BYTES);
        if settings.block_bytes > self.model.max_record_bytes + crc_bytes {
            return Err(INVALID_PARAMETER);
        }
        if settings != self.ssc.settings {
            self.ssc.initiators.notify_others(Code::MODE_CHANGED);
        }
        self.ssc.settings = settings;
        Ok(())
    }

    fn block_length_from(&self, descriptor: &[u8]) -> Outcome<usize> {
        const DEFAULT_OR_UNCHANGED: [u8; 2] = [0x00, 0x7f];
        let &[density, 0, 0, 0, _, high, middle, low] = descriptor else {
            return Err(INVALID_PARAMETER);
        };
        let length = scsi::number(&[high, middle, low]) as usize;
        let possible = DEFAULT_OR_UNCHANGED.contains(&density)
            || density == self.described_media().density_code;
        if possible { Ok(length) } else { Err(INVALID_PARAMETER) }
    }

    fn pages(&self, settings: &Settings) -> Vec<ModePage> {
        let pages = [
            self.model.has_block_protection().then(|| protection_page(settings)),
            Some(compression_page(settings)),
            Some(self.configuration_page(settings)),
            self.model.has_configuration_extension().then(|| extension_page(settings)),
            Some(self.partition_page(settings)),
            Some(self.medium_page()),
        ];
        pages.into_iter().flatten().collect()
    }

    fn apply_page(&self, settings: &mut Settings, page: &[u8]) -> Outcome {
        let (code, subpage) = mode_page::name(page);
        match code {
            mode::CONTROL => {
                let methods = self.model.protection_methods();
                let method = methods.iter().copied().find(|method| *method as u8 == page[4]);
                settings.protection = match (page[4], usize::from(page[5])) {
                    (0, _) => None,
                    (_, CRC_BYTES) if method.is_some() => method,
                    _ => return Err(INVALID_PARAMETER),
                };
                settings.protects_writes = page[6] & PROTECTS_WRITES != 0;
                settings.protects_reads = page[6] & PROTECTS_READS != 0;
            }
            mode::DEVICE_CONFIGURATION if subpage == mode::CONFIGURATION_EXTENSION => {
                settings.append_only = page[5] & mode::APPEND_ONLY != 0;
                self.check_write_mode_change(settings.append_only)?;
                settings.programmable_warning_megabytes = u16::from_be_bytes([page[6], page[7]]);
            }
            mode::DATA_COMPRESSION => {
                settings.uncompressed = page[2] & mode::COMPRESSION_ENABLED == 0
            }
            mode::DEVICE_CONFIGURATION => {
                settings.write_delay = [page[6], page[7]];
                // The compression page has this setting too. If this page only repeats the
                // current value, it must not undo a change made by that one.
                let uncompressed = page[14] == 0;
                if uncompressed != self.ssc.settings.uncompressed {
                    settings.uncompressed = uncompressed;
                }
            }
            mode::MEDIUM_PARTITION if page != self.partition_page(&self.ssc.settings).bytes => {
                settings.layout = Some(self.layout_from(page)?)
            }
            _ => {}
        }
        Ok(())
    }

    fn configuration_page(&self, settings: &Settings) -> ModePage {
        const BLOCK_IDENTIFIERS_SUPPORTED: u8 = 0x40;
        const GENERATES_END_OF_DATA: u8 = 0x10;
        let mut body = vec![0, self.partition, 0, 0];
        body.put_slice(&settings.write_delay);
        body.put_slice(&[
            BLOCK_IDENTIFIERS_SUPPORTED,
            0,
            GENERATES_END_OF_DATA,
            0,
            0,
            0,
            u8::from(!settings.uncompressed),
            0,
        ]);
        ModePage::new(mode::DEVICE_CONFIGURATION, &body)
            .ignoring(3..4)
            .with_changeable(6..8, 0xff)
            .with_changeable(14..15, 0x01)
    }

    fn medium_page(&self) -> ModePage {
        let mut body = [0; 30];
        body[0] = if self.is_ready() && self.cartridge.is_worm() { mode::WORM_MODE } else { 0 };
        ModePage::new(mode::MEDIUM_CONFIGURATION, &body)
    }
}

fn protection_page(settings: &Settings) -> ModePage {
    let mut body = [0; 28];
    if let Some(method) = settings.protection {
        let writes = if settings.protects_writes { PROTECTS_WRITES } else { 0 };
        let reads = if settings.protects_reads { PROTECTS_READS } else { 0 };
        body[..3].copy_from_slice(&[method as u8, CRC_BYTES as u8, writes | reads]);
    }
    let page = ModePage::subpage(mode::CONTROL, mode::DATA_PROTECTION, &body);
    page.with_changeable(4..6, 0xff).with_changeable(6..7, PROTECTS_WRITES | PROTECTS_READS)
}

fn extension_page(settings: &Settings) -> ModePage {
    let mut body = [0; 28];
    body[1] = if settings.append_only { mode::APPEND_ONLY } else { 0 };
    body[2..4].copy_from_slice(&settings.programmable_warning_megabytes.to_be_bytes());
    ModePage::subpage(mode::DEVICE_CONFIGURATION, mode::CONFIGURATION_EXTENSION, &body)
        .with_changeable(5..6, mode::APPEND_ONLY)
        .with_changeable(6..8, 0xff)
}

fn compression_page(settings: &Settings) -> ModePage {
    const DECOMPRESSES: u8 = 0x80;
    const DEFAULT_ALGORITHM: u32 = 1;
    let mut body = vec![
        if settings.uncompressed { 0 } else { mode::COMPRESSION_ENABLED }
            | mode::COMPRESSION_CAPABLE,
        DECOMPRESSES,
    ];
    body.put_u32(DEFAULT_ALGORITHM);
    body.put_u32(DEFAULT_ALGORITHM);
    body.put_u32(0);
    // There is one algorithm and it always decompresses, whatever a host puts in those fields.
    ModePage::new(mode::DATA_COMPRESSION, &body)
        .ignoring(2..12)
        .with_changeable(2..3, mode::COMPRESSION_ENABLED)
}
