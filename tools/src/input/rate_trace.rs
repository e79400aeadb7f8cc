//! A host's rate over time, from a CSV file.
//!
//! Each row is the second at which a rate starts and that rate in MB/s, or only a rate, which
//! lasts a second. The last row lasts as long as the one before it.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::spreadsheet_number::{DecimalMark, is_ambiguous, read_either_way};
use crate::input::text_file;
use crate::output::note;

/// A length of time in seconds, and the rate in MB/s throughout it.
pub type Interval = (f64, f64);

/// Words in a heading for units of time that are not seconds.
const OTHER_TIME_UNITS: [&str; 17] = [
    "ns",
    "us",
    "µs",
    "ms",
    "msec",
    "millis",
    "milliseconds",
    "microseconds",
    "mins",
    "min",
    "minute",
    "minutes",
    "h",
    "hour",
    "hours",
    "day",
    "days",
];

pub fn read(path: &Path) -> Result<Vec<Interval>> {
    let decode = |line: &Vec<u8>| {
        text_file::from_windows_1252(line).unwrap_or_else(|| String::from_utf8_lossy(line).into())
    };
    let lines: Vec<String> = text_file::read_lines(path)?.iter().map(decode).collect();
    parse(&lines).with_context(|| format!("--trace {}", path.display()))
}

/// A line's cells, empty ones included.
fn cells(line: &str, delimiter: u8) -> Vec<String> {
    let line = line.replace(", \"", ",\"");
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .delimiter(delimiter)
        .from_reader(line.trim_matches(' ').as_bytes());
    let record = reader.records().next().and_then(Result::ok).unwrap_or_default();
    record.iter().map(|cell| cell.trim().trim_matches('"').to_owned()).collect()
}

fn starts_with_digit(line: &str) -> bool {
    line.trim_start_matches(|character: char| {
        character.is_whitespace() || "\",;|+-.".contains(character)
    })
    .starts_with(|character: char| character.is_ascii_digit())
}

/// Whether a heading has one of `words` as a whole word, in any case.
fn has_word(heading: &str, words: &[&str]) -> bool {
    let heading = heading.to_lowercase();
    heading.split(|character: char| !character.is_alphabetic()).any(|word| words.contains(&word))
}

fn names_a_rate(heading: &str) -> bool {
    let lowercase = heading.to_lowercase();
    lowercase.contains("rate") || lowercase.contains("mb/") || has_word(heading, &["mb", "mbs"])
}

/// Whether a field starts a comment. A spreadsheet's errors, such as `#N/A` and `#REF!`, do not.
fn is_comment(field: &str) -> bool {
    let is_one_word =
        !field.contains(|character: char| character.is_lowercase() || character == ' ');
    let is_error = field == "#N/A" || is_one_word && field.ends_with(['!', '?']);
    field.starts_with('#') && !is_error
}

/// What the heading and the first row say about the columns.
struct Layout {
    delimiter: u8,
    /// The heading's cells, empty ones included.
    heading: Vec<String>,
    rate_first: bool,
    /// Whether the time column holds durations, not start times.
    durations: bool,
    /// Whether the heading names a column of times.
    has_time_column: bool,
    /// Whether the heading names further columns, which are passed over.
    has_extra_columns: bool,
}

impl Layout {
    /// `above` is all the lines before the first row of numbers.
    fn new(above: &[String], first_row: &str) -> Result<Self> {
        let mut delimiters = b";\t|, ".iter().copied();
        let found = delimiters.find(|delimiter| first_row.trim().as_bytes().contains(delimiter));
        let mut delimiter = found.unwrap_or(b',');
        // Under a heading of one column, a comma or a space is part of a number.
        let last_line = above.iter().map(|line| line.trim()).rfind(|line| !line.is_empty());
        let is_one_column = last_line.is_some_and(|line| {
            names_a_rate(line) && !line.contains([',', '\t', char::from(delimiter)])
        });
        if b", ".contains(&delimiter) && is_one_column {
            delimiter = b';';
        }
        let mut headings = above.iter().map(|line| cells(line, delimiter));
        let heading = headings.rfind(|cells| cells.iter().any(|cell| !cell.is_empty()));
        let heading = heading.unwrap_or_default();
        let names: Vec<&String> = heading.iter().filter(|name| !name.is_empty()).collect();
        for name in &names {
            ensure!(
                read_either_way(name).is_none(),
                "line {} is neither a heading nor a row of numbers",
                above.len()
            );
        }
        let mentions = |column: usize, parts: &[&str]| {
            let name = names.get(column).map(|name| name.to_lowercase()).unwrap_or_default();
            parts.iter().any(|part| name.contains(part))
        };
        let is_rate = |column: usize| names.get(column).is_some_and(|name| names_a_rate(name));
        let is_time = |column: usize| {
            names.get(column).is_some_and(|name| has_word(name, &["time", "seconds", "duration"]))
        };
        let rate_first = !is_rate(1) && (is_rate(0) || is_time(1) && !is_time(0));
        let (time_column, rate_column) = if rate_first { (1, 0) } else { (0, 1) };
        for (column, name) in names.iter().enumerate() {
            let is_other_rate = mentions(column, &["b/s", "bytes", "bit", "bps", "b/min", "b/h"])
                && !mentions(column, &["mb/s"]);
            // With a small b, it is megabits.
            ensure!(
                !is_other_rate && !name.contains("Mb/s"),
                "the column {name:?} is not in MB/s; convert it, and head it so"
            );
            ensure!(
                column != time_column || names.len() < 2 || !has_word(name, &OTHER_TIME_UNITS),
                "the column {name:?} is not in seconds; convert it, and head it so"
            );
        }
        Ok(Self {
            delimiter,
            rate_first,
            durations: mentions(time_column, &["duration"]),
            has_time_column: mentions(0, &["time", "sec", "duration"]) && !rate_first,
            has_extra_columns: names.len() > 2 && is_rate(rate_column),
            heading,
        })
    }

