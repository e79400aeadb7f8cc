//! How long the reels and the head take to get from one place to another.
//!
//! The time of a move is its distance at the search speed, plus a stop and a start for each change
//! of direction, plus the head's step sideways. A reposition (backing up after a stop) and a
//! turnaround (at the end of a wrap) are special cases.

use crate::media::{Media, Recording};

/// The length of one unit of linear position: an LPOS word is 36 servo frames of 200 µm.
pub const LPOS_METRES: f64 = 0.0072;

/// In metres a second squared. Both are estimates, chosen to give repositions of two to three
/// seconds.
const HALF_INCH_ACCELERATION: f64 = 8.5;
const TRAVAN_ACCELERATION: f64 = 4.5;
const WRAP_STEP_SECONDS: f64 = 0.3;
/// Added to the wrap step when the head moves to another band and must find its servo tracks.
const BAND_STEP_SECONDS: f64 = 1.5;
/// The time to slow from the search speed and find the data again.
const ACQUIRE_SECONDS: f64 = 0.8;

/// Which way the tape moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Away from the beginning of tape.
    Forward,
    /// Towards it.
    Reverse,
}

/// A point under the head.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Place {
    /// The wrap, counted across all partitions and their guard wraps.
    pub wrap: u16,
    /// The distance from the beginning of tape.
    pub metres: f64,
}

impl Place {
    /// The direction in which its wrap is recorded.
    pub fn direction(self) -> Direction {
        if self.wrap.is_multiple_of(2) { Direction::Forward } else { Direction::Reverse }
    }

    /// Its linear position, counted from the beginning of tape.
    pub fn lpos(self) -> u32 {
        (self.metres / LPOS_METRES).round() as u32
    }
}

/// The time of a reposition from `speed`. It is four changes between rest and that speed: stop,
/// accelerate backwards, stop, and accelerate forwards.
pub fn reposition_seconds(speed: f64, acceleration: f64) -> f64 {
    4.0 * speed / acceleration
}

/// The mechanism of one medium's drive. A scale model moves as a full tape does.
#[derive(Clone, Copy, Debug)]
pub struct Motion {
    media: &'static Media,
    /// In metres a second, as are the next two.
    streaming_speed: f64,
    search_speed: f64,
    rewind_speed: f64,
    /// The time to stop and reach streaming speed in the other direction.
    reversal_seconds: f64,
}

impl Motion {
    /// The model for `media`. Its search and rewind speeds are chosen to give the published mean
    /// times.
    pub fn new(media: &'static Media) -> Self {
        let streaming_speed = media.bytes_per_second * media.metres * f64::from(media.wraps)
            / media.native_bytes as f64;
        let acceleration = if media.recording == Recording::Frames {
            TRAVAN_ACCELERATION
        } else {
            HALF_INCH_ACCELERATION
        };
        let reversal_seconds = reposition_seconds(streaming_speed, acceleration) / 2.0;
        // A random place is halfway along, in any band, and on a reverse wrap half the time.
        let sideways = ACQUIRE_SECONDS
            + WRAP_STEP_SECONDS
            + BAND_STEP_SECONDS * (1.0 - 1.0 / f64::from(media.bands));
        let speed = |seconds: f64, reversals: f64| {
            media.metres / 2.0 / (seconds - sideways - reversals * reversal_seconds)
        };
        Self {
            media,
            streaming_speed,
            search_speed: speed(media.mean_locate_seconds, 0.5),
            rewind_speed: speed(media.mean_rewind_seconds, 1.5),
            reversal_seconds,
        }
    }

    /// The tape's speed while it reads or writes at its top rate, in metres a second.
    pub fn streaming_speed(&self) -> f64 {
        self.streaming_speed
    }

    /// The band that a place is in.
    pub fn band(&self, place: Place) -> u16 {
        (place.wrap / (self.media.wraps / self.media.bands)).min(self.media.bands - 1)
    }

