//! POSIX timestamps.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

const NANOSECONDS_PER_SECOND: u32 = 1_000_000_000;

/// Seconds from 1970, which may be negative, and nanoseconds forward from there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "(i64, u32)")]
pub struct Timestamp(i64, u32);

impl Timestamp {
    /// The clock that the kernel stamps files with. It moves in ticks of a few milliseconds, so
    /// files made together share their times, and an index of them compresses.
    pub fn coarse_now() -> Self {
        let now = clock_gettime(ClockId::RealtimeCoarse);
        Self(now.tv_sec, now.tv_nsec as u32)
    }

    /// Whole seconds from 1970.
    pub fn seconds(self) -> i64 {
        self.0
    }

    /// The part of a second.
    pub fn nanoseconds(self) -> u32 {
        self.1
    }
}

impl TryFrom<(i64, u32)> for Timestamp {
    type Error = &'static str;

    fn try_from((seconds, nanoseconds): (i64, u32)) -> Result<Self, Self::Error> {
        match nanoseconds {
            ..NANOSECONDS_PER_SECOND => Ok(Self(seconds, nanoseconds)),
            _ => Err("a time has too many nanoseconds"),
        }
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = i128::from(NANOSECONDS_PER_SECOND);
        Self(nanoseconds.div_euclid(second) as i64, nanoseconds.rem_euclid(second) as u32)
    }
}

impl From<Timestamp> for SystemTime {
    fn from(Timestamp(seconds, nanoseconds): Timestamp) -> Self {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        (if seconds < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole })
            + Duration::new(0, nanoseconds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_survives_the_standard_type() {
        for time in [
            Timestamp(-2, 800),
            Timestamp(0, 0),
            Timestamp(i64::MIN, 0),
            Timestamp(i64::MAX, 999_999_999),
        ] {
            assert_eq!(Timestamp::from(SystemTime::from(time)), time);
        }
    }
}