    /// The fields of a line that hold its time and rate. A blank line or a comment has none.
    fn fields(&self, line: &str) -> Result<Vec<String>> {
        let cells = cells(line, self.delimiter);
        let mut fields: Vec<String> =
            cells.iter().filter(|cell| !cell.is_empty()).cloned().collect();
        if fields.first().is_none_or(|field| is_comment(field)) {
            return Ok(Vec::new());
        }
        if self.has_extra_columns && self.delimiter != b' ' {
            ensure!(
                fields.len() <= self.heading.len(),
                "it has more values than the heading has columns; quote any that holds a comma"
            );
            // An empty cell must not let a later column take its place.
            if cells.len() == self.heading.len() {
                let named =
                    cells.into_iter().zip(&self.heading).filter(|(_, name)| !name.is_empty());
                fields = named.map(|(cell, _)| cell).collect();
            }
        }
        if self.has_extra_columns {
            fields.truncate(2);
        }
        Ok(fields)
    }
}

/// A line's number, and its fields.
type Row<T> = (usize, Vec<T>);

/// The decimal mark with which to read a number such as `1.200`. None if the file leaves it in
/// doubt.
fn decimal_mark(rows: &[Row<String>], delimiter: u8) -> Option<DecimalMark> {
    let fields = || rows.iter().flat_map(|(_, fields)| fields).map(String::as_str);
    if let Some(mark) = DecimalMark::shown_by(fields()) {
        return Some(mark);
    }
    let width = rows.first()?.1.len();
    // Spreadsheets put semicolons between columns where the comma is the decimal mark.
    if fields().any(|field| field.contains(',')) || width > 1 && delimiter == b';' {
        return None;
    }
    if width > 1 && delimiter == b',' {
        return Some(DecimalMark::Point);
    }
    // A program that prints three decimals prints them in every row. So with `950` in the same
    // column, the point in `1.200` may be a thousands separator.
    for column in 0..width {
        let fields = || rows.iter().filter_map(|(_, fields)| fields.get(column));
        if fields().any(|field| is_ambiguous(field)) && !fields().all(|field| field.contains('.')) {
            return None;
        }
    }
    if let Some(field) = fields().find(|field| is_ambiguous(field)) {
        note(format_args!("the trace's numbers, such as {field}, are read with a decimal point"));
    }
    Some(DecimalMark::Point)
}

fn value(field: &str, mark: Option<DecimalMark>) -> Result<f64> {
    let value = match mark {
        _ if !is_ambiguous(field) => read_either_way(field),
        Some(mark) => mark.read(field),
        None => {
            let whole = field.replace(['.', ','], "");
            let decimal = field.replace(',', ".");
            bail!(
                "{field:?} could have a decimal mark or a separator of thousands; write {whole} \
                 or {decimal}0"
            )
        }
    };
    value
        .filter(|value| (0.0..1e12).contains(value))
        .with_context(|| format!("{field:?} is not a plain number of zero or more, such as 1234.5"))
}

fn parse(lines: &[String]) -> Result<Vec<Interval>> {
    let first = lines
        .iter()
        .position(|line| starts_with_digit(line))
        .context("it has no rows of numbers")?;
    let layout = Layout::new(&lines[..first], &lines[first])?;
    let mut table: Vec<Row<String>> = Vec::new();
    for (line_number, line) in (first + 1..).zip(&lines[first..]) {
        let fields = layout.fields(line).with_context(|| format!("line {line_number}"))?;
        if !fields.is_empty() {
            table.push((line_number, fields));
        }
    }

    let mark = decimal_mark(&table, layout.delimiter);
    let mut rows: Vec<Row<f64>> = Vec::new();
    for (line_number, fields) in table {
        let values: Result<Vec<f64>> = fields.iter().map(|field| value(field, mark)).collect();
        let mut values = values.with_context(|| format!("line {line_number}"))?;
        let expected = match rows.first() {
            Some((_, row)) => row.len(),
            None if layout.has_time_column => 2,
            None => values.len().min(2),
        };
        ensure!(
            values.len() == expected,
            "line {line_number} has {} values; every row needs seconds and MB/s, or every row only MB/s",
            values.len()
        );
        if layout.rate_first {
            values.reverse();
        }
        rows.push((line_number, values));
    }
    intervals(&rows, layout.durations)
}

