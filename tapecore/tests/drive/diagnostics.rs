//! The commands by which a host learns what a drive can do, and what is wrong with it.

use tapecore::CartridgeType::Rewritable;
use tapecore::{Drive, DriveOptions};

use crate::quirks::quirky;
use crate::script::run;
use crate::{Shelf, ask, brief, hex, number};

#[test]
fn the_list_of_commands_has_exactly_those_that_the_drive_takes() {
    for (media, hardware) in [("lto1", false), ("lto5", true), ("lto9", false), ("t10000c", true)] {
        let shelf = Shelf::new(media, 64 << 20, Rewritable);
        let mut drive = quirky(&shelf, |quirks| quirks.hardware = hardware);
        let list = ask(&mut drive, &hex("a3 0c 80 00 0000 0000ffff 00 00")).0;
        assert_eq!(number(&list[..4]) as usize, list.len() - 4);
        let descriptors: Vec<_> = list[4..].chunks(20).collect();
        assert!(descriptors.is_sorted());
        for code in 0..=u8::MAX {
            // One byte is too short for any command, so none of them runs.
            let is_known = brief(ask(&mut drive, &[code]).1) != "5/20/00";
            let listed = descriptors.iter().find(|descriptor| descriptor[0] == code);
            assert_eq!(listed.is_some(), is_known, "{media}: {code:02x}");
            if let Some(descriptor) = listed {
                let length = [6, 10, 10, 0, 16, 12, 12, 0][usize::from(code >> 5)];
                assert_eq!(descriptor[7], length, "{code:02x}");
                assert!(number(&descriptor[16..]) >= 60);
            }
        }
    }
}

#[test]
fn one_command_is_described_by_the_bits_that_it_uses() {
    run(&mut Shelf::small().drive(), "
        a3 0c 01 08 0000 000000ff 00 00 => good | 00 03 0006 08 03 ffffff 00
        a3 0c 81 12 0000 000000ff 00 00 => good | 00 83 0006 12 01 ff ffff 00 000a 0000 00000000 0000003c
        a3 0c 02 5f 0006 000000ff 00 00 => good | 00 03 000a 5f 06 ff 0000 ffffffff 00
        a3 0c 02 5f 0007 000000ff 00 00 => good | 00 01 0000
        a3 0c 01 28 0000 000000ff 00 00 => good | 00 01 0000
        a3 0c 01 5f 0000 000000ff 00 00 => 5/24/00
        a3 0c 02 08 0000 000000ff 00 00 => 5/24/00
    ");
}

fn dump(drive: &mut Drive) -> String {
    let length = number(&ask(drive, &hex("3c 03 01 000000 000004 00")).0);
    let mut text = ask(drive, &hex("3c 02 01 000000 000010 00")).0;
    text.extend(ask(drive, &hex("3c 02 01 000010 00ffff 00")).0);
    assert_eq!(text.len() as u64, length);
    String::from_utf8(text).unwrap()
}

#[test]
fn a_dump_has_the_last_commands_and_is_taken_on_request_or_at_an_error() {
    let shelf = Shelf::small();
    let mut drive = quirky(&shelf, |quirks| quirks.no_memory = true);
    run(
        &mut drive,
        "
        3c 03 01 000000 000004 00 => good | 00 000000
        0a 00 000004 00 : feedface
        1d 10 00 0008 00 : 80 00 0004 0161 0000 => 5/26/00
        1d 10 00 0008 00 : 80 00 0004 0160 0000
        3c 02 02 000000 000010 00 => 5/24/00
        3c 02 01 00ffff 000010 00 => 5/24/00
    ",
    );
    let forced = dump(&mut drive);
    assert!(forced.contains("partition 0, block 1\n") && forced.contains("0a0000000400: good"));
    assert!(!forced.contains("feedface"));
    run(&mut drive, "8c 00 000000 00 00 00 0000 000000ff 0000 => 3/04/10");
    assert!(dump(&mut drive).ends_with("(3/04/10)\n"));
}

#[test]
fn the_self_test_finds_a_dead_channel() {
    let shelf = Shelf::small();
    run(&mut shelf.drive(), "1d 04 00 0000 00 \n 1d 20 00 0000 00 => 5/24/00");
    let mut options = DriveOptions::default();
    options.flaws.dead_channel = Some(3);
    run(&mut Drive::with(shelf.cartridge(), options), "1d 04 00 0000 00 => 4/3E/03");
}
