//! A host's rate over time, from a CSV file.
//!
//! Each row is the second at which a rate starts and that rate in MB/s, or only a rate, which
//! lasts a second. The last row lasts as long as the one before it.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::text_file;

/// For so many seconds, so many MB/s.
pub type Stretch = (f64, f64);

pub fn read(path: &Path) -> Result<Vec<Stretch>> {
    let lines = text_file::read_lines(path)?;
    let lines: Vec<_> =
        lines.iter().map(|line| String::from_utf8_lossy(line).into_owned()).collect();
    parse(&lines).with_context(|| format!("--trace {}", path.display()))
}

fn fields(line: &str, delimiter: u8) -> Vec<String> {
    let line = line.replace(", \"", ",\"");
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .delimiter(delimiter)
        .from_reader(line.trim().as_bytes());
    let record = reader.records().next().and_then(Result::ok).unwrap_or_default();
    record
        .iter()
        .map(|field| field.trim().trim_matches('"').to_owned())
        .filter(|field| !field.is_empty())
        .collect()
}

/// A comma is a decimal point only where it cannot be one of thousands.
fn number(field: &str) -> Option<f64> {
    match field.split_once(',') {
        Some((whole, fraction)) if fraction.len() == 3 && whole != "0" => None,
        _ => field.replacen(',', ".", 1).parse().ok(),
    }
}

fn starts_with_digit(line: &str) -> bool {
    line.trim_start_matches(|character: char| {
        character.is_whitespace() || "\",;|+-.".contains(character)
    })
    .starts_with(|character: char| character.is_ascii_digit())
}

fn parse(lines: &[String]) -> Result<Vec<Stretch>> {
    let first = lines
        .iter()
        .position(|line| starts_with_digit(line))
        .context("it has no rows of numbers")?;
    let delimiter = b";\t|, "
        .iter()
        .copied()
        .find(|&delimiter| lines[first].trim().as_bytes().contains(&delimiter))
        .unwrap_or(b',');
    // Under a heading of one column, a comma is a decimal one.
    let heading =
        lines[..first].iter().rfind(|line| !line.trim().is_empty()).map(|line| line.to_lowercase());
    let one_column = heading.is_some_and(|line| line.contains("mb") && !line.contains(','));
    let delimiter = if delimiter == b',' && one_column { b';' } else { delimiter };
    let header = lines[..first]
        .iter()
        .map(|line| fields(&line.to_lowercase(), delimiter))
        .rfind(|names| !names.is_empty());
    let names = |column: usize, words: &[&str]| {
        header
            .as_ref()
            .and_then(|names| names.get(column))
            .is_some_and(|name| words.iter().any(|word| name.contains(word)))
    };
    for name in header.iter().flatten() {
        ensure!(number(name).is_none(), "line {first} is neither a heading nor a row of numbers");
        let other_unit = ["b/s", "bytes", "bit", "bps"].iter().any(|unit| name.contains(unit))
            && !name.contains("mb/s");
        ensure!(!other_unit, "the column {name:?} is not in MB/s; convert it, and head it so");
    }
    let rate_first = names(0, &["rate", "mb"]) && !names(1, &["rate", "mb"]);
    let durations = names(rate_first.into(), &["duration"]);

    let mut rows: Vec<(usize, Vec<f64>)> = Vec::new();
    for (line_number, line) in (first + 1..).zip(&lines[first..]) {
        let mut fields = fields(line, delimiter);
        if header.as_ref().is_some_and(|names| names.len() > 2)
            && names((!rate_first).into(), &["rate", "mb"])
        {
            fields.truncate(2);
        }
        if fields.first().is_none_or(|field| field.starts_with('#')) {
            continue;
        }
        let value = |field: &String| {
            let value = number(field).filter(|value| (0.0..1e12).contains(value));
            value.with_context(|| format!("line {line_number}: {field:?} is not a plain number of zero or more, such as 1234.5"))
        };
        let mut values = fields.iter().map(value).collect::<Result<Vec<_>>>()?;
        let timed = names(0, &["time", "sec", "duration"]) && !rate_first;
        let expected =
            rows.first().map_or(if timed { 2 } else { values.len().min(2) }, |(_, row)| row.len());
        ensure!(
            values.len() == expected,
            "line {line_number} has {} values; every row needs seconds and MB/s, or every row only MB/s",
            values.len()
        );
        if rate_first {
            values.reverse();
        }
        rows.push((line_number, values));
    }

    let mut stretches: Vec<Stretch> = Vec::new();
    for (index, (_, row)) in rows.iter().enumerate() {
        stretches.push(match (&row[..], rows.get(index + 1)) {
            (&[seconds, rate], _) if durations => (seconds, rate),
            (&[start, rate], Some((_, next))) if next[0] > start => (next[0] - start, rate),
            ([_, _], Some((line_number, _))) => {
                bail!("line {line_number}: the time does not go forward; if that column holds lengths of time, head it `duration`")
            }
            _ => (stretches.last().map_or(1.0, |last| last.0), row[row.len() - 1]),
        });
    }
    ensure!(
        stretches.iter().any(|&(seconds, rate)| seconds * rate > 0.0),
        "the host never sends anything"
    );
    Ok(stretches)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Result<Vec<Stretch>> {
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
