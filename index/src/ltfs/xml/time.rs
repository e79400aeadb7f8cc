//! Times as LTFS writes them: UTC, to the nanosecond, in the years 0 to 9999.

use std::fmt;
use std::str::FromStr;

use jiff::SignedDuration;
use jiff::civil::{DateTime, date};
use jiff::fmt::temporal::Pieces;

use crate::Timestamp;

const EPOCH: DateTime = date(1970, 1, 1).at(0, 0, 0, 0);
const FIRST: DateTime = date(0, 1, 1).at(0, 0, 0, 0);

#[derive(Clone, Copy)]
pub struct Time(pub Timestamp);

impl Time {
    /// The time that `text` gives, and whether it does so exactly. A year out of range becomes the
    /// nearest within it, and anything else that is no time becomes 1970.
    pub fn nearest_to(text: &str) -> (Timestamp, bool) {
        let text = text.trim();
        if let Ok(Self(time)) = text.parse() {
            return (time, true);
        }
        let year_digits = text.trim_start_matches('+').split('-').next().unwrap_or_default();
        let is_far_future =
            year_digits.len() > 4 && year_digits.bytes().all(|byte| byte.is_ascii_digit());
        let nearest = if is_far_future {
            DateTime::MAX
        } else if text.starts_with('-') {
            FIRST
        } else {
            EPOCH
        };
        (timestamp_of(nearest, 0), false)
    }
}

fn timestamp_of(time: DateTime, offset_seconds: i32) -> Timestamp {
    let whole = time.with().subsec_nanosecond(0).build().expect("no nanoseconds are valid");
    let seconds = whole.duration_since(EPOCH).as_secs() - i64::from(offset_seconds);
    (seconds, time.subsec_nanosecond() as u32).try_into().expect("it is under a second")
}

impl FromStr for Time {
    type Err = jiff::Error;

    /// The standard has only UTC, but an offset is not ignored.
    fn from_str(text: &str) -> Result<Self, jiff::Error> {
        let pieces = Pieces::parse(text)?;
        let time = DateTime::from_parts(pieces.date(), pieces.time().unwrap_or_default());
        let offset_seconds = pieces.to_numeric_offset().map_or(0, |offset| offset.seconds());
        Ok(Self(timestamp_of(time, offset_seconds)))
    }
}

impl fmt::Display for Time {
    /// A time outside those years becomes the nearest within them.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = EPOCH.saturating_add(SignedDuration::from_secs(self.0.seconds()));
        let time = time.saturating_add(SignedDuration::from_nanos(self.0.nanoseconds().into()));
        write!(formatter, "{:.9}Z", time.max(FIRST))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_go_there_and_back_and_stop_at_the_limits() {
        for (seconds, nanoseconds, text, exact) in [
            (0, 0, "1970-01-01T00:00:00.000000000Z", true),
            (-1, 500, "1969-12-31T23:59:59.000000500Z", true),
            (253_402_300_799, 999_999_999, "9999-12-31T23:59:59.999999999Z", true),
            (i64::MAX, 5, "9999-12-31T23:59:59.999999999Z", false),
            (i64::MIN, 5, "0000-01-01T00:00:00.000000000Z", false),
        ] {
            let time = (seconds, nanoseconds).try_into().unwrap();
            assert_eq!(Time(time).to_string(), text);
            assert_eq!(text.parse::<Time>().unwrap().0 == time, exact);
        }
    }

    #[test]
    fn an_odd_time_becomes_the_nearest_that_ltfs_can_have() {
        for (text, nearest, exact) in [
            ("30828-09-14T02:48:05.477580700Z", "9999-12-31T23:59:59.999999999Z", false),
            ("-500-01-01T00:00:00.000000000Z", "0000-01-01T00:00:00.000000000Z", false),
            ("0000-00-00T00:00:00.000000000Z", "1970-01-01T00:00:00.000000000Z", false),
            ("", "1970-01-01T00:00:00.000000000Z", false),
            (" 2020-02-02T03:00:00+01:00 ", "2020-02-02T02:00:00.000000000Z", true),
        ] {
            let (time, is_exact) = Time::nearest_to(text);
            assert_eq!((Time(time).to_string().as_str(), is_exact), (nearest, exact));
        }
    }
}
