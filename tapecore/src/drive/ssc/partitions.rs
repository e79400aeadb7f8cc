//! Dividing a tape: the medium partition mode page, FORMAT MEDIUM and SET CAPACITY.

use bytes::BufMut;

use super::Settings;
use crate::drive::mode_page::ModePage;
use crate::drive::{Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome};
use crate::mechanics::Layout;
use crate::scsi::{self, Code, mode};

/// Partition sizes are reported in units of 10^9 bytes.
const GIGABYTES: u8 = 9;

/// The types of FORMAT MEDIUM.
const DEFAULT_FORMAT: u8 = 0;
const PARTITION: u8 = 1;
const DEFAULT_FORMAT_THEN_PARTITION: u8 = 2;

/// The default format recalibrates an LTO-9 cartridge. This is an estimate of the usual time; it
/// can take two hours.
const CALIBRATION_SECONDS: f64 = 40.0 * 60.0;

impl Drive {
    pub(super) fn format_medium(&mut self, command: &mut Command<'_>) -> Outcome {
        let geometry = &self.cartridge.geometry;
        let format_type = command.byte(2) & 0x0f;
        let layout = match format_type {
            DEFAULT_FORMAT => geometry.layout.undivided(),
            PARTITION | DEFAULT_FORMAT_THEN_PARTITION => {
                self.ssc.settings.layout.clone().unwrap_or_else(|| geometry.layout.clone())
            }
            _ => return Err(INVALID_FIELD),
        };
        let calibrates = format_type != PARTITION && geometry.media.name == "lto9";
        self.repartition(layout)?;
        self.ssc.settings.layout = None;
        if calibrates {
            self.mechanism.spend(CALIBRATION_SECONDS);
        }
        Ok(())
    }

    /// Erases the tape, and leaves one partition with a share of it. Later formats keep to that
    /// share. A real drive uses less of the tape's length, and this one uses fewer wraps.
    pub(super) fn set_capacity(&mut self, command: &mut Command<'_>) -> Outcome {
        let share = command.number(3..5) as f64 / f64::from(u16::MAX);
        self.repartition(Layout::shortened(self.cartridge.geometry.media, share))?;
        self.ssc.settings.layout = None;
        self.ssc.initiators.notify_all(Code::MODE_CHANGED);
        Ok(())
    }

    /// How many partitions the loaded tape can be given.
    fn max_partitions(&self) -> u8 {
        if self.quirks.hardware && self.is_ready() && self.cartridge.is_worm() {
            return self.cartridge.geometry.layout.partitions();
        }
        self.described_media().max_partitions
    }

    pub(super) fn partition_page(&self, settings: &Settings) -> ModePage {
        let media = self.described_media();
        let whole = Layout::whole(media);
        let recorded = if self.is_ready() { &self.cartridge.geometry.layout } else { &whole };
        let layout = settings.layout.as_ref().unwrap_or(recorded);
        let flags = mode::INITIATOR_DEFINED | mode::SIZES_IN_UNITS | mode::PARTITIONS_ON_FORMAT;
        let mut body = vec![
            self.max_partitions() - 1,
            layout.partitions() - 1,
            flags,
            mode::RECOGNISES_FORMAT_AND_PARTITIONS,
            GIGABYTES,
            0,
        ];
        for partition in 0..media.max_partitions {
            let wraps = if partition < layout.partitions() { layout.wraps(partition) } else { 0 };
            let bytes = media.native_bytes * u64::from(wraps) / u64::from(media.wraps);
            body.put_u16((bytes / 10u64.pow(GIGABYTES.into())) as u16);
        }
        ModePage::new(mode::MEDIUM_PARTITION, &body)
            .ignoring(2..8)
            .with_changeable(3..4, 0xff)
            .with_changeable(
                4..5,
                mode::FIXED_PARTITIONS
                    | mode::SELECTED_COUNT
                    | mode::INITIATOR_DEFINED
                    | mode::SIZES_IN_UNITS,
            )
            .with_changeable(6..7, 0x0f)
            .with_changeable(8..body.len() + 2, 0xff)
    }

    /// The layout that a medium partition page asks for. Its sizes are taken as shares of the
    /// native capacity, so a scale model is divided like a full tape.
    pub(super) fn layout_from(&self, page: &[u8]) -> Outcome<Layout> {
        let media = self.cartridge.geometry.media;
        let partitions = usize::from(page[3]) + 1;
        let layout = &self.cartridge.geometry.layout;
        let usable_bytes = media.native_bytes * layout.span() / u64::from(media.wraps);
        let exponent = match page[4] & mode::SIZES_IN_UNITS {
            mode::SIZES_IN_UNITS => page[6] & 0x0f,
            units => 3 * (units >> 3),
        };
        let size_of = |field: &[u8]| match scsi::number(field) {
            size if size == mode::REST_OF_TAPE.into() => None,
            size => Some(size.saturating_mul(10u64.pow(exponent.into()))),
        };
        let sizes: Vec<_> = match page[4]
            & (mode::FIXED_PARTITIONS | mode::SELECTED_COUNT | mode::INITIATOR_DEFINED)
        {
            mode::FIXED_PARTITIONS => vec![None, Some(1)],
            mode::SELECTED_COUNT => (1..partitions)
                .map(|_| Some(usable_bytes / partitions as u64))
                .chain([None])
                .collect(),
            mode::INITIATOR_DEFINED if page.len() >= 8 + 2 * partitions => {
                page[8..].chunks(2).take(partitions).map(size_of).collect()
            }
            _ => Vec::new(),
        };
        if !self.is_ready() || sizes.len() > self.max_partitions().into() {
            return Err(INVALID_PARAMETER);
        }
        layout.redivided(media, &sizes).ok_or(INVALID_PARAMETER)
    }
}
