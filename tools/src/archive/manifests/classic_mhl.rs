//! The Media Hash List of version 1: one XML file, with a `hash` element for each file.

use std::mem;

use anyhow::Result;

use super::{Entry, Expected, Kind, List, xml};
use crate::archive::checksums::Algorithm;
use crate::output::printable;

pub(super) fn read(text: &str, folder: &[u8]) -> Result<List> {
    let mut list = List::new(Kind::Mhl, folder);
    let mut entry = Entry::default();
    // A `null` element says that only the size is to be checked.
    let mut needs_checksum = true;
    xml::each_element(text, |names, element| match names {
        ["hashlist", "hash", "file"] => entry.paths = vec![element.text.into()],
        ["hashlist", "hash", "size"] => entry.size = element.text.trim().parse().ok(),
        ["hashlist", "hash", "null"] => needs_checksum = false,
        ["hashlist", "hash", name] => match expected(name, element.text.trim()) {
            Some(expected) if expected.is_empty() => {
                let shown = printable(element.text.trim().as_bytes());
                list.problems.push(format!("{shown:.80} is not a possible {name}"));
            }
            expected => entry.checksums.extend(expected),
        },
        ["hashlist", "hash"] => {
            let entry = mem::take(&mut entry);
            let lacks_checksum =
                mem::replace(&mut needs_checksum, true) && entry.checksums.is_empty();
            match entry.paths.first() {
                None => list.problems.push("a hash names no file".into()),
                Some(path) if lacks_checksum => {
                    list.problems
                        .push(format!("{} has no checksum that tapefs knows", printable(path)));
                }
                Some(_) => list.entries.push(entry),
            }
        }
        _ => {}
    })?;
    Ok(list)
}

/// What the element `name` says of a file. None if it is not a checksum, and empty if its text is none.
fn expected(name: &str, text: &str) -> Option<Expected> {
    let parsed = |algorithm: Algorithm| Some((algorithm, algorithm.parse(text.as_bytes())?));
    let readings = match name {
        // XXH32 in decimal. Some programs write hex.
        "xxhash" => {
            let decimal =
                text.parse::<u32>().ok().map(|it| (Algorithm::Xxh32, it.to_be_bytes().into()));
            [decimal, parsed(Algorithm::Xxh32).or(parsed(Algorithm::Xxh64))]
        }
        // XXH64 with its lowest byte first. Some programs write it as `xxhash64be` is.
        "xxhash64" => {
            let reverse = |(it, value): (_, Vec<u8>)| (it, value.into_iter().rev().collect());
            [parsed(Algorithm::Xxh64).map(reverse), parsed(Algorithm::Xxh64)]
        }
        "xxhash64be" => [parsed(Algorithm::Xxh64), None],
        name => [parsed(Algorithm::named(name)?), None],
    };
    Some(readings.into_iter().flatten().collect())
}
