//! The tape in characters: a row for each few wraps, with the beginning of tape on the left.

use std::ops::Range;

use crate::archive::map::{Kind, Survey};
use crate::output::{Output, Written, counted, printable, size};

const COLUMNS: usize = 64;
const MAX_ROWS: u16 = 20;
/// Stops are marked with these in turn.
const MARKS: &[u8] = b"123456789abcdefghijklmnopqrstuvwyz";

/// One character of the picture.
#[derive(Clone, Copy, Default)]
struct Cell {
    /// How much of it each [`Kind`] covers.
    covered: [f64; 6],
    /// The first stop of the restore that falls in it.
    stop: Option<usize>,
}

struct Row([Cell; COLUMNS]);

impl Row {
    fn new() -> Self {
        Self([Cell::default(); COLUMNS])
    }

    fn column(share: f64) -> usize {
        ((share * COLUMNS as f64) as usize).min(COLUMNS - 1)
    }

    fn paint(&mut self, kind: Kind, Range { start, end }: Range<f64>) {
        for column in Self::column(start)..=Self::column(start.max(end - 1e-9)) {
            let covered = (end * COLUMNS as f64).min(column as f64 + 1.0)
                - (start * COLUMNS as f64).max(column as f64);
            self.0[column].covered[kind as usize] += covered.max(1e-12);
        }
    }

    fn mark(&mut self, stop: usize, share: f64) {
        self.0[Self::column(share)].stop.get_or_insert(stop);
    }

    fn text(&self) -> String {
        let character = |Cell { covered, stop }: &Cell| {
            let has = |kind: Kind| covered[kind as usize] > 0.0;
            match stop {
                _ if has(Kind::Damage) => 'X',
                Some(stop) => MARKS.get(*stop).map_or('*', |&mark| mark.into()),
                None if has(Kind::Commit) => '|',
                None if covered[Kind::Dead as usize] > covered[Kind::Live as usize] => '-',
                None if has(Kind::Live) => '#',
                None if has(Kind::Index) => 'i',
                None => '.',
            }
        };
        self.0.iter().map(character).collect()
    }
}

pub fn print(survey: &Survey, output: &mut Output) -> Written {
    output.line(printable(survey.title.as_bytes()))?;
    output.line(format_args!(
        "{:14}0 m{:>61}",
        "wraps",
        format!("{:.0} m", survey.media.metres)
    ))?;
    for area in &survey.partitions {
        let used = match area.role {
            "data" => {
                (survey.recorded.end.ceil() as u16).clamp(area.wraps.start + 1, area.wraps.end)
            }
            _ => area.wraps.end,
        };
        let step = (used - area.wraps.start)
            .div_ceil(if area.role == "data" { MAX_ROWS } else { 1 })
            .max(1);
        let rows = (area.wraps.start..used)
            .step_by(step.into())
            .map(|first| first..used.min(first + step));
        for wraps in rows.chain(Some(used..area.wraps.end).filter(|rest| !rest.is_empty())) {
            let role = if wraps.start == area.wraps.start { area.role } else { "" };
            let numbers = if wraps.len() == 1 {
                wraps.start.to_string()
            } else {
                format!("{}-{}", wraps.start, wraps.end - 1)
            };
            output.line(format_args!("{role:6}{numbers:>7} {}", row(survey, wraps).text()))?;
        }
    }
    let mut enlarged = Row::new();
    for span in &survey.spans {
        if let Some(shares) = survey.enlarged(&span.positions) {
            enlarged.paint(span.kind, shares);
        }
    }
    for (index, stop) in survey.route.iter().enumerate() {
        if let Some(shares) = survey.enlarged(&stop.positions) {
            enlarged.mark(index, shares.start);
        }
    }
    output.line(format_args!("\n{:14}{}\n", "as written", enlarged.text()))?;
    output.line(format_args!(
        "# live {}   - dead {}   | {}   i index   X damage   . blank",
        size::show(survey.live_bytes),
        size::show(survey.dead_bytes),
        counted(survey.commits as u64, "commit")
    ))?;
    print_names(survey, output)
}

fn row(survey: &Survey, wraps: Range<u16>) -> Row {
    let mut row = Row::new();
    for span in &survey.spans {
        let pieces = survey.pieces(&span.positions).filter(|(wrap, _)| wraps.contains(wrap));
        for (_, shares) in pieces {
            row.paint(span.kind, shares);
        }
    }
    for (index, stop) in survey.route.iter().enumerate() {
        let place = survey.place(stop.positions.start);
        if wraps.contains(&place.wrap) {
            row.mark(index, place.metres / survey.media.metres);
        }
    }
    row
}

fn print_names(survey: &Survey, output: &mut Output) -> Written {
    if !survey.verified {
        output.line("Only damage that the index knows of is shown; --verify reads the tape.")?;
    }
    survey
        .damaged
        .iter()
        .try_for_each(|path| output.line(format_args!("X {}", printable(path.as_bytes()))))?;
    if !survey.route.is_empty() {
        let stops = counted(survey.route.len() as u64, "stop");
        output.line(format_args!(
            "\nThe restore makes {stops}, with {:.0} s of positioning:",
            survey.positioning_seconds
        ))?;
    }
    for (&mark, stop) in MARKS.iter().zip(&survey.route) {
        output.line(format_args!("{} {}", char::from(mark), printable(stop.path.as_bytes())))?;
    }
    match survey.route.len().saturating_sub(MARKS.len()) {
        0 => Ok(()),
        more => output.line(format_args!("* and {more} more")),
    }
}
