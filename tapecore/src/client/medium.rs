//! The cartridge in a drive, the drive's settings for it, and erasing it.

use tracing::{debug, info};

use super::modes::MODE_SENSE_ACTION;
use super::{Block, Found, Partition, Tape, TapeError, Vendor, Wait};
use crate::cartridge::CartridgeType;
use crate::device::Transfer;
use crate::media::Media;
use crate::scsi::{SenseKey, attribute, mode, opcode};

/// Values of the format field of FORMAT MEDIUM. The default format also recalibrates an LTO-9
/// cartridge, which can take hours.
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
    /// Whether it has Travan's layout: data in partition 0, and a small directory in partition 1.
    /// Writing can start only at a partition's beginning or at its end of data.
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
        let max_partitions = count(2);
        let partitions = count(3);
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

    /// Whether the mode header's medium type means WORM. IBM puts the LTO generation in the high
    /// four bits, and Ch in the low four for WORM. HP uses 1 for WORM.
    fn is_worm_type(&self, medium_type: u8) -> bool {
        let is_lto_worm = (3..=0xa).contains(&(medium_type >> 4)) && medium_type & 0x0f == 0x0c;
        is_lto_worm || self.vendor == Vendor::Hp && medium_type == 1
    }

    /// Whether the Medium Configuration mode page, or failing that cartridge memory, says WORM.
    /// Some virtual drives set the page's bit for every cartridge. Those have no cartridge memory,
    /// so the page is believed only of the emulator and of a drive that has it.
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

    /// Turns compression on or off for what is written next. Does nothing if the drive cannot
    /// compress.
    pub fn set_compression(&mut self, enabled: bool) -> Result<(), TapeError> {
        if self.is_qic157 {
            return Ok(());
        }
        let page = self.mode_page(mode::DATA_COMPRESSION)?;
        let Some(mut page) = page.filter(|page| page[2] & mode::COMPRESSION_CAPABLE != 0) else {
            return Ok(());
        };
        if enabled {
            page[2] |= mode::COMPRESSION_ENABLED;
        } else {
            page[2] &= !mode::COMPRESSION_ENABLED;
        }
        self.mode_select(&page)
    }

    /// Erases the tape, divides it into `count` partitions, and leaves it at its beginning. Each
    /// partition but the last is made as small as possible while holding `least_share` of the tape.
    /// A tape with a directory track keeps its fixed partitions.
    pub fn erase_and_partition(&mut self, count: u8, least_share: f64) -> Result<(), TapeError> {
        self.stop_encryption()?;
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
        // On some drives a partition format cannot go back to one partition. Those need the default
        // format.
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
        // The low three bits describe the drive, and are sent back unchanged.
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

    /// Moves to the beginning of partition 0. If the drive cannot read the tape well enough to
    /// locate, a load gets there instead.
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

    /// Erases a tape without partitioning it. A drive may lack ERASE, which is no error: its next
    /// write discards the old data.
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
            Err(error) => Err(error),
            Ok(_) => {
                if let Some(counter) = self.counter() {
                    counter.block = None;
                }
                Ok(())
            }
        }
    }

    /// Whether every partition is empty. A filemark, or anything unreadable, counts as contents.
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

/// Whether the error says that the tape is damaged, in another format, or encrypted.
fn is_unreadable(error: &TapeError) -> bool {
    error.is_damage()
        || error.has_key(SenseKey::MEDIUM_ERROR)
        || error.has_key(SenseKey::DATA_PROTECT)
}
