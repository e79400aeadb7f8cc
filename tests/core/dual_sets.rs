//! Dual sets: that each member is an LTFS volume, and that together they show the files.

use std::collections::BTreeMap;
use std::sync::Arc;

use tapecore::{Block, CartridgeType, Found, Partition, Specification, Tape};
use tapefs_fs::{AttributeChanges, Error, Filesystem, Options, XattrMode};
use tapefs_index::{
    Finding, Format, FormatOptions, Generation, InodeNumber, MemberState, Reclaim, Reclaimed, Set,
    Spared,
};
use tapefs_tests::disk::Disk;
use tapefs_tests::model::{Model, ROOT, get, picture, put};
use tapefs_tests::noise;
use tapefs_tests::shelf::Shelf;

use crate::ltfs::{as_standard, files};

const CAPACITY_BYTES: u64 = 16 << 20;
const BLOCK_BYTES: usize = 512 << 10;
const OFFSET: &[u8] = b"user.ltfs.spannedFileOffset";
/// The attribute in cartridge memory that repeats the index's lock.
const VOLUME_LOCKED: u16 = 0x1623;

type Contents = BTreeMap<String, Vec<u8>>;

fn dual_set(cartridges: usize, cartridge_type: CartridgeType) -> Arc<Shelf> {
    let media = "lto9".parse().unwrap();
    let specification = Specification { media, capacity_bytes: CAPACITY_BYTES, cartridge_type };
    let shelf = Shelf::new(cartridges, 2, specification);
    let mut options = FormatOptions::default();
    options.ltfs = true;
    Set::format(shelf.library(), &options, None).unwrap();
    shelf
}

fn open(shelf: &Arc<Shelf>) -> Set {
    Set::open(shelf.library(), None).unwrap()
}

/// Mounts the set, lets `work` use it, and unmounts it. Returns the last generation.
fn mounted(shelf: &mut Arc<Shelf>, work: impl FnOnce(&Filesystem)) -> Generation {
    let mut set = open(shelf);
    let mut loaded = set.load().unwrap();
    set.resume(&mut loaded).unwrap();
    let filesystem = Filesystem::of_set(set, loaded.tree, &Options::default()).unwrap();
    work(&filesystem);
    let generation = filesystem.close().unwrap();
    *shelf = shelf.copy();
    generation
}

fn change_member(shelf: &Arc<Shelf>) -> tapefs_index::Result<()> {
    let mut set = Set::open(shelf.library(), None)?;
    let mut loaded = set.load()?;
    set.resume(&mut loaded)?;
    set.change_member(&mut loaded.tree)
}

/// The files of one generation, or else the newest, as tapefs shows them.
fn read_set(shelf: &Arc<Shelf>, generation: Option<Generation>) -> Contents {
    let mut set = open(&shelf.copy());
    let mut tree = set.load().unwrap().tree;
    if let Some(generation) = generation {
        tree = set.load_generation(&tree, generation).unwrap().tree;
    }
    let mut options = Options::default();
    options.read_only = true;
    let all = files(&picture(&Filesystem::of_set(set, tree, &options).unwrap()));
    let named = all.into_iter().filter(|(path, _)| !path.is_empty());
    named.map(|(path, (bytes, _))| (path, bytes.to_vec())).collect()
}

/// The barcodes of the members that hold something, oldest first.
fn barcodes(shelf: &Arc<Shelf>) -> Vec<String> {
    let tree = open(&shelf.copy()).load().unwrap().tree;
    let members = tree.members().unwrap().into_iter().map(|(_, member)| member);
    let kept = members.filter(|member| member.state != MemberState::Reclaimed);
    let mut barcodes: Vec<_> = kept.map(|member| member.barcode).collect();
    if barcodes.is_empty() {
        barcodes.push(tree.label().barcode.clone());
    }
    barcodes
}

fn tape_of(disk: &Arc<Disk>) -> Tape {
    Tape::open(disk.drive().unwrap()).unwrap()
}

/// The block and the text of the last XML index in a partition.
fn last_index(tape: &mut Tape, partition: Partition) -> (Block, String) {
    let end = tape.locate_end(partition).unwrap();
    let mut records = Vec::new();
    for block in (0..end.0 - 1).rev().map(Block) {
        match tape.read_at(partition, block, BLOCK_BYTES).unwrap() {
            Found::Record(record) => records.insert(0, record),
            _ => return (block + 1, String::from_utf8(records.concat()).unwrap()),
        }
    }
    panic!("the partition has no filemark");
}

