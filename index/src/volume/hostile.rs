//! Tests with crafted volumes, whose checksums are all correct but whose contents are invalid.

use std::sync::Arc;

use tapecore::{Block, Cartridge, Drive, Folder, Specification, Tape};

use super::*;
use crate::log::{Body, Generation};
use crate::tree::page::PackedPage;
use crate::{Content, Digest, Extent, File, Inode, InodeNumber, Name, Reason, Tree, cbor};

const ROOT: InodeNumber = InodeNumber::ROOT;

struct Crafted {
    volume: Volume,
    tree: Tree,
    _folder: tempfile::TempDir,
}

impl Crafted {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let store = Arc::new(Folder::open(folder.path()).unwrap());
        let cartridge =
            Cartridge::create(store, Specification::new("lto3".parse().unwrap())).unwrap();
        let tape = Tape::open(Drive::new(cartridge)).unwrap();
        let mut volume = Volume::format(tape, &FormatOptions::default()).unwrap();
        Self { tree: volume.load().unwrap().tree, volume, _folder: folder }
    }

    fn add(&mut self, parent: InodeNumber, name: &[u8], content: Content) -> InodeNumber {
        let inode = Inode::new(content, 0o755, (0, 0));
        let number = self.tree.add_inode(Inode { links: inode.links + 1, ..inode }).unwrap();
        self.tree.set_directory_entry(parent, &Name::unchecked(name), Some(number)).unwrap();
        number
    }

    fn commit(&mut self) {
        self.volume.commit(&mut self.tree, Reason::Sync).unwrap();
    }

    fn commit_pages(&mut self, pages: Vec<PackedPage>) {
        let body = Body::new(pages, self.tree.totals, self.tree.block_bytes());
        let generation = self.tree.generation().next();
        let objects = self.tree.seal_commit((generation, body), Reason::Sync, self.volume.end());
        self.volume.append_and_flush(&objects).unwrap();
    }

    fn refusal(&mut self) -> String {
        self.volume.load().err().expect("the volume is refused").to_string()
    }
}

#[test]
fn names_that_would_escape_their_directory_are_refused() {
    for name in [&b".."[..], b".", b"../etc/passwd", b"a/b", b"a\0b", b"", &[b'x'; 256]] {
        let mut crafted = Crafted::new();
        crafted.add(ROOT, name, Content::Fifo);
        crafted.commit();
        assert!(crafted.refusal().contains("is not a possible name"));
    }
}

#[test]
fn a_directory_cycle_is_refused_is_never_walked_and_can_be_repaired() {
    let mut crafted = Crafted::new();
    let outer = crafted.add(ROOT, b"outer", Content::Directory(ROOT));
    let inner = crafted.add(outer, b"inner", Content::Directory(outer));
    crafted.tree.set_directory_entry(inner, &Name::unchecked(b"again"), Some(outer)).unwrap();
    crafted.commit();
    assert!(crafted.refusal().contains("second way into a directory"));
    assert!(crafted.tree.resolve(b"outer/inner/again").is_err());
    assert!(crafted.tree.walk(ROOT, |_, _, _| Ok::<_, Error>(true)).is_err());

    let mut checked = crafted.volume.check().unwrap();
    crafted.volume.repair(&mut checked).unwrap();
    let tree = crafted.volume.load().unwrap().tree;
    assert!(tree.resolve(b"outer/inner").unwrap().is_some());
    assert!(tree.resolve(b"outer/inner/again").unwrap().is_none());
}

#[test]
fn an_extent_far_beyond_the_tape_is_refused() {
    let mut crafted = Crafted::new();
    let mut file = File::default();
    file.size = 1 << 59;
    let number = crafted.add(ROOT, b"huge", Content::File(file));
    crafted.tree.map(number, 0, Extent { block: Block(1), offset: 0, length: 1 << 59 }).unwrap();
    crafted.commit();
    assert!(crafted.refusal().contains("did not add up"));
}

#[test]
fn a_decompression_bomb_is_refused_unopened() {
    let mut crafted = Crafted::new();
    let frame = zstd::bulk::compress(&vec![0; 256 << 20], 1).unwrap();
    let from = cbor::encode(&ROOT).into();
    crafted.commit_pages(vec![PackedPage {
        table: 0,
        from,
        rows: 1,
        frame: Arc::new(frame.into()),
    }]);
    assert!(crafted.refusal().contains("within the limit"));
}

#[test]
fn a_newer_format_is_named() {
    let mut crafted = Crafted::new();
    let mut record = b"TAPEFSIX\0\0\0\x04anything".to_vec();
    record.extend(Digest::of(&record).0);
    crafted.volume.append_and_flush(&[Object::Filemark, Object::record(record)]).unwrap();
    assert!(crafted.refusal().contains("volume format 4 is newer"));
}

#[test]
fn a_perfect_log_entry_inside_file_data_is_only_data() {
    let mut crafted = Crafted::new();
    let mut forger = crafted.tree.clone();
    forger.add_inode(Inode::new(Content::Fifo, 0, (0, 0))).unwrap();
    let draft = forger.draft().unwrap().encode();
    let mut forged = forger.seal_commit(draft, Reason::Sync, crafted.volume.end());
    forged[0] = Object::record(b"a file cannot hold a filemark".to_vec());
    crafted.volume.append_and_flush(&forged).unwrap();
    assert_eq!(crafted.volume.load().unwrap().tree.generation(), Generation(1));
}

#[test]
fn a_rewritten_commit_breaks_the_hash_chain() {
    let mut crafted = Crafted::new();
    crafted.tree.chain.digest = Digest::of(b"another history");
    crafted.commit();
    assert!(
        crafted.volume.check().unwrap().findings.contains(&Finding::ChainBroken(Generation(2)))
    );
}

#[test]
fn mutated_pages_are_refused_or_give_a_sound_tree() {
    let mut crafted = Crafted::new();
    let directory = crafted.add(ROOT, b"directory", Content::Directory(ROOT));
    crafted.add(directory, b"link", Content::symlink(b"target"));
    let file = crafted.add(directory, b"file", Content::File(File::default()));
    crafted.tree.map(file, 7, Extent { block: Block(1), offset: 2, length: 3 }).unwrap();
    crafted.tree.set_xattr(file, &crate::XattrName::unchecked(b"user.a"), Some(b"b")).unwrap();
    crafted.commit();
    let pages: Vec<_> = crafted.tree.tables().iter().flat_map(|table| table.pack()).collect();

    let mut random = fastrand::Rng::with_seed(3);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut pages = pages.clone();
        let page = random.choice(&mut pages).unwrap();
        let mut bytes = zstd::decode_all(&page.frame[..]).unwrap();
        for _ in 0..random.usize(1..4) {
            *random.choice(&mut bytes).unwrap() =
                [random.u8(..8), random.u8(..)][random.usize(..2)];
        }
        page.frame = Arc::new(zstd::bulk::compress(&bytes, 1).unwrap().into());
        let mut tree = Tree::new(crafted.tree.label.clone());
        tree.chain = crafted.tree.chain.clone();
        for page in pages {
            tree.tables_mut()[usize::from(page.table)].adopt(page).unwrap();
        }
        if tree.mend().is_ok() {
            accepted += 1;
            assert_eq!(tree.mend().unwrap(), Vec::<String>::new());
            tree.damaged_paths(|_| true).unwrap();
        }
    }
    assert!(accepted > 1000, "only {accepted} mutants got past the parser");
}
