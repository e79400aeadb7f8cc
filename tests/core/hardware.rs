//! Volumes on a drive that behaves as hardware does.

use std::io;
use std::sync::Arc;

use tapecore::CartridgeType::Rewritable;
use tapecore::scsi::{Code, Sense, SenseKey, TapeAlert, attribute, opcode};
use tapecore::{
    Cartridge, Completion, Device, Drive, DriveOptions, Partition, Quirks, Tape, Transfer,
};
use tapefs_fs::{Error, Filesystem, Options};
use tapefs_index::{Finding, FormatOptions, Volume};
use tapefs_tests::disk::{Disk, mount};
use tapefs_tests::model::{ROOT, get, put};
use tapefs_tests::noise;

use crate::assert_sound;

fn drive(disk: &Arc<Disk>, mut quirks: Quirks) -> Drive {
    quirks.hardware = true;
    let mut options = DriveOptions::default();
    options.quirks = quirks;
    Drive::with(Cartridge::open(disk.clone()).unwrap(), options)
}

fn volume(disk: &Arc<Disk>, quirks: Quirks) -> Volume {
    Volume::open(Tape::open(drive(disk, quirks)).unwrap()).unwrap()
}

fn mounted(disk: &Arc<Disk>, quirks: Quirks) -> (Filesystem, Vec<Finding>) {
    mount(volume(disk, quirks), &Options::default()).unwrap()
}

/// A drive that gives some commands `refusal`'s sense in place of running them.
struct Refusing<F> {
    drive: Drive,
    refusal: F,
}

impl<F: FnMut(&[u8], &Transfer<'_>) -> Option<Sense> + Send> Device for Refusing<F> {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        match (self.refusal)(command, &data) {
            Some(sense) => Ok(Completion { status: 2, sense: sense.to_bytes(), received: 0 }),
            None => self.drive.execute(command, data),
        }
    }
}

