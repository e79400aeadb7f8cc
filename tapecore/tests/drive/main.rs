//! The emulated drive, tested from outside through the `Device` trait.

mod accelerator;
mod access_order;
mod cartridge;
mod changer;
mod corners;
mod diagnostics;
mod encryption;
mod generations;
mod hardware;
mod iscsi;
mod left_behind;
mod library;
mod lto;
mod model;
mod modes;
mod quirks;
mod reservations;
mod script;
mod stt20000a;
mod transport;
mod worm;
mod writers;

use std::path::PathBuf;
use std::sync::Arc;

use tapecore::scsi::Sense;
use tapecore::{
    Cartridge, CartridgeType, Device, Drive, DriveOptions, Folder, Specification, Tape, Transfer,
};

/// A cartridge in a folder that goes away with it.
struct Shelf(tempfile::TempDir);

impl Shelf {
    fn new(media: &str, capacity_bytes: u64, cartridge_type: CartridgeType) -> Self {
        let shelf = Self(tempfile::tempdir().unwrap());
        let specification =
            Specification { media: media.parse().unwrap(), capacity_bytes, cartridge_type };
        Cartridge::create(shelf.folder(), specification).unwrap();
        shelf
    }

    fn small() -> Self {
        Self::new("lto9", 64 << 20, CartridgeType::Rewritable)
    }

    fn folder(&self) -> Arc<Folder> {
        Arc::new(Folder::open(self.0.path()).unwrap())
    }

    fn cartridge(&self) -> Cartridge {
        Cartridge::open(self.folder()).unwrap()
    }

    fn drive(&self) -> Drive {
        Drive::new(self.cartridge())
    }

    fn drive_of(&self, model: &str) -> Drive {
        let mut options = DriveOptions::default();
        options.model = Some(model.parse().unwrap());
        Drive::with(self.cartridge(), options)
    }

    fn tape(&self) -> Tape {
        Tape::open(self.drive()).unwrap()
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = std::fs::read(self.file(name)).unwrap();
        change(&mut bytes);
        std::fs::write(self.file(name), bytes).unwrap();
    }

    /// Appends records to partition 0, each flushed into data sets of its own.
    fn append(&self, records: &[Vec<u8>]) {
        let mut tape = self.tape();
        tape.locate_end(tapecore::Partition(0)).unwrap();
        for record in records {
            tape.write(record).unwrap();
            tape.flush().unwrap();
        }
    }
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

/// A big-endian field.
fn number(field: &[u8]) -> u64 {
    field.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Runs a command that takes data in, or none.
fn ask(drive: &mut (impl Device + ?Sized), command: &[u8]) -> (Vec<u8>, Option<Sense>) {
    let mut data = vec![0; 1 << 20];
    let completion = drive.execute(command, Transfer::In(&mut data)).unwrap();
    data.truncate(completion.received);
    (data, Sense::parse(&completion.sense))
}

/// Runs a command that sends data out.
fn tell(drive: &mut Drive, command: &[u8], data: &[u8]) -> Option<Sense> {
    Sense::parse(&drive.execute(command, Transfer::Out(data)).unwrap().sense)
}

/// Sense as `key/code/qualifier`, or `good`.
fn brief(sense: Option<Sense>) -> String {
    sense.map_or("good".into(), |sense| {
        format!("{:X}/{:02X}/{:02X}", sense.key.0, sense.code.0 >> 8, sense.code.0 & 0xff)
    })
}
