//! A streaming XML parser with a limit on every size, for documents from an untrusted tape.
//!
//! A DTD is skipped, so no entity is ever fetched or expanded. Any entity other than the five that
//! XML predefines is an error.

use std::io::{self, BufRead, Read};
use std::str::FromStr;

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};

use super::utf8::{self, Utf8Only};
use crate::{Error, Result};

/// The limit for one tag, one comment, or all the text of an element.
const MAX_TEXT_BYTES: usize = 1 << 20;
const MAX_NAME_BYTES: usize = 256;
/// The limit on nested elements. Each directory takes two levels.
const MAX_DEPTH: usize = 1 << 17;
/// The limit on nested directories. It leaves some levels for a file and its fields.
pub const MAX_FOLDER_DEPTH: usize = 65_000;
/// About 100 million files.
pub const MAX_DOCUMENT_BYTES: u64 = 64 << 30;

pub struct Xml<R> {
    reader: quick_xml::Reader<Limited<Utf8Only<R>>>,
    buffer: Vec<u8>,
    depth: usize,
    /// Whether the last text had something that XML does not allow there.
    was_odd: bool,
}

/// An element that has been entered, and must be read to its end.
pub struct Element(BytesStart<'static>);

enum Token {
    Start(Element),
    Text,
    End,
}

impl Element {
    pub fn name(&self) -> &str {
        self.0.local_name().into_inner()
    }

    pub fn attribute(&self, name: &str) -> Option<String> {
        Some(self.0.try_get_attribute(name).ok()??.value.trim().to_owned())
    }

    pub fn out_of_place(&self) -> Error {
        Error::Malformed(format!("<{}> is out of place", self.name().escape_debug()))
    }
}

impl<R: BufRead> Xml<R> {
    /// Enters the document's element, which must have one of `names` and a version that we know.
    pub fn open(source: R, names: &[&str]) -> Result<(Self, Element)> {
        let mut reader = quick_xml::Reader::from_reader(Limited {
            source: Utf8Only::new(source),
            allowed_bytes: 0,
            total_bytes: 0,
        });
        reader.config_mut().expand_empty_elements = true;
        reader.config_mut().allow_dangling_amp = true;
        let mut xml = Self { reader, buffer: Vec::new(), depth: 0, was_odd: false };
        let mut text = String::new();
        let root = loop {
            match xml.token(&mut text)? {
                Token::Start(root) if names.contains(&root.name()) => break root,
                Token::Text if text.trim().is_empty() => {}
                _ => {
                    return Err(Error::Malformed(format!("it does not start with <{}>", names[0])));
                }
            }
        };
        let version = root.attribute("version").unwrap_or_default();
        match version.split('.').next().and_then(|major| major.parse().ok()) {
            Some(1..=2) => Ok((xml, root)),
            Some(major @ 3..) => Err(Error::NewerLtfs(major)),
            _ => Err(Error::malformed("it has no version")),
        }
    }

    /// Enters the next child of the current element, or leaves that if it has no more.
    pub fn child(&mut self) -> Result<Option<Element>> {
        loop {
            match self.token(&mut String::new())? {
                Token::Start(element) => return Ok(Some(element)),
                Token::Text => {}
                Token::End => return Ok(None),
            }
        }
    }

    /// Leaves the current element, whatever is in it.
    pub fn skip(&mut self) -> Result<()> {
        let depth = self.depth;
        while self.depth >= depth {
            self.child()?;
        }
        Ok(())
    }

    /// Leaves the current element, and returns its text. Nested elements are skipped and invalid
    /// characters are escaped, in which case [`Xml::was_odd`] returns true.
    pub fn text(&mut self) -> Result<String> {
        let mut text = String::new();
        self.was_odd = false;
        loop {
            match self.token(&mut text)? {
                Token::Start(_) => {
                    self.skip()?;
                    self.was_odd = true;
                }
                Token::Text => {}
                Token::End => return Ok(text),
            }
        }
    }

    pub fn was_odd(&self) -> bool {
        self.was_odd
    }

    /// As [`Xml::value`], but returns None for text that does not parse.
    pub fn value_if_possible<T: FromStr>(&mut self) -> Result<Option<T>> {
        let text = self.text()?;
        Ok(text.trim().parse().ok().filter(|_| !self.was_odd))
    }

    /// As [`Xml::text`], and parses the text.
    pub fn value<T: FromStr>(&mut self) -> Result<T> {
        let text = self.text()?;
        text.trim().parse().ok().filter(|_| !self.was_odd).ok_or_else(|| {
            Error::Malformed(format!(
                "\"{:.64}\" is not a possible value",
                text.escape_debug().to_string()
            ))
        })
    }

    pub fn flag(&mut self) -> Result<bool> {
        Ok(is_true(self.text()?.trim()))
    }

    /// Reads the next token. Any text in it is appended to `text`.
    fn token(&mut self, text: &mut String) -> Result<Token> {
        self.buffer.clear();
        self.reader.get_mut().allowed_bytes = MAX_TEXT_BYTES;
        match self.reader.read_event_into(&mut self.buffer).map_err(Error::malformed)? {
            Event::Start(start)
                if self.depth == MAX_DEPTH || start.name().into_inner().len() > MAX_NAME_BYTES =>
            {
                return Err(Error::malformed("its elements are too deep, or have too long a name"));
            }
            Event::Start(start) => {
                self.depth += 1;
                return Ok(Token::Start(Element(start.into_owned())));
            }
            Event::End(_) => {
                self.depth -= 1;
                return Ok(Token::End);
            }
            Event::Text(piece) => {
                let piece = piece.xml10_content();
                self.was_odd |= piece.contains('&');
                text.push_str(&piece);
            }
            Event::CData(piece) => text.push_str(&piece.xml10_content()),
            Event::GeneralRef(name) => match (name.resolve_char_ref(), utf8::byte_in_hex(&name)) {
                (Ok(Some(character)), _) => text.push(character),
                (Ok(None), None) => text.push_str(
                    resolve_xml_entity(&name)
                        .ok_or_else(|| Error::malformed("it uses an entity of its own"))?,
                ),
                (_, byte) => {
                    text.push_str(&byte.map_or(format!("&{};", &*name), |hex| format!("%{hex}")));
                    self.was_odd = true;
                }
            },
            Event::Eof => return Err(Error::malformed("it stops short")),
            _ => {}
        }
        if text.len() > MAX_TEXT_BYTES { Err(Error::malformed(TOO_LONG)) } else { Ok(Token::Text) }
    }
}

pub fn is_true(text: &str) -> bool {
    matches!(text, "true" | "1")
}

pub fn required<T>(value: Option<T>, element: &str) -> Result<T> {
    value.ok_or_else(|| Error::Malformed(format!("<{element}> is missing")))
}

const TOO_LONG: &str = "it is too long, or has more than 1 MiB of text in one place";

/// A reader that limits the size of each token and of the document, to bound the parser's memory.
struct Limited<R> {
    source: R,
    allowed_bytes: usize,
    total_bytes: u64,
}

impl<R: BufRead> BufRead for Limited<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.allowed_bytes == 0 || self.total_bytes > MAX_DOCUMENT_BYTES {
            return Err(io::Error::other(TOO_LONG));
        }
        self.source.fill_buf().map(|bytes| &bytes[..bytes.len().min(self.allowed_bytes)])
    }

    fn consume(&mut self, count: usize) {
        self.allowed_bytes = self.allowed_bytes.saturating_sub(count);
        self.total_bytes += count as u64;
        self.source.consume(count);
    }
}

impl<R: BufRead> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&count| self.consume(count))
    }
}
