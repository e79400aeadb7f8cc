//! The earlier generations of a mounted volume, as folders under `.tapefs/generations`.
//!
//! An inode's number there says which generation it is of, and which inode of that. So nothing has to
//! be remembered for the kernel, and only the few trees that were used last are kept. A generation is
//! loaded when something in it is first looked at, which may take the tape minutes. Listing the
//! generations, with their attributes, loads none.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use tapecore::Block;
use tapefs_index::{
    Content, File, Generation, Inode, InodeNumber, Name, Timestamp, Tree, XattrName,
};
use tracing::info;

use crate::data::{seek_among, stored_parts};
use crate::detours::FileReaders;
use crate::posix::in_order_of_creation;
use crate::regular_file::regular_file;
use crate::streamer::PendingRead;
use crate::{Attributes, Error, Filesystem, Result, Seek};

/// The name in the root under which they are, unless a stored file has it.
pub const TOP_NAME: &[u8] = b".tapefs";
const LIST_NAME: &[u8] = b"generations";
/// No stored inode has this bit in its number.
const PAST_BIT: u64 = 1 << 62;
const INODE_BITS: u32 = 36;
const LOADED_GENERATIONS: NonZeroUsize = NonZeroUsize::new(4).unwrap();
const LISTED_DIRECTORIES: NonZeroUsize = NonZeroUsize::new(16).unwrap();

/// A file or folder that is not part of the mounted tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    /// `.tapefs`, which lists nothing.
    Top,
    /// `.tapefs/generations`.
    List,
    Within(Generation, InodeNumber),
}

impl Node {
    /// None for an inode of the mounted tree.
    pub fn of(number: InodeNumber) -> Option<Self> {
        let bits = number.0.checked_sub(PAST_BIT)?;
        let inode = InodeNumber(bits & ((1 << INODE_BITS) - 1));
        Some(match (bits >> INODE_BITS, inode.0) {
            (0, 0) => Self::Top,
            (0, _) => Self::List,
            (generation, _) => Self::Within(Generation(generation), inode),
        })
    }

    fn number(self) -> Result<InodeNumber> {
        let bits = match self {
            Self::Top => 0,
            Self::List => 1,
            Self::Within(Generation(generation), InodeNumber(inode))
                if generation < PAST_BIT >> INODE_BITS && inode < 1 << INODE_BITS =>
            {
                generation << INODE_BITS | inode
            }
            Self::Within(..) => return Err(Error::TooLarge),
        };
        Ok(InodeNumber(PAST_BIT | bits))
    }

    /// Whether it is shown just as its generation has it. The others are made up, and may change.
    pub fn is_stored(self) -> bool {
        matches!(self, Self::Within(_, number) if number != InodeNumber::ROOT)
    }
}

/// The user and the group that a request comes from.
pub type Caller = (u32, u32);

type Entries = Arc<[(InodeNumber, Name)]>;

struct LoadedGeneration {
    tree: Tree,
    readers: FileReaders,
}

pub struct Past {
    filesystem: Arc<Filesystem>,
    /// When each generation was committed, as of the newest of them.
    times: BTreeMap<Generation, Timestamp>,
    loaded: LruCache<Generation, LoadedGeneration>,
    listed: LruCache<Node, Entries>,
}

impl Past {
    pub fn new(filesystem: Arc<Filesystem>) -> Self {
        Self {
            filesystem,
            times: BTreeMap::new(),
            loaded: LruCache::new(LOADED_GENERATIONS),
            listed: LruCache::new(LISTED_DIRECTORIES),
        }
    }

    /// The attributes of `.tapefs`. It has the root's owner and mode, since it may become a stored folder
    /// there. Its time is one that no other has, so that `rsync` sets it before it looks inside.
    pub fn top(filesystem: &Filesystem) -> Result<Attributes> {
        let root = filesystem.attributes(InodeNumber::ROOT)?.inode;
        Ok(Attributes {
            number: Node::Top.number()?,
            inode: Inode { links: 2, modified: Timestamp::default(), ..root },
            data_bytes: 0,
        })
    }

