//! Parsers of what users type: flag values, globs, and the text files that they save.

pub mod age;
pub mod exclusions;
pub mod hex;
pub mod log_filter;
pub mod moment;
pub mod number;
pub mod password;
pub mod path_list;
pub mod pattern;
pub mod placeholder;
pub mod rate_trace;
pub mod size;
pub mod spellings;
mod spreadsheet_number;
pub mod text_file;

/// An error in the arguments that clap cannot see by itself. It exits with status 2, as clap's own
/// do.
pub fn usage(message: impl std::fmt::Display) -> anyhow::Error {
    clap::Error::raw(clap::error::ErrorKind::ValueValidation, format!("{message}\n")).into()
}

/// The text of `--note`.
pub fn parse_note(text: &str) -> Result<tapefs_index::Note, tapefs_index::Error> {
    text.to_owned().try_into()
}
