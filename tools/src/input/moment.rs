//! Times and generations as people type them, for `--at` and `catalog find`.

use std::str::FromStr;

use anyhow::{Context, Result};
use jiff::civil::DateTime;
use jiff::fmt::temporal::{Pieces, PiecesOffset};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};
use tapefs_index::{Generation, Landmark};

use crate::output::time::to_calendar_time;

const EXAMPLES: &str = "such as 2026-03-01 or \"2026-03-01 18:30\"";
const DAY: SignedDuration = SignedDuration::from_hours(24);
const NANOSECOND: SignedDuration = SignedDuration::from_nanos(1);

/// A point in a volume's history.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    Generation(Generation),
    /// The last generation committed by then.
    Time(Timestamp),
}

impl FromStr for Moment {
    type Err = String;

    /// A time means the end of the day, minute or second that it names, so one copied from
    /// `history` finds its own generation.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if !is_compact_time(text)
            && let Ok(number) = text.parse()
        {
            return Ok(Self::Generation(Generation(number)));
        }
        if !text.starts_with(|first: char| first.is_ascii_digit() || "+-".contains(first)) {
            return Err(format!("give a generation, or a time {EXAMPLES}"));
        }
        text.parse().map(|period: Period| Self::Time(period.end))
    }
}

/// Whether digits alone are a time, as `date +%Y%m%d` prints one, with or without `%H%M` and `%S`.
/// They cannot be a generation, since no tape has room for nineteen million commits.
fn is_compact_time(text: &str) -> bool {
    matches!(text.len(), 8 | 12 | 14)
        && text.bytes().all(|byte| byte.is_ascii_digit())
        && (text.starts_with("19") || text.starts_with('2'))
}

/// The day, hour, minute or second that a time names: its first and last moments.
#[derive(Clone, Copy, Debug)]
pub struct Period {
    pub start: Timestamp,
    pub end: Timestamp,
}

impl FromStr for Period {
    type Err = String;

    /// Without an offset or a zone, a time is local.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = standard_form(text.trim())?;
        let pieces = Pieces::parse(&text)
            .map_err(|cause| format!("give a time with the year first, {EXAMPLES} ({cause})"))?;
        let start = DateTime::from_parts(pieces.date(), pieces.time().unwrap_or_default());
        let length = length_named_by(&text);
        let zone = zone_of(&pieces, start)?;
        if length != DAY {
            require_unambiguous(start, &zone)?;
        }
        // The period ends where the next begins, so a day on which the clocks change is whole.
        let limit = if start.year() > 0 { Timestamp::MAX } else { Timestamp::MIN };
        let next = start.checked_add(length).and_then(|next| zone.to_timestamp(next));
        let end = next.and_then(|next| next.checked_sub(NANOSECOND)).unwrap_or(limit);
        Ok(Self { start: zone.to_timestamp(start).unwrap_or(limit), end })
    }
}

/// Rewrites what `date`, `ls --full-time` and people add to ISO 8601: digits with no `T`, and an
/// offset or a zone after a space.
fn standard_form(text: &str) -> Result<String, String> {
    if is_compact_time(text) && text.len() > 8 {
        return Ok(format!("{}T{}", &text[..8], &text[8..]));
    }
    let Some((time, last_word)) = text.rsplit_once(' ') else { return Ok(text.to_owned()) };
    let time = time.trim_end();
    let is_word = last_word.starts_with(|first: char| first.is_ascii_alphabetic());
    match last_word.to_ascii_uppercase().as_str() {
        "AM" | "PM" => Err("give the time on the 24-hour clock, such as 18:30".to_owned()),
        "Z" | "UTC" | "GMT" => Ok(format!("{time}[UTC]")),
        _ if last_word.starts_with(['+', '-', '[']) => Ok(format!("{time}{last_word}")),
        _ if is_word && last_word.contains('/') => Ok(format!("{time}[{last_word}]")),
        _ if is_word && Pieces::parse(time).is_ok() => Err(format!(
            "{last_word} does not name one time zone; give an offset such as +01:00, or a zone \
             such as Europe/Paris"
        )),
        _ => Ok(format!("{time} {last_word}")),
    }
}