/// One file as LTFS sees it on a member.
struct Part {
    /// Its path, without a segment's suffix.
    path: String,
    /// None unless it is a segment.
    offset: Option<usize>,
    bytes: Arc<Vec<u8>>,
}

/// What LTFS sees on each member, oldest first. Each must be consistent, and all but the last locked.
fn parts_by_member(shelf: &Arc<Shelf>) -> Vec<Vec<Part>> {
    let barcodes = barcodes(shelf);
    let parts_of = |barcode: &String| {
        let disk = shelf.disk(barcode).copy();
        let is_continued = Some(barcode) != barcodes.last();
        let mut tape = tape_of(&disk);
        let in_memory = tape.attribute(Partition(0), VOLUME_LOCKED).unwrap() == Some(vec![1]);
        let in_index = last_index(&mut tape, Partition(0)).1.contains("<volumelockstate>locked<");
        assert_eq!([in_memory, in_index], [is_continued; 2], "{barcode}");
        drop(tape);
        let seen = files(&picture(&as_standard(&disk))).into_iter();
        let part = |(path, (bytes, xattrs)): (String, (_, BTreeMap<_, Vec<u8>>))| {
            let offset =
                xattrs.get(OFFSET).map(|text| str::from_utf8(text).unwrap().parse().unwrap());
            let stem = path.rsplit_once("-LTFSseg").map(|(stem, _)| stem.to_owned());
            assert_eq!(stem.is_some(), offset.is_some(), "{path}");
            Part { path: stem.unwrap_or(path), offset, bytes }
        };
        seen.filter(|(path, _)| !path.is_empty()).map(part).collect()
    };
    barcodes.iter().map(parts_of).collect()
}

/// Concatenates what the members show. No byte may be shown twice, and none be missing.
fn joined(members: Vec<Vec<Part>>) -> Contents {
    let mut parts: Vec<_> = members.into_iter().flatten().collect();
    parts.sort_by_key(|part| part.offset);
    let mut contents = Contents::new();
    for Part { path, offset, bytes } in parts {
        let file = contents.entry(path.clone()).or_default();
        assert_eq!(file.len(), offset.unwrap_or(0), "{path}");
        file.extend_from_slice(&bytes);
    }
    contents
}

fn put_with_links(filesystem: &Filesystem, name: &str, bytes: &[u8], links: usize) {
    let number = put(filesystem, name, bytes).unwrap();
    for link in 0..links {
        filesystem.link(number, ROOT, format!("{name}.{link}").as_bytes()).unwrap();
    }
}

fn members_add_up_to_the_files(cartridge_type: CartridgeType) {
    let mut shelf = dual_set(6, cartridge_type);
    let large = noise(1, 30 << 20);
    mounted(&mut shelf, |filesystem| {
        put_with_links(filesystem, "before", &noise(2, 700_000), 1);
        put(filesystem, "empty", b"").unwrap();
        put(filesystem, "large", &large).unwrap();
    });
    mounted(&mut shelf, |filesystem| put_with_links(filesystem, "after", &noise(3, 9), 1));
    let members = parts_by_member(&shelf);
    assert!(members.len() >= 3);
    for parts in &members {
        let offset_of = |path| parts.iter().find(|part| part.path == path).unwrap().offset;
        assert!(offset_of("/large").is_some() && offset_of("/empty").is_none());
    }
    let contents = joined(members);
    assert!(contents["/large"] == large && contents == read_set(&shelf, None));
}

#[test]
fn the_members_of_a_rewritable_set_add_up_to_its_files() {
    members_add_up_to_the_files(CartridgeType::Rewritable);
}

#[test]
fn the_members_of_a_worm_set_add_up_to_its_files() {
    members_add_up_to_the_files(CartridgeType::Worm);
}

#[test]
fn the_newest_member_shows_no_wrong_byte_after_random_operations() {
    let mut segments = 0;
    for seed in 0..2 {
        let mut shelf = dual_set(8, CartridgeType::Rewritable);
        let mut start = None;
        mounted(&mut shelf, |filesystem| start = Some(picture(filesystem)));
        let mut model = Model::new(seed, start.unwrap());
        while barcodes(&shelf).len() < 4 {
            mounted(&mut shelf, |filesystem| {
                for _ in 0..150 {
                    model.step(filesystem).unwrap();
                }
            });
            model.note_unmount();
            let expected = files(&model.picture());
            for Part { path, offset, bytes } in parts_by_member(&shelf).pop().unwrap() {
                let whole = &expected[&path].0[..];
                let part = offset.map_or(whole, |offset| &whole[offset..][..bytes.len()]);
                assert!(*bytes == part, "seed {seed}: {path}");
                segments += usize::from(offset.is_some());
            }
        }
    }
    assert!(segments > 0);
}

