//! What the client logs. This is a program of its own, because `tracing` caches for the whole
//! process which events are off.

use std::fmt::Debug;
use std::sync::{Arc, Mutex};

use tapecore::{Block, Cartridge, Drive, Folder, Found, Partition, Specification, Tape};
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

/// Keeps each event as a line of `name=value` fields.
struct Collector(Arc<Mutex<Vec<String>>>);

impl Subscriber for Collector {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            line += &format!("{field}={value:?} ");
        });
        self.0.lock().unwrap().push(line);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[test]
fn commands_are_logged_with_their_status_sense_and_time_but_not_their_data() {
    let lines = Arc::new(Mutex::new(Vec::new()));
    tracing::subscriber::set_global_default(Collector(lines.clone())).unwrap();

    let path = tempfile::tempdir().unwrap();
    let folder = Arc::new(Folder::open(path.as_ref()).unwrap());
    let cartridge = Cartridge::create(folder, Specification::new("lto9".parse().unwrap())).unwrap();
    let mut tape = Tape::open(Drive::new(cartridge)).unwrap();
    tape.write(b"a secret").unwrap();
    tape.flush().unwrap();
    tape.locate(Partition(0), Block(0)).unwrap();
    assert_eq!(tape.read(1024).unwrap(), Found::Record(b"a secret".to_vec()));
    assert_eq!(tape.read(1024).unwrap(), Found::EndOfData);

    let lines = lines.lock().unwrap().clone();
    let log = lines.join("\n");
    let has_line =
        |parts: &[&str]| lines.iter().any(|line| parts.iter().all(|part| line.contains(part)));
    assert!(has_line(&["message=WRITE ", "bytes_out=8 ", "status=GOOD", "elapsed="]), "{log}");
    assert!(has_line(&["message=READ ", "status=CHECK_CONDITION", "blank check"]), "{log}");
    for data in ["a secret".to_owned(), hex::encode("a secret"), format!("{:?}", b"a secret")] {
        assert!(!log.contains(&data), "{log}");
    }
}
