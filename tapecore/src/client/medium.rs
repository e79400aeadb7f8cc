//! The cartridge in a drive, the drive's settings for it, and erasing it.

use tracing::{debug, info};

use super::modes::MODE_SENSE_ACTION;
use super::{Block, Found, Partition, Tape, TapeError, Vendor, Wait};
use crate::cartridge::CartridgeType;
use crate::device::Transfer;
use crate::media::Media;
use crate::scsi::{SenseKey, attribute, mode, opcode};

/// The types of FORMAT MEDIUM. The default one also calibrates an LTO-9 cartridge again, for hours.
const DEFAULT_FORMAT: u8 = 0;
const PARTITION_FORMAT: u8 = 1;

/// The cartridge in the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Medium {
    /// How many partitions it has.
    pub partitions: u8,
    /// How many it can have.
    pub max_partitions: u8,
    /// Rewritable or WORM.
    pub cartridge_type: CartridgeType,
    /// Whether the drive will refuse every write.
    pub write_protected: bool,
    /// Whether it is laid out as Travan is: data in partition 0, a small directory in partition 1,
    /// and writing only from either end of each.
    pub has_directory_track: bool,
}

impl Tape {
    /// Describes the cartridge.
    pub fn medium(&mut self) -> Result<Medium, TapeError> {
        let page = self.mode_page(mode::MEDIUM_PARTITION)?;
        let count = |at: usize| match &page {
            _ if self.is_qic157 => 2,
            Some(page) => page[at].saturating_add(1),
            None => 1,
        };
        let (partitions, max_partitions) = (count(3), count(2));
        let header = self.mode_header(mode::MEDIUM_PARTITION)?;
        let worm = !self.is_qic157 && (self.is_worm_type(header.medium_type) || self.is_worm()?);
        Ok(Medium {
            partitions,
            // Real drives do not partition WORM.
            max_partitions: if worm && self.vendor != Vendor::Emulator {
                partitions
            } else {
                max_partitions
            },
            has_directory_track: self.is_qic157,
            cartridge_type: if worm { CartridgeType::Worm } else { CartridgeType::Rewritable },
            write_protected: header.write_protected,
        })
    }

    /// IBM's medium types are an LTO generation and then Ch for WORM. HP's are just 1 for WORM.
    fn is_worm_type(&self, medium_type: u8) -> bool {
        let is_lto_worm = (3..=0xa).contains(&(medium_type >> 4)) && medium_type & 0x0f == 0x0c;
        is_lto_worm || self.vendor == Vendor::Hp && medium_type == 1
    }

    /// Drives also say so in cartridge memory or in a mode page. Some virtual ones set that page's bit for
    /// any cartridge, but those have no memory.
    fn is_worm(&mut self) -> Result<bool, TapeError> {
        let kind = self.attribute(Partition(0), attribute::MEDIUM_TYPE)?;
        let page = self
            .mode_page(mode::MEDIUM_CONFIGURATION)?
            .filter(|_| kind.is_some() || self.vendor == Vendor::Emulator);
        Ok(page.map_or(kind == Some(vec![attribute::WORM_MEDIUM]), |page| {
            page[2] & mode::WORM_MODE != 0
        }))
    }