fn refusing(
    disk: &Arc<Disk>,
    refusal: impl FnMut(&[u8], &Transfer<'_>) -> Option<Sense> + Send + 'static,
) -> Tape {
    Tape::open(Refusing { drive: drive(disk, Quirks::default()), refusal }).unwrap()
}

#[test]
fn after_either_early_warning_data_stops_but_removals_commits_and_the_ltfs_index_go_on() {
    const CAPACITY_BYTES: u64 = 400 << 20;
    for megabytes in [0, 100] {
        let mut quirks = Quirks::default();
        quirks.programmable_warning_megabytes = megabytes;
        let disk = Disk::dual(CAPACITY_BYTES, Rewritable);
        let filesystem = mounted(&disk, quirks).0;
        let promised = filesystem.space().free_bytes;
        let mut files = 0;
        let refusal = loop {
            match put(&filesystem, &files.to_string(), &noise(files, 1 << 20)) {
                Ok(_) => files += 1,
                Err(error) => break error,
            }
            if files % 2 == 0 {
                filesystem.sync().unwrap();
            }
        };
        assert!(matches!(refusal, Error::Full), "{refusal}");
        // Each sync costs a little tape too.
        assert!((files << 20).abs_diff(promised) < promised / 10, "{files} MiB of {promised}");
        assert_eq!(filesystem.space().free_bytes, 0);
        filesystem.unlink(ROOT, b"0").unwrap();
        filesystem.close().unwrap();

        let left = volume(&disk, quirks).capacity().unwrap();
        assert!(left.past_early_warning, "the warning was reached: {left:?}");
        assert!(left.zone_bytes > 10_000_000 + u64::from(megabytes) * 900_000, "{left:?}");
        // A dual volume whose LTFS index is behind is found as not closed.
        let (filesystem, findings) = mounted(&disk, quirks);
        assert_eq!(findings, []);
        assert!(matches!(put(&filesystem, "more", b"x"), Err(Error::Full)));
        filesystem.unlink(ROOT, b"1").unwrap();
        assert!(get(&filesystem, &(files - 1).to_string()).unwrap() == noise(files - 1, 1 << 20));
        filesystem.close().unwrap();
        assert_sound(&disk);
    }
}

#[test]
fn a_copy_that_ends_past_early_warning_is_committed_with_its_ltfs_index() {
    let target = Disk::dual(128 << 20, Rewritable);
    let mut copy = volume(&target, Quirks::default());
    let bytes = noise(1, copy.capacity().unwrap().remaining_bytes as usize + (2 << 20));
    let source = Disk::new();
    let filesystem = source.mount().unwrap().0;
    put(&filesystem, "large", &bytes).unwrap();
    filesystem.close().unwrap();
    let mut original = source.volume().unwrap();
    let tree = original.load().unwrap().tree;
    original.copy_to(&tree, &mut copy, |_| {}).unwrap();
    assert!(copy.capacity().unwrap().past_early_warning);
    drop(copy);
    let (filesystem, findings) = mounted(&target, Quirks::default());
    assert_eq!(findings, []);
    assert!(get(&filesystem, "large").unwrap() == bytes);
}

#[test]
fn an_ltfs_index_that_runs_off_the_tape_costs_no_file() {
    let disk = Disk::dual(64 << 20, Rewritable);
    let tape = refusing(&disk, |command, data| {
        let is_index = matches!(data, Transfer::Out(bytes) if bytes.starts_with(b"<?xml"));
        (command[0] == opcode::WRITE && is_index)
            .then_some(Sense::new(SenseKey::VOLUME_OVERFLOW, Code::END_OF_PARTITION))
    });
    let filesystem = mount(Volume::open(tape).unwrap(), &Options::default()).unwrap().0;
    put(&filesystem, "last", b"kept").unwrap();
    let error = filesystem.close().unwrap_err().to_string();
    assert!(error.contains("no room for the LTFS index"), "{error}");
    let filesystem = disk.mount().unwrap().0;
    assert_eq!(get(&filesystem, "last").unwrap(), b"kept");
    filesystem.close().unwrap();
    assert_sound(&disk);
}

#[test]
fn a_tape_that_is_encrypted_or_in_an_unknown_format_is_not_called_blank() {
    let disk = Disk::new();
    let open = |key, code| {
        let tape = refusing(&disk, move |command, _| {
            let is_to_end = command.starts_with(&[opcode::LOCATE_16]) && command[1] & 0x18 != 0;
            let fails = command[0] == opcode::READ || is_to_end && key == SenseKey::MEDIUM_ERROR;
            fails.then_some(Sense::new(key, Code(code)))
        });
        Volume::open(tape).err().unwrap().to_string()
    };
    for code in [0x7401, 0x7403, 0xef10] {
        let error = open(SenseKey::DATA_PROTECT, code);
        assert!(error.contains("the tape is encrypted") && !error.contains("holds no"), "{error}");
    }
    let error = open(SenseKey::MEDIUM_ERROR, 0x3001);
    assert!(error.contains("none of it can be read"), "{error}");
}

#[test]
fn the_barcode_is_stored_by_a_drive_that_refuses_vendor_attributes() {
    let disk = Disk::new();
    let tape = refusing(&disk, |command, data| {
        let has_vendors =
            matches!(data, Transfer::Out(list) if list.windows(2).any(|id| id == [0x14, 0x74]));
        (command[0] == opcode::WRITE_ATTRIBUTE && has_vendors)
            .then_some(Sense::new(SenseKey::ILLEGAL_REQUEST, Code::INVALID_FIELD_IN_PARAMETERS))
    });
    let mut options = FormatOptions::default();
    options.barcode = "ABC123L9".into();
    let mut volume = Volume::format(tape, &options).unwrap();
    let stored = volume.tape().attribute(Partition(0), attribute::BARCODE).unwrap().unwrap();
    assert_eq!(stored.trim_ascii(), b"ABC123L9");
}

#[test]
fn a_failing_cartridge_is_read_but_neither_resumed_nor_repaired() {
    let disk = Disk::new();
    let filesystem = disk.mount().unwrap().0;
    put(&filesystem, "file", b"at risk").unwrap();
    filesystem.sync().unwrap();
    drop(filesystem);

    /// Raises flag 04h until it is read.
    struct Failing(Drive, bool);
    impl Device for Failing {
        fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
            assert!(![opcode::WRITE, opcode::WRITE_ATTRIBUTE].contains(&command[0]));
            match (command, data) {
                ([opcode::LOG_SENSE, _, 0x6e, ..], Transfer::In(page)) => {
                    let completion = self.0.execute(command, Transfer::In(page));
                    page[4 + 3 * 5 + 4] = std::mem::take(&mut self.1).into();
                    completion
                }
                (_, data) => self.0.execute(command, data),
            }
        }
    }
    let mut tape = Tape::open(Failing(drive(&disk, Quirks::default()), true)).unwrap();
    assert_eq!(tape.alerts().unwrap(), [TapeAlert::MEDIA]);
    let mut volume = Volume::open(tape).unwrap();
    let mut checked = volume.check().unwrap();
    assert!(checked.findings.contains(&Finding::Alert(TapeAlert::MEDIA)));
    assert!(matches!(volume.repair(&mut checked), Err(tapefs_index::Error::Failing)));
    assert!(matches!(volume.resume(&mut checked), Err(tapefs_index::Error::Failing)));
    let mut options = Options::default();
    options.read_only = true;
    let filesystem = Filesystem::new(volume, checked.tree, &options).unwrap();
    assert_eq!(get(&filesystem, "file").unwrap(), b"at risk");
    assert_eq!(filesystem.status().alerts, [TapeAlert::MEDIA]);
}

