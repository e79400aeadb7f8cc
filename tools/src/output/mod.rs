//! What tapefs prints: results on standard output, and notes, progress bars and the log on standard
//! error.

pub mod alerts;
pub mod chart;
pub mod log;
pub mod problems;
pub mod size;
pub mod time;

use std::fmt::{self, Display, Write as _};
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Stdout, Write};
use std::ops::Range;
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// A failure to write to standard output. Its own type keeps it from being blamed on a cartridge.
#[derive(Debug)]
pub struct OutputError(pub io::Error);

impl Display for OutputError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "cannot write the result: {}", self.0)
    }
}

impl std::error::Error for OutputError {}

pub type Written = Result<(), OutputError>;

/// Standard output that discards everything once the pipe is closed, as it is by `head`. The
/// command then runs to its end, so its exit status is what it would have been.
struct StdoutUntilClosed {
    stdout: Stdout,
    is_closed: bool,
}

impl StdoutUntilClosed {
    fn write_unless_closed<T>(
        &mut self,
        if_closed: T,
        write: impl FnOnce(&mut Stdout) -> io::Result<T>,
    ) -> io::Result<T> {
        if !self.is_closed {
            match write(&mut self.stdout) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => self.is_closed = true,
                result => return result,
            }
        }
        Ok(if_closed)
    }
}

impl Write for StdoutUntilClosed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_unless_closed(bytes.len(), |stdout| stdout.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.write_unless_closed((), Stdout::flush)
    }
}

/// Buffered standard output, which takes a result as text or as JSON.
pub struct Output {
    pub json: bool,
    stdout_is_terminal: bool,
    stdout: BufWriter<StdoutUntilClosed>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        let stdout = BufWriter::new(StdoutUntilClosed { stdout: io::stdout(), is_closed: false });
        Self { json, stdout_is_terminal: io::stdout().is_terminal(), stdout }
    }

    /// Whether the program that reads the output has closed the pipe.
    pub fn is_closed(&self) -> bool {
        self.stdout.get_ref().is_closed
    }

    /// Prints `value` if JSON was asked for, and otherwise calls `print_text`.
    pub fn report(
        &mut self,
        value: &impl Serialize,
        print_text: impl FnOnce(&mut Self) -> Written,
    ) -> Written {
        if !self.json {
            return print_text(self);
        }
        self.value(value)?;
        self.line("")
    }

    /// Prints JSON, with no newline after it.
    pub fn value(&mut self, value: &impl Serialize) -> Written {
        serde_json::to_writer(&mut self.stdout, value).map_err(|error| OutputError(error.into()))
    }

    pub fn text(&mut self, text: impl Display) -> Written {
        write!(self.stdout, "{text}").map_err(OutputError)
    }

    pub fn line(&mut self, text: impl Display) -> Written {
        self.text(format_args!("{text}\n"))
    }

    /// Prints a line for each path, under one heading.
    pub fn paths(&mut self, heading: &str, paths: &[String]) -> Written {
        let mut lines = paths.iter().map(|path| printable(path.as_bytes()));
        lines.try_for_each(|path| self.line(format_args!("{heading}: {path}")))
    }

    /// Goes on with a summary: `; 3 damaged` for each count that is not zero.
    pub fn counts(&mut self, counts: &[(usize, &str)]) -> Written {
        let mut counts = counts.iter().filter(|(count, _)| *count > 0);
        counts.try_for_each(|(count, what)| self.text(format_args!("; {count} {what}")))
    }

    /// Prints one line of a two-column summary.
    pub fn field(&mut self, name: &str, value: impl Display) -> Written {
        self.line(format_args!("{name:13}{value}"))
    }

    /// Prints rows in columns, under `headings`. The columns in `figures` are aligned on the right.
    pub fn table<const COLUMNS: usize>(
        &mut self,
        headings: [&str; COLUMNS],
        figures: Range<usize>,
        rows: impl IntoIterator<Item = [String; COLUMNS]>,
    ) -> Written {
        let rows: Vec<_> = [headings.map(str::to_owned)].into_iter().chain(rows).collect();
        let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        });
        for row in &rows {
            let cells = row.iter().zip(widths).enumerate().map(|(column, (cell, width))| {
                if figures.contains(&column) {
                    format!("{cell:>width$}")
                } else {
                    format!("{cell:width$}")
                }
            });
            self.line(cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }

    /// Prints a path from a tape: byte for byte to a pipe or file, and escaped to a terminal.
    pub fn path(&mut self, path: &[u8]) -> Written {
        if self.stdout_is_terminal {
            self.text(printable(path))
        } else {
            self.stdout.write_all(path).map_err(OutputError)
        }
    }

    pub fn flush(&mut self) -> Written {
        self.stdout.flush().map_err(OutputError)
    }
}

/// Tells the user something that is not the result.
pub fn note(message: impl Display) {
    line_to_stderr(format_args!("tapefs: {message}"));
}

/// Writes a line in place of any progress bar, which is drawn again below it on its next step.
fn line_to_stderr(line: impl Display) {
    let clear = if io::stderr().is_terminal() { "\r\x1b[K" } else { "" };
    // If standard error is gone, there is nowhere to report that.
    drop(io::stderr().write_all(format!("{clear}{line}\n").as_bytes()));
}

/// A name as text. A byte that is not UTF-8 becomes `\xNN`.
pub fn text_of(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        write!(text, "{}{}", chunk.valid(), chunk.invalid().escape_ascii())
            .expect("a string takes anything");
    }
    text
}

/// As [`text_of`], with control characters escaped too.
pub fn printable(bytes: &[u8]) -> String {
    let escape = |character: char| {
        if character.is_control() {
            character.escape_default().to_string()
        } else {
            character.to_string()
        }
    };
    text_of(bytes).chars().map(escape).collect()
}

/// A count with its noun, such as `1 file` or `2 files`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A progress bar over bytes, with the rate and the time left. It shows only on a terminal, and is
/// cleared when it is dropped.
pub fn progress(action: &'static str, total_bytes: u64) -> ProgressBar {
    progress_bar(
        action,
        total_bytes,
        "{decimal_bytes}/{decimal_total_bytes}, {decimal_bytes_per_sec}",
    )
}

/// As [`progress`], for work that is counted in files.
pub fn progress_in_files(action: &'static str, total: u64) -> ProgressBar {
    progress_bar(action, total, "{human_pos}/{human_len} files, {per_sec:0}")
}

/// As [`progress`], for work that is counted in generations.
pub fn progress_in_generations(action: &'static str, total: u64) -> ProgressBar {
    progress_bar(action, total, "{human_pos}/{human_len} generations")
}

/// As [`progress`], for work whose size is not known beforehand.
pub fn progress_without_total(action: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {decimal_bytes}, {decimal_bytes_per_sec}");
    ProgressBar::no_length()
        .with_style(style.expect("the template is valid"))
        .with_message(action)
        .with_finish(ProgressFinish::AndClear)
}

fn progress_bar(action: &'static str, total: u64, figures: &str) -> ProgressBar {
    let template = format!("{{msg}} {{wide_bar}} {figures}, {{eta}} left");
    let style = ProgressStyle::with_template(&template).expect("the template is valid");
    ProgressBar::new(total)
        .with_style(style)
        .with_message(action)
        .with_finish(ProgressFinish::AndClear)
}

/// The exit status of a command that has already reported any failure.
pub fn status(success: bool) -> ExitCode {
    if success { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
