//! Times as programs and people read them.

use jiff::Timestamp;
use jiff::tz::TimeZone;

/// None for a time outside the years -9999 to 9999.
pub fn to_calendar_time(time: tapefs_index::Timestamp) -> Option<Timestamp> {
    Timestamp::new(time.seconds(), time.nanoseconds() as i32).ok()
}

/// RFC 3339 in UTC, for programs. A time beyond the calendar is `@` and its seconds.
pub fn exact(time: tapefs_index::Timestamp) -> String {
    to_calendar_time(time).map_or_else(|| format!("@{}", time.seconds()), |time| time.to_string())
}

/// Local time to the second, for people.
pub fn local(time: tapefs_index::Timestamp) -> String {
    to_calendar_time(time).map_or_else(
        || exact(time),
        |time| time.to_zoned(TimeZone::system()).strftime("%F %T").to_string(),
    )
}
