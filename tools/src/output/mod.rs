//! Results on standard output, and everything else on standard error.

pub mod alerts;
pub mod chart;
pub mod log;
pub mod problems;
pub mod size;
pub mod time;

use std::fmt::{self, Display, Write as _};
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Stdout, Write};
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// Standard output failed, as opposed to anything on the way to a cartridge.
#[derive(Debug)]
pub struct Unwritable(pub io::Error);

impl Display for Unwritable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "cannot write the result: {}", self.0)
    }
}

impl std::error::Error for Unwritable {}

pub type Written = Result<(), Unwritable>;

/// Standard output, which drops everything once its reader has gone, as `head` goes. The command
/// then runs to its end, so that its exit status is what it would have been.
struct UntilClosed {
    stdout: Stdout,
    is_closed: bool,
}

impl UntilClosed {
    fn attempt<T>(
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

impl Write for UntilClosed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.attempt(bytes.len(), |stdout| stdout.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.attempt((), Stdout::flush)
    }
}

pub struct Output {
    pub json: bool,
    terminal: bool,
    stdout: BufWriter<UntilClosed>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        let stdout = BufWriter::new(UntilClosed { stdout: io::stdout(), is_closed: false });
        Self { json, terminal: io::stdout().is_terminal(), stdout }
    }

    /// Whether the reader has gone.
    pub fn is_closed(&self) -> bool {
        self.stdout.get_ref().is_closed
    }

    /// Prints `value` as JSON if that was asked for, and otherwise lets `words` print it.
    pub fn report(
        &mut self,
        value: &impl Serialize,
        words: impl FnOnce(&mut Self) -> Written,
    ) -> Written {
        if !self.json {
            return words(self);
        }
        self.value(value)?;
        self.line("")
    }

    /// JSON, with no end of line.
    pub fn value(&mut self, value: &impl Serialize) -> Written {
        serde_json::to_writer(&mut self.stdout, value).map_err(|error| Unwritable(error.into()))
    }

    pub fn text(&mut self, text: impl Display) -> Written {
        write!(self.stdout, "{text}").map_err(Unwritable)
    }

    pub fn line(&mut self, text: impl Display) -> Written {
        self.text(format_args!("{text}\n"))
    }

    /// A line of a two-column summary.
    pub fn field(&mut self, name: &str, value: impl Display) -> Written {
        self.line(format_args!("{name:13}{value}"))
    }

    /// A name from a tape: as it is for a program, and harmless for a terminal.
    pub fn path(&mut self, path: &[u8]) -> Written {
        if self.terminal {
            self.text(printable(path))
        } else {
            self.stdout.write_all(path).map_err(Unwritable)
        }
    }

    pub fn flush(&mut self) -> Written {
        self.stdout.flush().map_err(Unwritable)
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
    let escape = |character: char| match character.is_control() {
        true => character.escape_default().to_string(),
        false => character.to_string(),
    };
    text_of(bytes).chars().map(escape).collect()
}

/// `1 file`, `2 files`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A bar with rate and time left. It shows only on a terminal, and goes when it is dropped.
pub fn progress(action: &'static str, total_bytes: u64) -> ProgressBar {
    bar(action, total_bytes, "{decimal_bytes}/{decimal_total_bytes}, {decimal_bytes_per_sec}")
}

/// The same, for work that is counted in files.
pub fn progress_in_files(action: &'static str, total: u64) -> ProgressBar {
    bar(action, total, "{human_pos}/{human_len} files, {per_sec:0}")
}

fn bar(action: &'static str, total: u64, figures: &str) -> ProgressBar {
    let template = format!("{{msg}} {{wide_bar}} {figures}, {{eta}} left");
    let style = ProgressStyle::with_template(&template).expect("the template is valid");
    ProgressBar::new(total)
        .with_style(style)
        .with_message(action)
        .with_finish(ProgressFinish::AndClear)
}

/// The exit status of a command that has said all it has to.
pub fn status(success: bool) -> ExitCode {
    if success { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
