//! What differs from one model of drive, or kind of cartridge, to the next.

use tapecore::CartridgeType::{Rewritable, Worm};

use crate::Shelf;
use crate::script::run;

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