/// The length of the smallest unit that a valid time gives: a day, an hour, a minute or a second. A
/// time with a fraction of a second names one instant.
fn length_named_by(text: &str) -> SignedDuration {
    let before_zone = text.split('[').next().unwrap_or_default();
    let Some((_, clock)) = before_zone.split_once(['T', 't', ' ']) else { return DAY };
    let clock = clock.split(['+', '-']).next().unwrap_or_default();
    match clock.bytes().filter(u8::is_ascii_digit).count() {
        ..=2 => SignedDuration::from_hours(1),
        3..=4 => SignedDuration::from_mins(1),
        5..=6 => SignedDuration::from_secs(1),
        _ => NANOSECOND,
    }
}

/// The zone in which to read a time: that of its offset, the one that it names, or the local one.
fn zone_of(pieces: &Pieces<'_>, time: DateTime) -> Result<TimeZone, String> {
    let named = pieces
        .to_time_zone()
        .map_err(|cause| format!("give a known time zone, such as Europe/Paris ({cause})"))?;
    let offset = match pieces.offset() {
        None => return named.map_or_else(local_zone, Ok),
        Some(PiecesOffset::Numeric(numeric))
            if !(numeric.is_negative() && numeric.offset().is_zero()) =>
        {
            numeric.offset()
        }
        // Z and -00:00 give the time in UTC and claim nothing about the zone (RFC 9557).
        Some(_) => return Ok(TimeZone::UTC),
    };
    if let (Some(zone), Ok(instant)) = (named, offset.to_timestamp(time))
        && zone.to_offset(instant) != offset
    {
        return Err(format!(
            "the offset {} contradicts {}, which is then at {}; give only one of them",
            show_offset(offset),
            zone.iana_name().unwrap_or("the zone"),
            show_offset(zone.to_offset(instant))
        ));
    }
    Ok(TimeZone::fixed(offset))
}

/// The local time zone, which is UTC if none is set. A misspelled `TZ` is an error.
fn local_zone() -> Result<TimeZone, String> {
    match (TimeZone::try_system(), std::env::var_os("TZ")) {
        (Ok(zone), _) if !zone.is_unknown() => Ok(zone),
        (_, Some(name)) if !name.is_empty() => Err(format!(
            "TZ={} is not a known time zone; correct it, or give the time an offset such as +01:00",
            name.display()
        )),
        _ => Ok(TimeZone::UTC),
    }
}

/// Refuses a local time that a change of the clocks skips or repeats.
fn require_unambiguous(time: DateTime, zone: &TimeZone) -> Result<(), String> {
    let (problem, before, after) = match zone.to_ambiguous_timestamp(time).offset() {
        AmbiguousOffset::Unambiguous { .. } => return Ok(()),
        AmbiguousOffset::Gap { before, after } => {
            ("does not exist, since the clocks go forward", before, after)
        }
        AmbiguousOffset::Fold { before, after } => {
            ("comes twice, since the clocks go back", before, after)
        }
    };
    Err(format!(
        "in {} that time {problem}; add the offset: {} before the change, or {} after it",
        zone.iana_name().unwrap_or("the local zone"),
        show_offset(before),
        show_offset(after)
    ))
}

fn show_offset(offset: Offset) -> String {
    Timestamp::UNIX_EPOCH.to_zoned(TimeZone::fixed(offset)).strftime("%:z").to_string()
}