fn intervals(rows: &[Row<f64>], durations: bool) -> Result<Vec<Interval>> {
    let mut intervals: Vec<Interval> = Vec::new();
    for (index, (_, row)) in rows.iter().enumerate() {
        intervals.push(match (&row[..], rows.get(index + 1)) {
            (&[seconds, rate], _) if durations => (seconds, rate),
            (&[start, rate], Some((_, next))) if next[0] > start => (next[0] - start, rate),
            ([_, _], Some((line_number, _))) => {
                bail!("line {line_number}: the time does not go forward; if that column holds lengths of time, head it `duration`")
            }
            _ => (intervals.last().map_or(1.0, |last| last.0), row[row.len() - 1]),
        });
    }
    ensure!(
        intervals.iter().any(|&(seconds, rate)| seconds * rate > 0.0),
        "the host never sends anything"
    );
    Ok(intervals)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Result<Vec<Interval>> {
        parse(&text.lines().map(String::from).collect::<Vec<_>>())
    }

    #[test]
    fn every_way_of_saving_a_trace_reads_the_same() {
        for text in [
            "0,3\n10,0.5\n15,0",
            "sep=;\nNightly run\n\nseconds;MB/s\n0;3\n\n10;0,5\n;\n15;0;",
            "\"time\",\"rate\"\n\"0\",\"3\"\n# slow\n10 , \"0,5\"\n15,0",
            "rate\ttime\n3\t0\n.5\t10\n0\t15",
            "time,MB/s,note\n0,3,a\n10,.5,b\n15,0",
            "duration,rate\n10,3\n5,5e-1\n5,0",
        ] {
            assert_eq!(parsed(text).unwrap(), [(10.0, 3.0), (5.0, 0.5), (5.0, 0.0)], "{text}");
        }
        assert_eq!(parsed("MB/s\n3\n4").unwrap(), [(1.0, 3.0), (1.0, 4.0)]);
    }

    #[test]
    fn the_rest_of_a_trace_settles_a_separator_of_thousands() {
        for (text, rate) in [
            ("0;30,5\n10;1.200", 1200.0),
            ("0;30,5\n10;1,200", 1.2),
            ("0;30.5\n10;1.200", 1.2),
            ("0,30.5\n10,\"1,200\"", 1200.0),
            ("0;30\n10;1.200,5", 1200.5),
            ("0;30\n10;1\u{a0}200", 1200.0),
            ("0;30\n10;1'200.5", 1200.5),
            ("0,30\n10,1.125", 1.125),
            ("0\t30.500\n10\t1.200", 1.2),
            ("MB/s\n1 100\n1 200", 1200.0),
            ("speed,time\n30,0\n1200,10", 1200.0),
            ("rate\n30,5\n1.200", 1200.0),
        ] {
            assert_eq!(parsed(text).unwrap()[1].1, rate, "{text}");
        }
        assert_eq!(parsed("0;0,5\n1.200;3").unwrap()[0], (1200.0, 0.5));
    }

    #[test]
    fn a_separator_that_nothing_settles_is_refused() {
        for text in ["0;950\n1;1.200", "0\t950\n1\t1.200", "950\n1.200", "0.5;0,5\n1;1.200"] {
            let refusal = format!("{:#}", parsed(text).unwrap_err());
            assert!(refusal.contains("line 2") && refusal.contains("1200 or 1.2000"), "{refusal}");
        }
    }

    #[test]
    fn another_unit_or_a_shifted_column_is_refused() {
        for (text, cause) in [
            ("time (min),MB/s\n0,3", "not in seconds"),
            ("time_ms,rate\n0,3", "not in seconds"),
            ("time,Mb/s\n0,3", "not in MB/s"),
            ("time,MB/min\n0,3", "not in MB/s"),
            ("time,MB/s,files\n0,3,7\n5,,7", "line 3"),
            ("time,MB/s,files\n0,1,200,7", "more values"),
            ("MB/s\n3\n#N/A\n4", "line 3"),
        ] {
            assert!(format!("{:#}", parsed(text).unwrap_err()).contains(cause), "{text}");
        }
        assert_eq!(parsed("December\n0,3\n10,5").unwrap(), [(10.0, 3.0), (10.0, 5.0)]);
    }

    #[test]
    fn what_could_be_misread_is_refused_by_line() {
        for text in [
            "0,3\n1,fast",
            "0,3\n1,-2",
            "0,3\n1,nan",
            "5,3\n5,2",
            "0,3\n4",
            "seconds,MB/s\n10,",
            "0;3\n1;1,234",
            "0,3\n1,2,3",
        ] {
            assert!(parsed(text).unwrap_err().to_string().starts_with("line 2"), "{text}");
        }
        assert!(parsed("x,3\n1,2").is_err() && parsed("time,bytes/s\n0,3").is_err());
        assert_eq!(parsed("MB/s\n3,5").unwrap(), [(1.0, 3.5)]);
        assert!(parsed("").is_err() && parsed("0,0").is_err());
    }
}
