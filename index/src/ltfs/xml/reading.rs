//! An index as a document: its header, and its nodes into a tree.

use std::collections::BTreeSet;
use std::io::BufRead;

use super::contents::Contents;
use super::header::{IndexHeader, IndexKind, Letters};
use super::is_tapefs_creator;
use super::nodes::VolumeLayout;
use super::parser::{Xml, required};
use super::time::Time;
use crate::{Error, Generation, InodeNumber, Result};

/// An incremental index is gathered before it is applied, since a name may follow its contents.
const MAX_CHANGES: usize = 1 << 22;

/// Is given the root directory, entered.
type ReadFiles<'a, R> = &'a mut dyn FnMut(&mut Xml<R>) -> Result<()>;

/// Reads no further than it must.
pub fn read_header(source: impl BufRead, letters: Letters) -> Result<IndexHeader> {
    Ok(read(source, letters, None)?.0)
}

/// Reads a full index.
pub fn read_index(source: impl BufRead, layout: &VolumeLayout) -> Result<Contents> {
    let mut contents = Contents::new(layout.label.clone());
    let mut read_files = |xml: &mut _| {
        layout.read_nodes(xml, IndexKind::Full, InodeNumber::ROOT, |node| contents.add(node))
    };
    contents.volume_settings = read(source, layout.letters, Some(&mut read_files))?.1;
    contents.tree.forget_changes();
    Ok(contents)
}

/// Reads the incremental index that comes after `contents`. An error leaves their files as they were.
pub fn read_increment(
    source: impl BufRead,
    layout: &VolumeLayout,
    contents: &mut Contents,
) -> Result<()> {
    let mut nodes = Vec::new();
    let mut read_files = |xml: &mut _| {
        layout.read_nodes(xml, IndexKind::Incremental, contents.tree.next_inode(), |node| {
            nodes.push(node);
            match nodes.len() {
                ..=MAX_CHANGES => Ok(()),
                _ => Err(Error::malformed("it has too many changes")),
            }
        })
    };
    read(source, layout.letters, Some(&mut read_files))?;
    let before = (
        contents.tree.clone(),
        contents.name.clone(),
        contents.adjusted,
        contents.oddities.clone(),
    );
    let applied = contents.apply(nodes);
    if applied.is_err() {
        (contents.tree, contents.name, contents.adjusted, contents.oddities) = before;
    }
    contents.tree.forget_changes();
    applied
}

/// Gives the header, and words for each setting of the volume that the index has.
fn read<R: BufRead>(
    source: R,
    letters: Letters,
    mut read_files: Option<ReadFiles<'_, R>>,
) -> Result<(IndexHeader, BTreeSet<&'static str>)> {
    let (mut xml, root) = Xml::open(source, &["ltfsindex", "ltfsincrementalindex"])?;
    let kind = if root.name() == "ltfsindex" { IndexKind::Full } else { IndexKind::Incremental };
    let (mut creator, mut volume, mut generation, mut time, mut location) =
        (None, None, None, None, None);
    let (mut previous, mut previous_increment) = (None, None);
    let mut settings = BTreeSet::new();
    let wants_files = read_files.is_some();
    while let Some(element) = xml.child()? {
        match element.name() {
            "creator" => creator = Some(xml.text()?),
            "volumeuuid" => volume = Some(xml.value()?),
            "generationnumber" => {
                generation = Some(xml.value::<u64>()?).filter(|&number| number < 1 << 60)
            }
            "updatetime" => time = Some(Time::nearest_to(&xml.text()?)),
            "location" => location = letters.read_position(&mut xml)?,
            "previousgenerationlocation" => previous = letters.read_position(&mut xml)?,
            "previousincrementallocation" if kind == IndexKind::Incremental => {
                previous_increment = letters.read_position(&mut xml)?
            }
            "comment" => {
                if !xml.text()?.trim().is_empty() {
                    settings.insert("the index's comment");
                }
            }
            "volumelockstate" => {
                if xml.text()?.trim() != "unlocked" {
                    settings.insert("the volume's lock");
                }
            }
            "dataplacementpolicy" => {
                xml.skip()?;
                settings.insert("the data placement policy");
            }
            "directory" if read_files.is_some() => {
                read_files.take().expect("it is there")(&mut xml)?
            }
            _ => xml.skip()?,
        }
        let said = [
            creator.is_some(),
            volume.is_some(),
            generation.is_some(),
            time.is_some(),
            location.is_some(),
            previous.is_some(),
            previous_increment.is_some() || kind == IndexKind::Full,
        ];
        if !wants_files && said == [true; 7] {
            break;
        }
    }
    required(read_files.is_none().then_some(()), "directory")?;
    let (time, has_exact_time) = time.unwrap_or_default();
    let header = IndexHeader {
        kind,
        is_ours: creator.is_some_and(|creator| is_tapefs_creator(&creator)),
        volume: required(volume, "volumeuuid")?,
        generation: Generation(required(generation, "generationnumber")?),
        time,
        has_exact_time,
        location: required(location, "location")?,
        previous,
        previous_increment,
    };
    Ok((header, settings))
}