    pub fn attributes(&mut self, node: Node) -> Result<Attributes> {
        let number = node.number()?;
        let time = match node {
            Node::Top => return Self::top(&self.filesystem),
            Node::List => self.times()?.last_key_value().map(|(_, &time)| time),
            Node::Within(generation, InodeNumber::ROOT) => self.times()?.get(&generation).copied(),
            Node::Within(generation, inode) => {
                let inode = self.load(generation)?.tree.inode(inode)?;
                let stored = |file: &File| if file.damaged { file.size } else { file.stored_bytes };
                return Ok(Attributes {
                    number,
                    data_bytes: inode.file().map_or(0, stored),
                    inode,
                });
            }
        };
        let time = time.ok_or(Error::NotFound)?;
        let root = match self.loaded_root(node) {
            Some(tree) => tree.inode(InodeNumber::ROOT)?,
            None => self.filesystem.attributes(InodeNumber::ROOT)?.inode,
        };
        // One link tells `find` that the number of subdirectories is not known.
        let inode = Inode { links: 1, modified: time, changed: time, ..root };
        Ok(Attributes { number, inode, data_bytes: 0 })
    }

    pub fn lookup(&mut self, parent: Node, name: &[u8], caller: Caller) -> Result<Attributes> {
        let found = match parent {
            Node::Top => (name == LIST_NAME).then_some(Node::List),
            Node::List => {
                let number = str::from_utf8(name).ok().and_then(|text| text.parse().ok());
                // A folder has one name, so `007` is not generation 7.
                let number = number.filter(|number: &u64| number.to_string().as_bytes() == name);
                let generation = number.map(Generation);
                let times = self.times()?;
                let known = generation.filter(|generation| times.contains_key(generation));
                known.map(|generation| Node::Within(generation, InodeNumber::ROOT))
            }
            Node::Within(generation, directory) => {
                let tree = self.enter(generation, directory, caller)?;
                let name = Name::new(name).ok_or(Error::NameTooLong)?;
                tree.lookup(directory, &name)?.map(|(number, _)| Node::Within(generation, number))
            }
        };
        self.attributes(found.ok_or(Error::NotFound)?)
    }

    /// Offers the entries of a directory to `take`, each with the offset after it, from `offset` on and
    /// until it returns false.
    pub fn list(
        &mut self,
        directory: Node,
        offset: u64,
        caller: Caller,
        mut take: impl FnMut(&[u8], &Attributes, u64) -> bool,
    ) -> Result<()> {
        let (parent, entries) = self.entries(directory, caller)?;
        let dots = [(directory.number()?, &b"."[..]), (parent, b"..")];
        let entries =
            dots.into_iter().chain(entries.iter().map(|(number, name)| (*number, &name[..])));
        for ((number, name), next_offset) in entries.zip(1..).skip(offset as usize) {
            let attributes = match Node::of(number) {
                Some(node) => self.attributes(node)?,
                None => self.filesystem.attributes(number)?,
            };
            if !take(name, &attributes, next_offset) {
                break;
            }
        }
        Ok(())
    }

    /// A directory's parent, and what it lists.
    fn entries(&mut self, node: Node, caller: Caller) -> Result<(InodeNumber, Entries)> {
        let (generation, directory) = match node {
            Node::Top => return Ok((InodeNumber::ROOT, Entries::default())),
            Node::List => {
                let entry = |&generation: &Generation| {
                    let name = Name::new(generation.to_string().as_bytes()).expect("it is digits");
                    Ok((Node::Within(generation, InodeNumber::ROOT).number()?, name))
                };
                let entries = self.times()?.keys().map(entry).collect::<Result<_>>()?;
                return Ok((Node::Top.number()?, entries));
            }
            Node::Within(generation, directory) => (generation, directory),
        };
        self.enter(generation, directory, caller)?;
        let tree = &self.loaded.get(&generation).expect("it has just been loaded").tree;
        let parent = match tree.inode(directory)?.content {
            _ if directory == InodeNumber::ROOT => Node::List,
            Content::Directory(parent) => Node::Within(generation, parent),
            _ => return Err(Error::NotDirectory),
        };
        let entries = self.listed.try_get_or_insert(node, || -> Result<_> {
            let renumber = |(number, name)| Ok((Node::Within(generation, number).number()?, name));
            in_order_of_creation(tree, directory)?.into_iter().map(renumber).collect()
        })?;
        Ok((parent.number()?, entries.clone()))
    }

