//! Writing a tree as a full LTFS index.
//!
//! What LTFS cannot express is left out: special files, damaged files, owners and modes. Each hard
//! link becomes a file of its own that shares the same extents.

use std::collections::HashSet;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::header::{IndexHeader, Letters};
use super::nodes::MAX_EXTENTS;
use super::parser::MAX_FOLDER_DEPTH;
use super::time::Time;
use super::{names, xattrs};
use crate::tree::table::AnyTable;
use crate::{Content, Extent, Inode, InodeNumber, Name, Result, Tree};

pub const INDEX_END: &str = "</ltfsindex>\n";

struct Writer<'a, F> {
    tree: &'a Tree,
    emit: F,
    /// The hard-linked files whose inode number has already been used as a `fileuid`.
    linked: HashSet<InodeNumber>,
    /// The next `fileuid` for a further name of such a file, which LTFS sees as a separate file.
    next_uid: u64,
}

/// Gives `emit` the document, piece by piece.
pub fn write_index(
    tree: &Tree,
    header: IndexHeader,
    emit: impl FnMut(&str) -> Result<()>,
) -> Result<()> {
    let next_uid = tree.next_inode().0;
    let mut writer = Writer { tree, emit, linked: HashSet::new(), next_uid };
    (writer.emit)(&header.to_xml(next_uid + tree.directory_entries.rows()))?;
    let root = InodeNumber::ROOT;
    writer.node(&names::nearest_name(tree.label().name.as_bytes()), root, &tree.inode(root)?)?;
    let mut stack = vec![(root, tree.directory_entries(root), HashSet::new())];
    loop {
        let depth = stack.len();
        let Some((directory, entries, substitutes)) = stack.last_mut() else { break };
        let Some((name, number)) = entries.next().transpose()? else {
            (writer.emit)("</contents></directory>\n")?;
            stack.pop();
            continue;
        };
        let inode = tree.child(*directory, number)?;
        if is_expressible(tree, number, &inode, depth)? {
            let exists = |name: &Name| {
                Ok(tree.directory_entries.get(&(*directory, name.clone()))?.is_some())
            };
            writer.node(&free_name(&name, number, substitutes, exists)?, number, &inode)?;
            if inode.is_directory() {
                stack.push((number, tree.directory_entries(number), HashSet::new()));
            }
        }
    }
    (writer.emit)(INDEX_END)
}

/// Whether an index can have an inode that is `depth` folders down, and still be read.
fn is_expressible(tree: &Tree, number: InodeNumber, inode: &Inode, depth: usize) -> Result<bool> {
    Ok(match &inode.content {
        Content::Directory(_) => depth <= MAX_FOLDER_DEPTH,
        Content::Symlink(_) => true,
        // A damaged file has no extents, so LTFS would read it as zeros.
        Content::File(file) if file.damaged => false,
        Content::File(file) => {
            file.stored_bytes <= MAX_EXTENTS as u64
                || tree.extents(number, 0..u64::MAX)?.nth(MAX_EXTENTS).is_none()
        }
        _ => false,
    })
}

/// Returns `name` if LTFS can have it. Otherwise returns a substitute that neither `exists` nor is
/// in `given`, and adds it to `given`.
fn free_name(
    name: &[u8],
    number: InodeNumber,
    given: &mut HashSet<Name>,
    exists: impl Fn(&Name) -> Result<bool>,
) -> Result<String> {
    let nearest = names::nearest_name(name);
    if nearest.as_bytes() == name {
        return Ok(nearest);
    }
    let (text, name) =
        names::unused(&nearest, number.0, |name| Ok(given.contains(name) || exists(name)?))?;
    given.insert(name);
    Ok(text)
}

