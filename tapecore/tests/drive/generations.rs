//! What differs from one model of drive, or kind of cartridge, to the next.

use tapecore::CartridgeType::{Rewritable, Worm};
use tapecore::Drive;

use crate::quirks::quirky;
use crate::script::run;
use crate::{Shelf, ask, hex};

/// The drive's virtual clock.
pub fn clock_seconds(drive: &mut Drive) -> f64 {
    let page = ask(drive, &hex("4d 00 79 0000 f000 0010 00")).0;
    u64::from_be_bytes(page[8..].try_into().unwrap()) as f64 / 1e6
}

#[test]
fn m8_and_lto_10_go_only_in_their_own_drives_and_can_be_partitioned() {
    for (media, cartridge_type, medium_type, density, own, others) in [
        ("m8", Rewritable, "78", "5d", "lto8", ["lto7", "lto9"]),
        ("lto10", Rewritable, "a8", "62", "lto10", ["lto8", "lto9"]),
        ("lto10", Worm, "ac", "62", "lto10", ["lto8", "lto9"]),
        ("lto10p", Rewritable, "a9", "63", "lto10", ["lto8", "lto9"]),
    ] {
        let shelf = Shelf::new(media, 64 << 20, cartridge_type);
        let script = format!(
            "1a 00 11 00 ff 00 => good | .. {medium_type} 10 08 {density} 000000 00000000 11 0e 03 *
            0a 00 000001 00 : 07"
        );
        run(&mut shelf.drive_of(own), &script);
        for other in others {
            run(&mut shelf.drive_of(other), "00 00 000000 00 => 3/30/00");
        }
    }
    run(&mut Shelf::small().drive_of("lto10"), "00 00 000000 00 => 3/30/00");
}

#[test]
fn only_the_default_format_of_an_lto_9_cartridge_calibrates_it() {
    for (media, model, expected) in [
        ("lto9", "lto9", [2400.0, 0.0, 2400.0]),
        ("lto8", "lto9", [0.0; 3]),
        ("lto10", "lto10", [0.0; 3]),
    ] {
        let shelf = Shelf::new(media, 64 << 20, Rewritable);
        let mut drive = shelf.drive_of(model);
        let seconds = [0, 1, 2].map(|format_type| {
            let before = clock_seconds(&mut drive);
            run(&mut drive, &format!("04 00 0{format_type} 0000 00"));
            clock_seconds(&mut drive) - before
        });
        assert_eq!(seconds, expected, "{media}");
    }
}

#[test]
fn an_lto_8_drive_has_a_revision_that_the_reference_ltfs_accepts() {
    let shelf = Shelf::new("lto8", 64 << 20, Rewritable);
    for hardware in [false, true] {
        let mut drive = quirky(&shelf, |quirks| quirks.hardware = hardware);
        let revision = ask(&mut drive, &hex("12 00 00 0024 00")).0.split_off(32);
        assert!(revision.as_slice() >= b"HB81".as_slice());
        assert_eq!(revision.to_ascii_uppercase().starts_with(b"EMU"), !hardware);
    }
}
