//! Reads text files in the encodings and line endings that editors and spreadsheets save.

use std::fs;
use std::io::{Read, stdin};
use std::path::Path;

use anyhow::{Context, Result, bail};
use zeroize::Zeroizing;

/// Reads a whole file, or standard input if the path is `-`.
pub fn read_raw(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = if path == Path::new("-") {
        stdin().read_to_end(&mut bytes).map(|_| bytes)
    } else {
        fs::read(path)
    };
    read.with_context(|| format!("cannot read {}", path.display()))
}

/// A file's lines, without a byte-order mark or their endings. UTF-16 and UTF-32 become UTF-8; any
/// other bytes are left as they are.
pub fn read_lines(path: &Path) -> Result<Vec<Vec<u8>>> {
    let Some(lines) = lines_of(&read_raw(path)?) else {
        bail!("{} starts as UTF-16 or UTF-32, but is not valid; save it as UTF-8", path.display());
    };
    Ok(lines)
}

/// As [`read_lines`], for bytes that have been read. None if they are not valid in their encoding. The text
/// may be a password, so the copy that is made on the way is wiped.
pub fn lines_of(raw: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut bytes = Zeroizing::new(decode(raw)?);
    // DOS programs end a file with Ctrl-Z.
    bytes.pop_if(|last| *last == 0x1a);
    let ending = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    let trim_line = |mut line: &[u8]| {
        // Where files were concatenated, a later line may start with a byte-order mark too.
        while let Some(rest) = line.strip_prefix("\u{feff}".as_bytes()).or(line.strip_suffix(b"\r"))
        {
            line = rest;
        }
        line.to_vec()
    };
    Some(bytes.split(|&byte| byte == ending).map(trim_line).collect())
}

/// Decodes a line as Windows-1252. None if the line is valid UTF-8.
pub fn from_windows_1252(line: &[u8]) -> Option<String> {
    let decode = || encoding_rs::WINDOWS_1252.decode_without_bom_handling(line).0.into_owned();
    str::from_utf8(line).is_err().then(decode)
}

/// Converts UTF-16 or UTF-32 to UTF-8, and passes anything else through. The encoding is known by
/// its byte-order mark, or UTF-16 by its zero bytes. None if the text is not valid in that
/// encoding.
pub fn decode(bytes: &[u8]) -> Option<Vec<u8>> {
    let mostly_zero = |first: usize| {
        bytes.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count() * 4 > bytes.len()
    };
    let from_utf16 = |read: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        let text = char::decode_utf16(units.iter().copied().map(read)).map(Result::ok);
        collect(text, bytes.len()).filter(|_| rest.is_empty())
    };
    let from_utf32 = |read: fn([u8; 4]) -> u32| {
        let (units, rest) = bytes.as_chunks();
        let text = units.iter().map(|&unit| char::from_u32(read(unit)));
        collect(text, bytes.len()).filter(|_| rest.is_empty())
    };
    let text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] => from_utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => from_utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] => from_utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => from_utf16(u16::from_be_bytes),
        _ if mostly_zero(1) => from_utf16(u16::from_le_bytes),
        _ if mostly_zero(0) => from_utf16(u16::from_be_bytes),
        _ => return Some(bytes.to_vec()),
    };
    text.map(String::into_bytes)
}

/// Makes a string of characters that took `raw_bytes`. It never grows, which would leave a copy behind.
fn collect(characters: impl Iterator<Item = Option<char>>, raw_bytes: usize) -> Option<String> {
    let mut text = String::with_capacity(raw_bytes + raw_bytes / 2);
    for character in characters {
        text.push(character?);
    }
    Some(text)
}