impl<F: FnMut(&str) -> Result<()>> Writer<'_, F> {
    /// Writes one node. A directory's element is left open for its contents.
    fn node(&mut self, name: &str, number: InodeNumber, inode: &Inode) -> Result<()> {
        let is_further_name =
            !inode.is_directory() && inode.links > 1 && !self.linked.insert(number);
        let uid = if is_further_name { self.next_uid } else { number.0 };
        self.next_uid += u64::from(is_further_name);
        let name = names::element("name", name);
        let read_only = inode.permissions & 0o200 == 0;
        let created = self.tree.ltfs_time(number, xattrs::CREATION_TIME)?;
        let created = created.unwrap_or(inode.modified.min(inode.changed));
        let backed_up = self.tree.ltfs_time(number, xattrs::BACKUP_TIME)?.unwrap_or(created);
        let [accessed, modified, changed, created, backed_up] =
            [inode.accessed, inode.modified, inode.changed, created, backed_up].map(Time);
        if inode.is_directory() {
            (self.emit)(&format!("<directory>{name}"))?;
        } else {
            let length = inode.file().map_or(0, |file| file.size);
            (self.emit)(&format!("<file>{name}<length>{length}</length>"))?;
        }
        (self.emit)(&format!(
            "<readonly>{read_only}</readonly><creationtime>{created}</creationtime>\
             <changetime>{changed}</changetime><modifytime>{modified}</modifytime>\
             <accesstime>{accessed}</accesstime><backuptime>{backed_up}</backuptime><fileuid>{uid}</fileuid>"
        ))?;
        self.xattrs(number, inode)?;
        match &inode.content {
            Content::Directory(_) => return (self.emit)("<contents>\n"),
            Content::Symlink(target) => (self.emit)(&names::target_element(target))?,
            _ => self.extents(number)?,
        }
        (self.emit)("</file>\n")
    }

    fn xattrs(&mut self, number: InodeNumber, inode: &Inode) -> Result<()> {
        let mut all = self.tree.all_xattr_names(number)?;
        all.retain(|name| name.starts_with(xattrs::prefix_for(inode)));
        let keyed: Vec<_> =
            all.iter().filter_map(|name| Some((name, xattrs::key_of(name)?))).collect();
        if keyed.is_empty() {
            return Ok(());
        }
        (self.emit)("<extendedattributes>")?;
        let mut substitutes = HashSet::new();
        for &(name, key) in &keyed {
            let exists =
                |name: &Name| Ok(keyed.binary_search_by_key(&&**name, |(_, key)| key).is_ok());
            let key = names::element("key", &free_name(key, number, &mut substitutes, exists)?);
            let value = self.tree.xattr(number, name)?.unwrap_or_default();
            let is_plain = |text: &&str| {
                text.trim() == *text
                    && !text.contains(|character: char| {
                        character.is_control() || "&<>\u{fffe}\u{ffff}".contains(character)
                    })
            };
            (self.emit)(&match str::from_utf8(&value).ok().filter(is_plain) {
                Some("") => format!("<xattr>{key}<value/></xattr>"),
                Some(text) => format!("<xattr>{key}<value>{text}</value></xattr>"),
                None => format!(
                    "<xattr>{key}<value type=\"base64\">{}</value></xattr>",
                    BASE64_STANDARD.encode(&value)
                ),
            })?;
        }
        (self.emit)("</extendedattributes>")
    }

    fn extents(&mut self, number: InodeNumber) -> Result<()> {
        let letter = Letters::OURS.of(self.tree.label().data_partition);
        let mut extents = self.tree.extents(number, 0..u64::MAX)?.peekable();
        if extents.peek().is_none() {
            return Ok(());
        }
        (self.emit)("<extentinfo>")?;
        for row in extents {
            let (start, Extent { block, offset, length }) = row?;
            (self.emit)(&format!(
                "\n<extent><fileoffset>{start}</fileoffset><partition>{letter}</partition>\
                 <startblock>{block}</startblock><byteoffset>{offset}</byteoffset>\
                 <bytecount>{length}</bytecount></extent>"
            ))?;
        }
        (self.emit)("</extentinfo>")
    }
}