/// A volume with a commit for each of three files, and no record of having been closed.
fn three_commits(disk: &Arc<Disk>) -> [usize; 3] {
    let filesystem = disk.mount().unwrap().0;
    ["one", "two", "three"].map(|name| {
        put(&filesystem, name, name.as_bytes()).unwrap();
        filesystem.sync().unwrap();
        disk.size_of("p0-000000.tape")
    })
}

#[test]
fn a_read_error_whose_code_speaks_of_an_end_hides_no_later_commit() {
    for code in [0x1100, 0x1403, 0x0002] {
        let disk = Disk::formatted("lto4", 64 << 20, Rewritable);
        let [start, end, _] = three_commits(&disk);
        disk.edit("p0-000000.tape", |bytes| bytes[start..end].fill(0));
        let mut quirks = Quirks::default();
        quirks.read_error = Some(Code(code));
        let mut volume = volume(&disk, quirks);
        let loaded = volume.load().unwrap();
        assert!(loaded.findings.iter().any(Finding::is_damage), "{code:x}: {:?}", loaded.findings);
        let mut options = Options::default();
        options.read_only = true;
        let filesystem = Filesystem::new(volume, loaded.tree, &options).unwrap();
        assert_eq!(get(&filesystem, "three").unwrap(), b"three", "{code:x}");
    }
}

#[test]
fn a_medium_error_in_any_one_locate_does_not_end_a_load() {
    let disk = Disk::formatted("lto4", 64 << 20, Rewritable);
    three_commits(&disk);
    let end = disk.volume().unwrap().tape().locate_end(Partition(0)).unwrap();
    // The label's own blocks are left alone, since nothing loads without them.
    for block in 4..end.0 {
        let tape = refusing(&disk, move |command, _| {
            let is_to_block = command[0] == opcode::LOCATE_16 && command[1] & 0x18 == 0;
            (is_to_block && command[4..12] == block.to_be_bytes())
                .then_some(Sense::new(SenseKey::MEDIUM_ERROR, Code(0x1100)))
        });
        let loaded = Volume::open(tape).unwrap().load();
        let loaded = loaded.unwrap_or_else(|error| panic!("block {block}: {error}"));
        let is_whole = loaded.tree.usage().unwrap().live_bytes == "onetwothree".len() as u64;
        assert!(is_whole || loaded.losses().next().is_some(), "block {block}");
    }
}

#[test]
fn a_narrow_adapter_gets_blocks_that_leave_room_for_their_crc() {
    struct Narrow(Drive);
    impl Device for Narrow {
        fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
            self.0.execute(command, data)
        }
        fn max_transfer_bytes(&self) -> usize {
            512 << 10
        }
    }
    let disk = Disk::new();
    let tape = Tape::open(Narrow(drive(&disk, Quirks::default()))).unwrap();
    assert!(tape.protects_blocks());
    let mut volume = Volume::format(tape, &FormatOptions::default()).unwrap();
    let block_bytes = volume.label().block_bytes as usize;
    assert_eq!(block_bytes, 508 << 10);
    volume.tape().locate_end(Partition(1)).unwrap();
    volume.tape().write(&noise(1, block_bytes)).unwrap();
    assert!(volume.tape().protects_blocks());
}

#[test]
fn a_nearly_full_tape_is_not_full_if_the_drive_reports_room_before_its_warning() {
    /// Says in page 31h that only 1 MiB remains, which is well inside the assumed zone.
    struct NearlyFull(Drive, bool);
    impl Device for NearlyFull {
        fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
            match (command, data) {
                ([opcode::LOG_SENSE, _, 0x71, ..], Transfer::In(page)) => {
                    let completion = self.0.execute(command, Transfer::In(page));
                    page[16..20].copy_from_slice(&1_u32.to_be_bytes());
                    completion
                }
                ([opcode::LOG_SENSE, _, 0x57, ..], _) if !self.1 => {
                    let sense = Sense::new(SenseKey::ILLEGAL_REQUEST, Code(0x2400)).to_bytes();
                    Ok(Completion { status: 2, sense, received: 0 })
                }
                (_, data) => self.0.execute(command, data),
            }
        }
    }
    let disk = Disk::dual(400 << 20, Rewritable);
    for has_page in [true, false] {
        let mut tape = Tape::open(NearlyFull(drive(&disk, Quirks::default()), has_page)).unwrap();
        assert_eq!(tape.capacity(Partition(1)).unwrap().past_early_warning, !has_page);
    }
}