/// Has 100 small files with 61 names each. One member's index has room for under half of those.
fn set_of_many_links() -> Arc<Shelf> {
    let mut shelf = dual_set(8, CartridgeType::Rewritable);
    mounted(&mut shelf, |filesystem| {
        let numbers: Vec<_> = (0..100)
            .map(|count| put(filesystem, &count.to_string(), &noise(count, 100)).unwrap())
            .collect();
        for night in 0..60 {
            for &number in &numbers {
                filesystem.link(number, ROOT, format!("{night}.{number}").as_bytes()).unwrap();
            }
        }
    });
    shelf
}

#[test]
fn a_set_holds_more_hard_links_than_one_index_could_list() {
    let shelf = set_of_many_links();
    let names: Vec<_> = parts_by_member(&shelf).iter().map(Vec::len).collect();
    assert!(matches!(names[..], [100..3000, 0]), "{names:?}");
    assert_eq!(read_set(&shelf, None).len(), 6100);
}

/// Repeats a change on a set's last cartridge until it is refused, and returns how often it was made.
/// The files `0` to `39` lie on the member before, and have 51 names each. That cartridge must then close
/// as LTFS.
fn fill_index(change: impl Fn(&Filesystem, InodeNumber, u64) -> Result<(), Error>) -> u64 {
    let mut shelf = dual_set(2, CartridgeType::Rewritable);
    let mut old = Vec::new();
    mounted(&mut shelf, |filesystem| {
        old.extend((0..40).map(|count| put(filesystem, &count.to_string(), &[1; 1000]).unwrap()));
    });
    change_member(&shelf).unwrap();
    let mut made = 0;
    mounted(&mut shelf, |filesystem| {
        for (&number, link) in old.iter().flat_map(|number| (0..50).map(move |link| (number, link)))
        {
            let name = format!("{number}.{link}{}", "&".repeat(200));
            filesystem.link(number, ROOT, name.as_bytes()).unwrap();
        }
        let refusal = loop {
            match change(filesystem, old[made as usize % old.len()], made) {
                Ok(()) => made += 1,
                Err(error) => break error,
            }
            assert!(made < 10_000);
        };
        assert!(matches!(refusal, Error::Full), "{refusal}");
    });
    assert!(!parts_by_member(&shelf)[1].is_empty());
    made
}

#[test]
fn whatever_brings_old_files_into_a_members_index_is_refused_before_that_overflows() {
    let emptied = fill_index(|filesystem, number, _| {
        let changes = AttributeChanges { size: Some(0), ..Default::default() };
        filesystem.set_attributes(number, &changes).map(drop)
    });
    let patched = fill_index(|filesystem, number, _| filesystem.write(number, 500, b"x").map(drop));
    let tagged = fill_index(|filesystem, number, count| {
        filesystem.write(number, 500, b"x")?;
        filesystem.set_xattr(number, b"user.tag", &noise(count, 8000), XattrMode::Any)
    });
    let shared = fill_index(|filesystem, number, count| {
        if count == 0 {
            let new = put(filesystem, "new", &[2; 10_000])?;
            filesystem.set_xattr(new, b"user.tag", &noise(count, 8000), XattrMode::Any)?;
        }
        let new = filesystem.lookup(ROOT, b"new")?.number;
        filesystem.share_range((number, 0), (new, 2 * count), 1).map(drop)
    });
    assert!(
        emptied > 10 && patched > 5 && tagged > 1 && shared > 50,
        "{emptied} {patched} {tagged} {shared}"
    );
}

fn reclaim(shelf: &Arc<Shelf>) -> Reclaimed {
    let mut set = open(shelf);
    let mut loaded = set.load().unwrap();
    set.resume(&mut loaded).unwrap();
    let plan = set.plan_reclaim(&loaded.tree, None).unwrap();
    let spool = tapefs_index::Scratch::new(tempfile::tempfile().unwrap().into());
    set.reclaim(&mut loaded.tree, &plan, Reclaim::new(&spool, 4 << 20, &mut |_| {})).unwrap()
}

#[test]
fn a_reclaim_brings_every_name_into_an_index_that_has_room_and_unlocks_what_it_frees() {
    let shelf = set_of_many_links();
    let before = read_set(&shelf, None);
    let first = barcodes(&shelf).remove(0);
    assert_eq!(reclaim(&shelf).freed, [first.as_str()]);
    let members = parts_by_member(&shelf);
    assert!(members.len() >= 3);
    assert!(joined(members) == before && read_set(&shelf, None) == before);
    let lock = tape_of(&shelf.disk(&first)).attribute(Partition(0), VOLUME_LOCKED).unwrap();
    assert_eq!(lock, Some(vec![0]));
}

