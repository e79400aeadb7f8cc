//! The serpentine layout: partitions as runs of wraps, and data sets as lengths of a wrap.
//!
//! A wrap is one pass from one end of the tape to the other, and consecutive wraps run in opposite
//! directions. A scale model is a cartridge with less than its media's capacity. It has the same
//! wraps and length, with fewer and smaller data sets on them.

use serde::{Deserialize, Serialize};

use super::Place;
use crate::media::{Media, Recording};
use crate::recording::data_set::Shape;
use crate::recording::dsit::DSIT_BYTES;
use crate::recording::format::DataSetFormat;
use crate::recording::frame::HEADER_BYTES;
use crate::recording::qic;
use crate::recording::row::PAYLOAD_BYTES;

/// Unrecorded wraps between partitions, so that writing one cannot damage its neighbour.
pub const GUARD_WRAPS: u16 = 2;
/// A scale model's data sets shrink to keep about this many on the tape.
const DATA_SETS_PER_MODEL: u64 = 2048;
const MIN_DATA_SET_ROWS: usize = 8;
/// The limits on the number of data sets between early warning and the end of a partition.
const MIN_WARNING_DATA_SETS: u32 = 2;
const MAX_WARNING_DATA_SETS: u32 = 256;
const MIN_PARTITION_DATA_SETS: u32 = 8;

/// How many wraps each partition has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout(Vec<u16>);

impl Layout {
    /// The tape as it comes from the factory: one partition, and on Travan the directory track.
    pub fn whole(media: &Media) -> Self {
        Self(if media.recording == Recording::Frames {
            vec![media.wraps, 1]
        } else {
            vec![media.wraps]
        })
    }

    /// A layout with partitions of at least these native sizes in bytes. A size of None takes the
    /// rest of the tape. Each partition gets an even number of wraps, so that all begin at the same
    /// end. Returns None if they do not fit.
    pub fn dividing(media: &Media, sizes: &[Option<u64>]) -> Option<Self> {
        Self(vec![media.wraps]).redivided(media, sizes)
    }

    /// One partition with at least this share of the tape, and room to be divided in two.
    pub fn shortened(media: &Media, share: f64) -> Self {
        const LEAST_WRAPS: u16 = 2 + GUARD_WRAPS + 2;
        let pairs = (f64::from(media.wraps / 2) * share).ceil() as u16;
        Self(vec![(2 * pairs).clamp(LEAST_WRAPS, media.wraps)])
    }

    /// One partition, on as much of the tape as this layout takes.
    pub fn undivided(&self) -> Self {
        Self(vec![self.span() as u16])
    }

    /// As [`Layout::dividing`], on as much of the tape as this layout takes.
    pub fn redivided(&self, media: &Media, sizes: &[Option<u64>]) -> Option<Self> {
        let pair_bytes = media.native_bytes / u64::from(media.wraps / 2);
        let wraps_for = |bytes: u64| u16::try_from(bytes.div_ceil(pair_bytes).max(1) * 2).ok();
        let mut wraps =
            sizes.iter().map(|size| size.map_or(Some(0), wraps_for)).collect::<Option<Vec<_>>>()?;
        let spare = self.span().checked_sub(Self(wraps.clone()).span())?;
        let rest = sizes.iter().position(Option::is_none).unwrap_or(sizes.len().checked_sub(1)?);
        wraps[rest] += spare as u16;
        Some(Self(wraps)).filter(|layout| layout.fits(media))
    }

    /// Whether `media` can have this layout.
    pub fn fits(&self, media: &Media) -> bool {
        if media.recording == Recording::Frames {
            return *self == Self::whole(media);
        }
        (1..=usize::from(media.max_partitions)).contains(&self.0.len())
            && !self.0.contains(&0)
            && self.span() <= u64::from(media.wraps)
    }

    pub fn partitions(&self) -> u8 {
        self.0.len() as u8
    }

    pub fn wraps(&self, partition: u8) -> u16 {
        self.0[usize::from(partition)]
    }

    fn first_wrap(&self, partition: u8) -> u16 {
        (0..partition).map(|before| self.wraps(before) + GUARD_WRAPS).sum()
    }

    /// The number of wraps that the layout takes, including guard wraps.
    pub fn span(&self) -> u64 {
        let with_guards: u64 =
            self.0.iter().map(|&wraps| u64::from(wraps) + u64::from(GUARD_WRAPS)).sum();
        with_guards.saturating_sub(GUARD_WRAPS.into())
    }
}

/// The dimensions of one cartridge, from which the place of any data set follows.
#[derive(Clone, Debug)]
pub struct Geometry {
    pub media: &'static Media,
    /// Less than the media's native capacity on a scale model.
    pub capacity_bytes: u64,
    pub layout: Layout,
}

