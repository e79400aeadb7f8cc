//! One volume over the cartridges of a library.

mod by_hand;
mod changers;
mod copies;
mod crashes;
mod dedup;
mod growing;
mod mirrors;
mod offline;
mod reclaiming;

use std::sync::Arc;

use tapecore::{CartridgeType, Library, Specification};
use tapefs_fs::{Filesystem, Options};
use tapefs_index::{Contents, FormatOptions, Reclaim, Reclaimed, Set, Timestamp};
use tapefs_tests::disk::{self, Failure};
use tapefs_tests::model::put;
use tapefs_tests::shelf::Shelf;
use tapefs_tests::{keys, noise};

/// The smallest cartridge. About three quarters of it is room for files.
const CARTRIDGE_BYTES: u64 = 4 << 20;
const MEGABYTE: usize = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub media: &'static str,
    pub drives: usize,
    pub ltfs: bool,
    pub dedup: bool,
    pub encrypted: bool,
    pub capacity_bytes: u64,
    pub cartridge_type: CartridgeType,
}

pub const PLAIN: Kind = Kind {
    media: "lto9",
    drives: 1,
    ltfs: false,
    dedup: false,
    encrypted: false,
    capacity_bytes: CARTRIDGE_BYTES,
    cartridge_type: CartridgeType::Rewritable,
};
const ENCRYPTED: Kind = Kind { encrypted: true, ..PLAIN };
const WORM: Kind = Kind { cartridge_type: CartridgeType::Worm, ..PLAIN };

impl Kind {
    fn specification(self) -> Specification {
        Specification {
            media: self.media.parse().unwrap(),
            capacity_bytes: self.capacity_bytes,
            cartridge_type: self.cartridge_type,
        }
    }
}

/// A library with an empty volume on its first cartridge.
pub fn formatted(kind: Kind, cartridges: usize) -> Arc<Shelf> {
    let shelf = Shelf::new(cartridges, kind.drives, kind.specification());
    let mut options = if kind.encrypted { keys::encrypted() } else { FormatOptions::default() };
    options.ltfs = kind.ltfs;
    options.dedup = kind.dedup;
    Set::format(shelf.library(), &options, None).unwrap();
    shelf.copy()
}

pub fn open(shelf: &Arc<Shelf>) -> Set {
    let mut set = Set::open(shelf.library(), None).unwrap();
    set.unlock(&keys::keyring(set.is_encrypted())).unwrap();
    set
}

fn mount(shelf: &Arc<Shelf>) -> Filesystem {
    mount_with(shelf, &Options::default())
}

fn mount_with(shelf: &Arc<Shelf>, options: &Options) -> Filesystem {
    disk::mount(open(shelf), options).unwrap().0
}

/// Does what `reclaim` does, with a spool of less than a cartridge.
pub fn reclaim(shelf: &Arc<Shelf>, keep_after: Option<Timestamp>) -> Result<Reclaimed, Failure> {
    reclaim_with(shelf.library(), keep_after)
}

fn reclaim_with(
    library: Arc<dyn Library>,
    keep_after: Option<Timestamp>,
) -> Result<Reclaimed, Failure> {
    let mut set = Set::open(library, None)?;
    set.unlock(&keys::keyring(set.is_encrypted()))?;
    let mut loaded = set.load()?;
    let plan = set.plan_reclaim(&loaded.tree, keep_after)?;
    set.resume(&mut loaded)?;
    let spool = tapefs_index::Scratch::new(tempfile::tempfile()?.into());
    Ok(set.reclaim(&mut loaded.tree, &plan, Reclaim::new(&spool, 1 << 20, &mut drop))?)
}

/// The contents of the file that `fill` calls `number`.
fn contents(number: usize) -> Vec<u8> {
    noise(number as u64, MEGABYTE)
}

/// Writes `count` files of a megabyte, named from 0 up, and closes the volume.
fn fill(shelf: &Arc<Shelf>, count: usize) {
    let filesystem = mount(shelf);
    for number in 0..count {
        put(&filesystem, &number.to_string(), &contents(number)).unwrap();
    }
    filesystem.close().unwrap();
}

/// The barcodes of the volume's members that have not been reclaimed, oldest first.
fn barcodes(shelf: &Arc<Shelf>) -> Vec<String> {
    let mut set = open(shelf);
    let tree = set.load().unwrap().tree;
    let members = set.members(&tree).unwrap().into_iter().map(|status| status.member);
    let kept = members.filter(|member| member.state != tapefs_index::MemberState::Reclaimed);
    kept.map(|member| member.barcode).collect()
}

fn blank_count(shelf: &Arc<Shelf>) -> usize {
    let cartridges = Contents::of_library(&*shelf.library()).unwrap();
    cartridges.iter().filter(|(_, contents)| matches!(contents, Some(Contents::Blank(_)))).count()
}

/// The barcodes of the cartridges that a file in the root lies on.
fn barcodes_under(filesystem: &Filesystem, name: &str) -> Vec<String> {
    let number = filesystem.lookup(tapefs_tests::model::ROOT, name.as_bytes()).unwrap().number;
    let value = filesystem.xattr(number, b"user.tapefs.cartridges").unwrap();
    String::from_utf8(value).unwrap().split(' ').map(str::to_owned).collect()
}