impl Moment {
    /// The generation that this moment names. `history` is called only for a time.
    pub fn generation_in(
        self,
        history: impl FnOnce() -> tapefs_index::Result<Vec<(Generation, Landmark)>>,
    ) -> Result<Generation> {
        let time = match self {
            Self::Generation(generation) => return Ok(generation),
            Self::Time(time) => time,
        };
        let mut history = history()?.into_iter().rev();
        let found = history.find(|(_, landmark)| {
            !landmark.lost && to_calendar_time(landmark.time).is_some_and(|then| then <= time)
        });
        Ok(found
            .context("the volume had no generation yet at that time; `tapefs history` lists them")?
            .0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_runs_to_the_end_of_what_it_names() {
        let time = |text: &str| Ok(Moment::Time(text.parse().unwrap()));
        assert_eq!("2026-03-01T18:30Z".parse(), time("2026-03-01T18:30:59.999999999Z"));
        assert_eq!("2026-03-01 18:30:05+01:00".parse(), time("2026-03-01T17:30:05.999999999Z"));
        assert_eq!("2026-03-01T18:30:05.25Z".parse(), time("2026-03-01T18:30:05.25Z"));
        assert_eq!("2026-03-01".parse::<Moment>(), "2026-03-01 23:59".parse());
        assert_eq!("12".parse(), Ok(Moment::Generation(Generation(12))));
        assert!("yesterday".parse::<Moment>().is_err());
    }

    #[test]
    fn every_way_of_writing_a_minute_names_that_minute() {
        for text in [
            "20260301T0930Z",
            "20260301t1830+0900",
            "2026-03-01T18:30[Asia/Tokyo]",
            "2026-03-01T18:30+09:00[Asia/Tokyo]",
            "2026-03-01T09:30Z[Asia/Tokyo]",
            "2026-03-01T09:30-00:00[Asia/Tokyo]",
            "2026-03-01 18:30 Asia/Tokyo",
            "2026-03-01 04:30 -0500",
            "2026-03-01 09:30 UTC",
        ] {
            let period: Period = text.parse().expect(text);
            assert_eq!(period.start.to_string(), "2026-03-01T09:30:00Z", "{text}");
            assert_eq!(period.end.to_string(), "2026-03-01T09:30:59.999999999Z", "{text}");
        }
    }

    #[test]
    fn a_compact_time_is_read_as_the_extended_one() {
        for (compact, extended) in [
            ("20260301", "2026-03-01"),
            ("20260301T18", "2026-03-01 18"),
            ("202603011830", "2026-03-01 18:30"),
            ("20260301183005", "2026-03-01 18:30:05"),
            ("20260301T183005.5", "2026-03-01 18:30:05.5"),
        ] {
            assert_eq!(compact.parse::<Moment>().unwrap(), extended.parse().unwrap());
        }
        assert_eq!("2026030".parse(), Ok(Moment::Generation(Generation(2_026_030))));
        assert_eq!("9999-12-31".parse(), Ok(Moment::Time(Timestamp::MAX)));
    }

    #[test]
    fn a_day_on_which_the_clocks_change_is_whole() {
        // Santiago changes its clocks at midnight.
        for (day, hours) in [
            ("2026-03-29[Europe/Paris]", 23),
            ("2026-10-25[Europe/Paris]", 25),
            ("2024-04-06[America/Santiago]", 25),
            ("2024-09-07[America/Santiago]", 24),
            ("2024-09-08[America/Santiago]", 23),
        ] {
            let Period { start, end } = day.parse().unwrap();
            assert_eq!(end.duration_since(start) + NANOSECOND, SignedDuration::from_hours(hours));
        }
    }

    #[test]
    fn a_time_without_one_meaning_is_refused_with_the_cause() {
        for (text, cause) in [
            ("2026-03-29 02:30[Europe/Paris]", "does not exist"),
            ("2026-10-25 02:30[Europe/Paris]", "+02:00 before the change, or +01:00 after"),
            ("2026-03-01T18:30+01:00[Asia/Tokyo]", "contradicts Asia/Tokyo"),
            ("2026-03-01T18:30[Asia/Tokio]", "known time zone"),
            ("2026-03-01 18:30 IST", "IST does not name one time zone"),
            ("2026-03-01 06:30 pm", "24-hour"),
            ("01/03/2026", "year first"),
            ("20260231", "day"),
        ] {
            let refusal = text.parse::<Moment>().unwrap_err();
            assert!(refusal.contains(cause), "{text}: {refusal}");
        }
        assert!("2026-10-25 02:30+01:00[Europe/Paris]".parse::<Moment>().is_ok());
    }
}
