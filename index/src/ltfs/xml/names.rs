//! Names, between POSIX's bytes and LTFS's text.
//!
//! Two things are done with `%`. Percent-encoding is the standard's, and a reader undoes it. What
//! the other side cannot have at all is escaped in the name itself, which then stays that way.

use std::fmt::Write;

use percent_encoding::percent_decode_str;
use quick_xml::escape::partial_escape;
use unicode_normalization::{UnicodeNormalization, is_nfc};

use super::parser::{Element, is_true};
use crate::{Name, Result};

/// The bytes that an element's text stands for.
pub fn decode(element: &Element, text: String) -> Vec<u8> {
    match element.attribute("percentencoded").is_some_and(|flag| is_true(&flag)) {
        true => percent_decode_str(&text).collect(),
        false => text.into(),
    }
}

/// An element that holds a name, which must be one that LTFS can have.
pub fn element(tag: &str, name: &str) -> String {
    // XML would drop or change these, and the standard reserves the colon.
    let is_delicate = |character: char| character.is_ascii_control() || character == ':';
    if !name.contains(is_delicate) && name.trim_ascii() == name {
        return format!("<{tag}>{}</{tag}>", partial_escape(name));
    }
    let encoded =
        escape(name.as_bytes(), |character| is_delicate(character) || " %".contains(character));
    format!("<{tag} percentencoded=\"true\">{}</{tag}>", partial_escape(encoded))
}

/// XML has no way to write the last two, and the reference LTFS refuses the first.
fn is_forbidden(character: char) -> bool {
    matches!(character, '\u{1f}' | '\u{fffe}' | '\u{ffff}')
}

/// The element for a link. In an encoded target the reference LTFS turns each slash into `_`, so
/// one that has any is left plain, and control characters are what it cannot have.
pub fn target_element(bytes: &[u8]) -> String {
    if !bytes.contains(&b'/') {
        return element("symlink", &nearest_name(bytes));
    }
    let target = normalized(escape(bytes, |character| {
        is_forbidden(character) || character.is_ascii_control()
    }));
    format!("<symlink>{}</symlink>", partial_escape(target))
}

/// The nearest text that LTFS can have for a name or a key, which is itself if it can have that.
pub fn nearest_name(bytes: &[u8]) -> String {
    normalized(escape(bytes, |character| is_forbidden(character) || character == '/'))
}

/// The nearest name that Linux can have, but for its length.
pub fn nearest_posix(bytes: &[u8]) -> String {
    let is_dots = bytes == b"." || bytes == b"..";
    escape(bytes, |character| is_dots || matches!(character, '/' | '\0'))
}

/// `wanted`, cut short and given a number for as long as it is too long or `is_taken`.
pub fn unused(
    wanted: &str,
    number: u64,
    is_taken: impl Fn(&Name) -> Result<bool>,
) -> Result<(String, Name)> {
    let mut text = wanted.to_owned();
    for number in number.. {
        match Name::new(text.as_bytes()) {
            Some(name) if !is_taken(&name)? => return Ok((text, name)),
            _ => {}
        }
        let suffix = format!("~{number}");
        let kept =
            (0..=Name::MAX_BYTES - suffix.len()).rev().find_map(|length| wanted.get(..length));
        text = format!("{}{suffix}", kept.unwrap_or_default());
    }
    unreachable!("a directory is finite")
}

fn normalized(text: String) -> String {
    if text.is_ascii() || is_nfc(&text) { text } else { text.nfc().collect() }
}

/// Writes `%XX` for each byte that is not UTF-8, or is part of an `unwanted` character.
fn escape(bytes: &[u8], unwanted: impl Fn(char) -> bool) -> String {
    let mut text = String::with_capacity(bytes.len());
    let hex = |text: &mut String, bytes: &[u8]| {
        bytes.iter().for_each(|byte| _ = write!(text, "%{byte:02X}"))
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match unwanted(character) {
                true => hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes()),
                false => text.push(character),
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}
