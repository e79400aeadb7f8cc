//! Going through an XML file in any encoding, an element at a time.

use anyhow::{Context, Result, anyhow, ensure};
use encoding_rs::Encoding;
use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};

use crate::input::text_file;

/// An element that has ended.
pub struct Element {
    start: BytesStart<'static>,
    /// Its own text, without that of its children.
    pub text: String,
}

impl Element {
    pub fn attribute(&self, name: &str) -> Option<String> {
        Some(self.start.try_get_attribute(name).ok()??.value.trim().to_owned())
    }
}

/// A file's text, or None if it is not XML. The encoding is the one that it declares, unless it plainly has
/// one of Unicode's: editors change the encoding and leave the declaration.
pub fn text_of(bytes: &[u8]) -> Result<Option<String>> {
    let bytes = text_file::decode(bytes).context("it is not valid UTF-16 or UTF-32")?;
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii_start();
    if !bytes.starts_with(b"<") {
        return Ok(None);
    }
    if let Ok(text) = str::from_utf8(bytes) {
        return Ok(Some(text.to_owned()));
    }
    let first_tag =
        String::from_utf8_lossy(bytes.split(|&byte| byte == b'>').next().unwrap_or(b""));
    let label =
        first_tag.split_once("encoding").and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
    let declared = label.and_then(|label| Encoding::for_label(label.as_bytes()));
    let encoding = declared.filter(|it| it.output_encoding() != encoding_rs::UTF_8);
    Ok(Some(encoding.unwrap_or(encoding_rs::WINDOWS_1252).decode(bytes).0.into_owned()))
}

/// Calls `visit` at the end of each element, with the names from the root's down to its own.
pub fn each_element(text: &str, mut visit: impl FnMut(&[&str], Element)) -> Result<()> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().allow_dangling_amp = true;
    let mut open: Vec<Element> = Vec::new();
    loop {
        let event = reader.read_event().map_err(|error| {
            let before = &text.as_bytes()[..(reader.error_position() as usize).min(text.len())];
            anyhow!("line {}: {error}", before.split(|&byte| byte == b'\n').count())
        })?;
        let more = match event {
            Event::Start(start) => {
                ensure!(open.len() < 64, "its elements are nested too deeply");
                open.push(Element { start: start.into_owned(), text: String::new() });
                continue;
            }
            Event::End(_) => {
                let element = open.pop().expect("the reader matches ends with starts");
                let own = element.start.local_name().into_inner().to_owned();
                let names = open.iter().map(|parent| parent.start.local_name().into_inner());
                visit(&names.chain([&*own]).collect::<Vec<_>>(), element);
                continue;
            }
            Event::Eof => break,
            Event::Text(text) => text.to_string(),
            Event::CData(text) => text.to_string(),
            Event::GeneralRef(name) => match name.resolve_char_ref() {
                Ok(Some(character)) => character.into(),
                _ => resolve_xml_entity(&name).map_or(format!("&{};", &*name), str::to_owned),
            },
            _ => continue,
        };
        if let Some(element) = open.last_mut() {
            element.text += &more;
        }
    }
    ensure!(open.is_empty(), "it has been cut short");
    Ok(())
}