#[test]
fn a_reclaim_joins_the_segments_of_a_file() {
    let mut shelf = dual_set(4, CartridgeType::Rewritable);
    let spans = noise(1, 6 << 20);
    mounted(&mut shelf, |filesystem| {
        put(filesystem, "dead", &noise(2, 9 << 20)).unwrap();
        put(filesystem, "spans", &spans).unwrap();
        filesystem.unlink(ROOT, b"dead").unwrap();
    });
    assert!(parts_by_member(&shelf)[1][0].offset > Some(0));
    assert_eq!(reclaim(&shelf).freed.len(), 1);
    assert!(get(&as_standard(&shelf.disk(&barcodes(&shelf)[0])), "spans").unwrap() == spans);
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    text.split_once(start).unwrap().1.split_once(end).unwrap().0
}

/// Does what another LTFS does in adding the file `name`, which holds its own name.
fn write_as_another_ltfs(disk: &Arc<Disk>, name: &str) {
    let mut tape = tape_of(disk);
    let (mut previous, old) = last_index(&mut tape, Partition(1));
    let generation: u64 = between(&old, "<generationnumber>", "<").parse().unwrap();
    let uuid = between(&old, "<volumeuuid>", "<");
    let data_block = tape.locate_end(Partition(1)).unwrap();
    tape.write(name.as_bytes()).unwrap();
    let length = name.len();
    let file = format!(
        "<contents><file><name>{name}</name><length>{length}</length><extentinfo><extent>\
         <partition>b</partition><startblock>{data_block}</startblock><byteoffset>0</byteoffset>\
         <bytecount>{length}</bytecount><fileoffset>0</fileoffset></extent></extentinfo></file>"
    );
    let root = old[old.find("<directory>").unwrap()..].replacen("<contents>", &file, 1);
    for (partition, letter) in [(Partition(1), 'b'), (Partition(0), 'a')] {
        let block = tape.locate_end(partition).unwrap() + 1;
        let index = format!(
            "<ltfsindex version='2.4.0'><creator>another</creator><volumeuuid>{uuid}</volumeuuid>\
             <generationnumber>{}</generationnumber>\
             <updatetime>2030-01-01T00:00:00.000000000Z</updatetime>\
             <location><partition>{letter}</partition><startblock>{block}</startblock></location>\
             <previousgenerationlocation><partition>b</partition><startblock>{previous}</startblock>\
             </previousgenerationlocation>{root}",
            generation + 1
        );
        tape.write_filemark().unwrap();
        tape.write(index.as_bytes()).unwrap();
        tape.write_filemark().unwrap();
        tape.flush().unwrap();
        previous = block;
    }
}

/// A set of three members, and an early generation and the last, each with its files.
fn set_of_three() -> (Arc<Shelf>, [(Generation, Contents); 2]) {
    let mut shelf = dual_set(4, CartridgeType::Rewritable);
    let past = [("first", 100), ("large", 28 << 20)].map(|(name, length)| {
        let generation = mounted(&mut shelf, |filesystem| {
            put(filesystem, name, &noise(1, length)).unwrap();
            put(filesystem, &format!("after {name}"), b"small").unwrap();
        });
        (generation, read_set(&shelf, None))
    });
    assert_eq!(barcodes(&shelf).len(), 3);
    (shelf, past)
}

#[test]
fn a_newest_member_that_another_ltfs_wrote_to_is_read_and_leads_to_every_generation() {
    let (shelf, past) = set_of_three();
    let last_own = past[1].0;
    let disk = shelf.disk(&barcodes(&shelf)[2]);
    write_as_another_ltfs(&disk, "theirs");
    write_as_another_ltfs(&disk, "later");

    let mut set = open(&shelf.copy());
    let mut loaded = set.load().unwrap();
    assert_eq!(
        (set.kind(), &loaded.findings),
        (Format::Ltfs, &vec![Finding::WrittenByLtfs(last_own)])
    );
    let history = set.history(&loaded.tree).unwrap();
    assert!(history.iter().map(|(generation, _)| generation.0).eq(1..=last_own.0 + 2));
    let verified = set.verify(&loaded.tree, |_| {}).unwrap();
    assert_eq!((verified.files, verified.damaged.len(), verified.unreadable_blocks), (4, 0, 0));
    assert!(matches!(set.resume(&mut loaded), Err(tapefs_index::Error::ReadOnlyLtfs)));

    let newest = read_set(&shelf, None);
    assert_eq!([&newest["/later"][..], &newest["/after large"]], [b"later", b"small"]);
    assert!(past[1].1["/large"].ends_with(&newest["/large-LTFSseg3"]));
    let earlier = read_set(&shelf, Some(Generation(last_own.0 + 1)));
    assert!(earlier["/theirs"] == b"theirs" && !earlier.contains_key("/later"));
    for (generation, then) in past {
        assert!(read_set(&shelf, Some(generation)) == then);
    }
    assert_eq!(get(&read_alone(&disk), "theirs").unwrap(), b"theirs");
}

