//! The SCSI codes and data formats that the emulated drive and the client share.

pub mod attribute;
mod code;
mod command_name;
pub mod element;
pub mod log;
pub mod mode;
mod named;
pub mod opcode;
pub(crate) mod security;
mod sense;
mod tape_alert;

pub use code::Code;
pub(crate) use command_name::command_name;
pub use sense::{Sense, SenseKey};
pub use tape_alert::TapeAlert;

/// The megabyte that log and mode pages count in.
pub(crate) const MEGABYTE: u64 = 1_000_000;

/// A text field without its padding, which should be spaces but on some drives is NULs.
pub fn trim_padding(mut field: &[u8]) -> &[u8] {
    while let [rest @ .., b' ' | 0] | [b' ' | 0, rest @ ..] = field {
        field = rest;
    }
    field
}

/// The big-endian number in a field of up to eight bytes. Of a longer field, only the last eight
/// bytes count.
pub fn number(field: &[u8]) -> u64 {
    field.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