    /// The time of a reposition, or back-hitch, from the top speed.
    pub fn reposition_seconds(&self) -> f64 {
        2.0 * self.reversal_seconds
    }

    /// The time from the end of one wrap to the start of the next.
    pub fn turnaround_seconds(&self) -> f64 {
        self.reversal_seconds + WRAP_STEP_SECONDS
    }

    /// The time to read or write everything from `from` to `to`, which is later in the same
    /// partition.
    pub fn streaming_seconds(&self, from: Place, to: Place) -> f64 {
        let along = |place: Place| match place.direction() {
            Direction::Forward => place.metres,
            Direction::Reverse => self.media.metres - place.metres,
        };
        let turns = f64::from(to.wrap) - f64::from(from.wrap);
        (turns * self.media.metres + along(to) - along(from)) / self.streaming_speed
            + turns * self.turnaround_seconds()
    }

    /// The time to keep streaming until `to`. None if `to` is behind, or if a locate is quicker.
    pub fn running_on_seconds(&self, from: Place, to: Place) -> Option<f64> {
        let seconds = self.streaming_seconds(from, to);
        (seconds > -1e-9 && seconds <= self.locate_seconds(from, to)).then_some(seconds.max(0.0))
    }

    /// The shortest time from streaming at `from` to streaming at `to`.
    pub fn seek_seconds(&self, from: Place, to: Place) -> f64 {
        self.running_on_seconds(from, to).unwrap_or_else(|| self.locate_seconds(from, to))
    }

    /// The time of a locate from `from` to `to`. A locate to the beginning of tape runs at the
    /// rewind speed.
    pub fn locate_seconds(&self, from: Place, to: Place) -> f64 {
        let travel = match to.metres - from.metres {
            0.0 => from.direction(),
            ..0.0 => Direction::Reverse,
            _ => Direction::Forward,
        };
        let reversals = u8::from(travel != from.direction()) + u8::from(travel != to.direction());
        let speed = if to.metres == 0.0 { self.rewind_speed } else { self.search_speed };
        let step = |differs: bool, seconds: f64| if differs { seconds } else { 0.0 };
        ACQUIRE_SECONDS
            + (to.metres - from.metres).abs() / speed
            + f64::from(reversals) * self.reversal_seconds
            + step(from.wrap != to.wrap, WRAP_STEP_SECONDS)
            + step(self.band(from) != self.band(to), BAND_STEP_SECONDS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_drive_s_mean_locate_and_rewind_are_its_published_ones() {
        let mut random = fastrand::Rng::with_seed(1);
        for media in Media::all() {
            let motion = Motion::new(media);
            let places: Vec<_> = (0..20_000)
                .map(|_| Place {
                    wrap: random.u16(..media.wraps),
                    metres: random.f64() * media.metres,
                })
                .collect();
            let mean = |seconds: &dyn Fn(Place) -> f64| {
                places.iter().copied().map(seconds).sum::<f64>() / places.len() as f64
            };
            let locate = mean(&|place| motion.seek_seconds(Place::default(), place));
            let rewind = mean(&|place| motion.seek_seconds(place, Place::default()));
            assert!((locate / media.mean_locate_seconds - 1.0).abs() < 0.02, "{media}: {locate}");
            assert!((rewind / media.mean_rewind_seconds - 1.0).abs() < 0.02, "{media}: {rewind}");
        }
    }

    #[test]
    fn a_distant_block_on_another_wrap_can_be_nearer_than_one_just_behind() {
        let motion = Motion::new("lto9".parse().unwrap());
        let here = Place { wrap: 10, metres: 500.0 };
        let [across, behind] = [(60, 505.0), (10, 499.0)]
            .map(|(wrap, metres)| motion.seek_seconds(here, Place { wrap, metres }));
        assert!(across < 2.0 && behind > motion.reposition_seconds());
        assert_eq!(
            [0, 69, 70, 279].map(|wrap| motion.band(Place { wrap, metres: 0.0 })),
            [0, 0, 1, 3]
        );
    }
}