impl Geometry {
    /// The format and size of a full data set.
    pub fn data_set(&self) -> DataSetFormat {
        let Recording::DataSets(most_rows) = self.media.recording else {
            return DataSetFormat::QicFrame;
        };
        let rows = (self.capacity_bytes / DATA_SETS_PER_MODEL) as usize / PAYLOAD_BYTES;
        DataSetFormat::Rows(
            Shape::new(rows.clamp(MIN_DATA_SET_ROWS, most_rows)).expect("media have valid shapes"),
        )
    }

    /// The stream bytes that a full data set is sure to hold. Up to a frame header's length at its
    /// end can go unused, because a header is never split.
    pub fn usable_bytes(&self) -> i64 {
        let unused = if self.media.recording == Recording::Frames { 0 } else { HEADER_BYTES };
        (self.data_set().payload_bytes() - DSIT_BYTES - unused) as i64
    }

    /// How many bytes of records fit in `stream_bytes`. A negative length gives 0.
    pub fn record_bytes(&self, stream_bytes: i64) -> u64 {
        let bytes = stream_bytes.max(0) as u64;
        match self.media.recording {
            Recording::DataSets(_) => bytes,
            Recording::Frames => bytes / qic::OBJECT_BYTES as u64 * qic::BLOCK_BYTES as u64,
        }
    }

    /// How many data sets the partition holds. A QIC frame is never split at the end of a track.
    pub fn data_sets(&self, partition: u8) -> u32 {
        let wraps = u32::from(self.layout.wraps(partition));
        let wrap_bytes = self.capacity_bytes / u64::from(self.media.wraps);
        let count = match self.data_set() {
            DataSetFormat::Rows(shape) => {
                wrap_bytes * u64::from(wraps) / shape.payload_bytes() as u64
            }
            DataSetFormat::QicFrame => {
                (wrap_bytes / self.record_bytes(self.usable_bytes())).max(1) * u64::from(wraps)
            }
        };
        (count as u32).max(MIN_PARTITION_DATA_SETS)
    }

    /// How many data sets come before early warning.
    pub fn early_warning(&self, partition: u8) -> u32 {
        let data_sets = self.data_sets(partition);
        data_sets - (data_sets / 512).clamp(MIN_WARNING_DATA_SETS, MAX_WARNING_DATA_SETS)
    }

    /// The length of tape that one data set takes, full or not.
    pub fn data_set_metres(&self, partition: u8) -> f64 {
        self.media.metres * f64::from(self.layout.wraps(partition))
            / f64::from(self.data_sets(partition))
    }

    /// The first data set that begins on a partition's wrap number `wrap`, or after it.
    pub fn first_data_set_on(&self, partition: u8, wrap: u16) -> u32 {
        let data_sets = u64::from(self.data_sets(partition));
        (u64::from(wrap) * data_sets).div_ceil(self.layout.wraps(partition).into()) as u32
    }

    /// Where a data set begins.
    pub fn place(&self, partition: u8, data_set: u32) -> Place {
        let wraps = u64::from(self.layout.wraps(partition));
        let data_sets = u64::from(self.data_sets(partition));
        let wrap = (u64::from(data_set) * wraps / data_sets).min(wraps - 1);
        let along = (u64::from(data_set) * wraps - wrap * data_sets) as f64 / data_sets as f64
            * self.media.metres;
        let wrap = wrap as u16;
        Place {
            wrap: self.layout.first_wrap(partition) + wrap,
            metres: if wrap.is_multiple_of(2) { along } else { self.media.metres - along },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn data_follows_the_index_and_its_guard_and_turns_at_each_end() {
        let media: &Media = "LTO-9".parse().unwrap();
        let layout = Layout::dividing(media, &[Some(1), None]).unwrap();
        assert_eq!((layout.wraps(0), layout.wraps(1)), (2, 276));
        let geometry = Geometry { media, capacity_bytes: media.native_bytes, layout };
        let wrap = geometry.data_sets(1) / 276;
        assert_eq!(geometry.place(1, 0), Place { wrap: 4, metres: 0.0 });
        let back = geometry.place(1, wrap + wrap / 4);
        assert_eq!((back.wrap, back.metres.round()), (5, 776.0));
    }

    #[test]
    fn every_travan_track_starts_with_a_whole_frame() {
        let media: &Media = "tr5".parse().unwrap();
        let geometry =
            Geometry { media, capacity_bytes: media.native_bytes, layout: Layout::whole(media) };
        let frames = geometry.data_sets(1);
        assert_eq!((frames, geometry.data_sets(0)), (1674, 108 * 1674));
        for track in 0..108 {
            let metres = if track % 2 == 0 { 0.0 } else { media.metres };
            assert_eq!(geometry.place(0, frames * u32::from(track)), Place { wrap: track, metres });
        }
    }

    #[test]
    fn partitions_that_do_not_fit_are_refused() {
        let media: &Media = "lto5".parse().unwrap();
        assert_eq!(Layout::dividing(media, &[Some(media.native_bytes), None]), None);
        assert_eq!(Layout::dividing(media, &[Some(1), Some(1), None]), None);
        assert_eq!(Layout::dividing(media, &[None, None]), None);
    }
}