    /// The kind of cartridge, if the drive says and it is one that we know.
    pub fn media(&mut self) -> Result<Option<&'static Media>, TapeError> {
        if self.is_qic157 {
            return Ok(None);
        }
        let command = [opcode::REPORT_DENSITY_SUPPORT, 0x01, 0, 0, 0, 0, 0, 0, 5, 0];
        let density = self
            .fetch_if_supported("asking what the cartridge is", &command, 5, 5)?
            .map(|data| data[4]);
        Ok(Media::all().iter().find(|media| Some(media.density_code) == density))
    }

    /// Turns the drive's compression on or off for what is written next, if it has any.
    pub fn set_compression(&mut self, enabled: bool) -> Result<(), TapeError> {
        if self.is_qic157 {
            return Ok(());
        }
        let page = self.mode_page(mode::DATA_COMPRESSION)?;
        let Some(mut page) = page.filter(|page| page[2] & mode::COMPRESSION_CAPABLE != 0) else {
            return Ok(());
        };
        page[2] = page[2] & !mode::COMPRESSION_ENABLED
            | if enabled { mode::COMPRESSION_ENABLED } else { 0 };
        self.mode_select(&page)
    }

    /// Erases the tape and leaves it at its beginning, as `count` partitions. All but the last are as
    /// small as can be with `least_share` of the tape each. A directory track stays as it is.
    pub fn erase_and_partition(&mut self, count: u8, least_share: f64) -> Result<(), TapeError> {
        self.unmarked_end = None;
        self.early_warnings.clear();
        self.log_cache.invalidate();
        self.go_to_beginning()?;
        if self.is_qic157 || count == 1 && self.medium()?.partitions == 1 {
            return self.erase();
        }
        (self.on_wait)(Wait::Formatting);
        let formatted =
            self.select_partitions(count, least_share).and_then(|()| self.format(PARTITION_FORMAT));
        // Not every drive can be brought back to one partition that way.
        let is_undivided = match formatted {
            _ if count > 1 => return formatted,
            Ok(()) => self.medium()?.partitions == 1,
            Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => false,
            Err(error) => return Err(error),
        };
        if is_undivided {
            return Ok(());
        }
        debug!("the tape still has several partitions; using the default format");
        (self.on_wait)(Wait::FormattingWhole);
        self.format(DEFAULT_FORMAT)
    }

    /// Sets the partitions that the next format makes.
    fn select_partitions(&mut self, count: u8, least_share: f64) -> Result<(), TapeError> {
        const GIGABYTES: u8 = 9;
        let page = self.mode_page(mode::MEDIUM_PARTITION)?;
        let mut page = page.ok_or(TapeError::Protocol { action: MODE_SENSE_ACTION })?;
        let gigabytes =
            self.media()?.map_or(0.0, |media| media.native_bytes as f64 / 1e9) * least_share;
        page[3] = count - 1;
        // The low bits of the flags are the drive's own.
        page[4] = page[4] & 0x07 | mode::INITIATOR_DEFINED | mode::SIZES_IN_UNITS;
        page[6] = GIGABYTES;
        page.resize(page.len().max(8 + 2 * usize::from(count)), 0);
        page[1] = page.len() as u8 - 2;
        let sizes = (1..count)
            .map(|_| (gigabytes as u16).max(1))
            .chain([mode::REST_OF_TAPE])
            .chain(std::iter::repeat(0));
        for (field, size) in page[8..].chunks_exact_mut(2).zip(sizes) {
            field.copy_from_slice(&size.to_be_bytes());
        }
        self.mode_select(&page)
    }

    fn format(&mut self, kind: u8) -> Result<(), TapeError> {
        self.allow_format()?;
        let command = [opcode::FORMAT_MEDIUM, 0, kind, 0, 0, 0];
        self.execute_checked("formatting the tape", &command, Transfer::None).map(drop)
    }

    /// A load gets there even on a tape whose recording the drive can make nothing of.
    fn go_to_beginning(&mut self) -> Result<(), TapeError> {
        match self.locate(Partition(0), Block(0)) {
            Err(error) if is_unreadable(&error) => {
                info!(%error, "loading the cartridge again to reach its beginning");
                self.execute_checked(
                    "loading",
                    &[opcode::LOAD_UNLOAD, 0, 0, 0, 1, 0],
                    Transfer::None,
                )?;
                // A load may put the drive's settings back to their defaults.
                self.read_protection()
            }
            result => result.map(drop),
        }
    }

    /// A drive without the command erases as it writes.
    fn erase(&mut self) -> Result<(), TapeError> {
        if !self.is_qic157 && self.is_blank()? {
            return Ok(());
        }
        self.go_to_beginning()?;
        self.allow_overwrite()?;
        match self.execute_checked(
            "erasing the tape",
            &[opcode::ERASE, self.is_qic157.into(), 0, 0, 0, 0],
            Transfer::None,
        ) {
            Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => Ok(()),
            result => {
                result.map(|_| self.counter().into_iter().for_each(|count| count.block = None))
            }
        }
    }

    /// Whether no partition has so much as a filemark, or anything that cannot be read.
    pub fn is_blank(&mut self) -> Result<bool, TapeError> {
        for partition in (0..self.medium()?.partitions).rev().map(Partition) {
            match self.read_at(partition, Block(0), self.max_record_bytes) {
                Ok(Found::EndOfData) => {}
                Err(error) if !is_unreadable(&error) => return Err(error),
                _ => return Ok(false),
            }
        }
        Ok(true)
    }
}

/// Damaged, in another format, or encrypted.
fn is_unreadable(error: &TapeError) -> bool {
    error.is_damage()
        || error.has_key(SenseKey::MEDIUM_ERROR)
        || error.has_key(SenseKey::DATA_PROTECT)
}