    /// As [`Filesystem::read_then`].
    pub fn read_then(
        &mut self,
        node: Node,
        offset: u64,
        length: usize,
        done: impl FnOnce(Result<&[u8]>) + Send + 'static,
    ) {
        let streamer = self.filesystem.shared.lock().streamer.clone();
        let plan = self.file(node).and_then(|(LoadedGeneration { tree, readers }, file)| {
            // What has been committed is in no block that is still being filled.
            let (length, parts) = stored_parts(tree, file, offset, length, (Block::UNKNOWN, &[]))?;
            readers.note_read(tree, file, offset, length as u64);
            if streamer.would_seek(parts.iter().filter_map(|(_, source)| source.missing_block()))
                && let Some(forecast) = readers.forecast(tree, file, offset)
            {
                streamer.set_file_forecast(forecast);
            }
            Ok((length, parts))
        });
        match plan {
            Ok((length, parts)) => streamer.read(PendingRead::new(length, parts, Box::new(done))),
            Err(error) => done(Err(error)),
        }
    }

    /// As [`Filesystem::seek`].
    pub fn seek(&mut self, node: Node, offset: u64, wanted: Seek) -> Result<u64> {
        let (LoadedGeneration { tree, .. }, number) = self.file(node)?;
        seek_among(&regular_file(tree, number)?.1, offset, wanted, |at| {
            let next = tree.extents(number, at..u64::MAX)?.next().transpose()?;
            Ok(next.map(|(start, extent)| (start, extent.length)))
        })
    }

    pub fn xattr(&mut self, node: Node, name: &[u8]) -> Result<Vec<u8>> {
        let name = XattrName::new(name).filter(|_| self.has_xattrs(node));
        let name = name.ok_or(Error::NoAttribute)?;
        let (LoadedGeneration { tree, .. }, number) = self.file(node)?;
        tree.xattr(number, &name)?.ok_or(Error::NoAttribute)
    }

    pub fn xattr_names(&mut self, node: Node) -> Result<Vec<XattrName>> {
        if !self.has_xattrs(node) {
            return Ok(Vec::new());
        }
        let (LoadedGeneration { tree, .. }, number) = self.file(node)?;
        Ok(tree.xattr_names(number)?)
    }

    /// The tree whose root `node` is, if that has been loaded. Until then it passes for the mounted root.
    fn loaded_root(&self, node: Node) -> Option<&Tree> {
        let Node::Within(generation, InodeNumber::ROOT) = node else { return None };
        Some(&self.loaded.peek(&generation)?.tree)
    }

    fn has_xattrs(&self, node: Node) -> bool {
        node.is_stored() || self.loaded_root(node).is_some()
    }

    fn file(&mut self, node: Node) -> Result<(&mut LoadedGeneration, InodeNumber)> {
        let Node::Within(generation, number) = node else { return Err(Error::IsDirectory) };
        Ok((self.load(generation)?, number))
    }

    /// The tree in which `caller` is about to look into `directory`. The kernel has checked that it may,
    /// except at the root, whose real mode is not known before the load.
    fn enter(
        &mut self,
        generation: Generation,
        directory: InodeNumber,
        (user, group): Caller,
    ) -> Result<&Tree> {
        const READ_AND_SEARCH: u16 = 0o5;
        let tree = &self.load(generation)?.tree;
        let root = tree.inode(InodeNumber::ROOT)?;
        let bits = if group == root.group { root.permissions >> 3 } else { root.permissions };
        let is_allowed =
            user == 0 || user == root.user || bits & READ_AND_SEARCH == READ_AND_SEARCH;
        if is_allowed || directory != InodeNumber::ROOT { Ok(tree) } else { Err(Error::Forbidden) }
    }

    fn times(&mut self) -> Result<&BTreeMap<Generation, Timestamp>> {
        let newest = self.filesystem.shared.lock().commits.durable();
        if self.times.last_key_value().is_none_or(|(&last, _)| last < newest) {
            let history = self.filesystem.inspect(|set, tree| set.history(tree))?;
            let readable = history.into_iter().filter(|(_, landmark)| !landmark.lost);
            self.times =
                readable.map(|(generation, landmark)| (generation, landmark.time)).collect();
        }
        Ok(&self.times)
    }

    fn load(&mut self, generation: Generation) -> Result<&mut LoadedGeneration> {
        self.loaded.try_get_or_insert_mut(generation, || {
            self.filesystem.free_drive()?;
            let loaded =
                self.filesystem.inspect(move |set, tree| set.load_committed(tree, generation))?;
            // A copy of such a tree would lack files, and nothing could tell `cp` so.
            if let Some(loss) = loaded.losses().next() {
                info!(%generation, %loss, "a generation is not whole; only --at shows it");
                return Err(Error::Damaged);
            }
            let readers = self.filesystem.shared.lock().file_readers.for_another_tree();
            Ok(LoadedGeneration { tree: loaded.tree, readers })
        })
    }
}