fn read_alone(disk: &Arc<Disk>) -> Filesystem {
    let mut options = Options::default();
    options.read_only = true;
    tapefs_tests::disk::mount(disk.copy().volume().unwrap(), &options).unwrap().0
}

#[test]
fn a_full_member_that_another_ltfs_wrote_to_still_serves_its_set_and_is_not_erased() {
    let (mut shelf, past) = set_of_three();
    let written = barcodes(&shelf)[..2].to_vec();
    for barcode in &written {
        write_as_another_ltfs(&shelf.disk(barcode), "theirs");
    }
    let mut set = open(&shelf.copy());
    let checked = set.check().unwrap();
    assert_eq!(checked.findings, []);
    assert!(set.verify(&checked.tree, |_| {}).unwrap().damaged.is_empty());
    for (generation, then) in past {
        assert!(read_set(&shelf, Some(generation)) == then);
    }

    mounted(&mut shelf, |filesystem| filesystem.unlink(ROOT, b"large").unwrap());
    let mut spared = reclaim(&shelf).spared;
    spared.sort_by(|one, other| one.0.cmp(&other.0));
    assert!(
        spared.into_iter().eq(written.iter().map(|code| (code.clone(), Spared::WrittenByLtfs)))
    );
    for barcode in &written {
        assert_eq!(get(&read_alone(&shelf.disk(barcode)), "theirs").unwrap(), b"theirs");
    }
}

#[test]
fn after_a_crash_anywhere_in_a_change_of_member_the_next_mount_leaves_all_of_them_ltfs() {
    let mut start = dual_set(3, CartridgeType::Rewritable);
    mounted(&mut start, |filesystem| _ = put(filesystem, "old", b"old").unwrap());
    let whole = start.copy();
    change_member(&whole).unwrap();
    let mut member_counts = Vec::new();
    for operation in 0..whole.operations() {
        let shelf = start.copy();
        shelf.fail(operation..u64::MAX, libc::EIO);
        _ = change_member(&shelf);
        let mut shelf = shelf.after_power_cut(&mut fastrand::Rng::with_seed(operation));
        mounted(&mut shelf, |filesystem| _ = put(filesystem, "new", b"new").unwrap());
        let members = parts_by_member(&shelf);
        member_counts.push(members.len());
        let contents = joined(members).into_values();
        assert!(contents.eq([b"new", b"old"]), "operation {operation}");
    }
    println!("{} crash points", member_counts.len());
    assert!(member_counts.contains(&1) && member_counts.contains(&2));
}

#[test]
fn a_member_whose_first_index_is_torn_gets_a_whole_one_at_the_next_unmount() {
    let mut shelf = dual_set(2, CartridgeType::Rewritable);
    mounted(&mut shelf, |filesystem| _ = put(filesystem, "old", b"old").unwrap());
    change_member(&shelf).unwrap();

    // The tape ends inside the index, and the index partition has only its label.
    let mut tape = tape_of(&shelf.disk(&barcodes(&shelf)[1]));
    let (block, index) = last_index(&mut tape, Partition(1));
    tape.locate(Partition(1), block).unwrap();
    tape.write(&index.as_bytes()[..index.len() - 30]).unwrap();
    let Found::Record(label) = tape.read_at(Partition(0), Block(4), BLOCK_BYTES).unwrap() else {
        panic!("block 4 is the label");
    };
    tape.locate(Partition(0), Block(4)).unwrap();
    tape.write(&label).unwrap();
    tape.flush().unwrap();
    drop(tape);

    mounted(&mut shelf, |filesystem| assert_eq!(get(filesystem, "old").unwrap(), b"old"));
    assert_eq!(parts_by_member(&shelf).iter().map(Vec::len).collect::<Vec<_>>(), [1, 0]);
    assert_eq!(open(&shelf).check().unwrap().findings, []);
}
