//! The bytes of a cartridge's structures in format 1. A test that fails here means that released
//! cartridges would be misread: mend the code, never the bytes.
//!
//! In CBOR `aN` opens a map of N pairs and `8N` an array, and `1a` a number of four bytes. No two
//! fields of a structure have the same value here, so that an exchange of any two shows.

use serde::Serialize;
use serde_cbor::Value;

use super::fid::Fid;
use super::identity::Identity;
use super::memory::{EndOfData, Memory};
use super::{CartridgeType, envelope};
use crate::channel::servo::ManufacturerWord;
use crate::mechanics::Layout;
use crate::media::Media;
use crate::recording::dsit::{Dsit, OverwriteCounts, Tally, UCI_BYTES};

const RELEASED_MEMORY: &[u8] = include_bytes!("../../../tests/fixtures/format-1.tape/memory.a");
const RELEASED_SERVO: &[u8] = include_bytes!("../../../tests/fixtures/format-1.tape/servo");

const TALLY: Tally = Tally { objects: 4, filemarks: 3, host_bytes: 2, stored_bytes: 1 };
const PASSES: OverwriteCounts = OverwriteCounts { overwrites: 6, splits: 5 };

fn bytes_of(spaced_hex: &str) -> Vec<u8> {
    hex::decode(spaced_hex.replace(' ', "")).unwrap()
}

/// Text of under 24 bytes, in hexadecimal.
fn text(text: &str) -> String {
    format!("{:02x}{}", 0x60 + text.len(), hex::encode(text))
}

/// A map of under 24 text keys, in hexadecimal.
fn map(pairs: &[(&str, &str)]) -> String {
    let contents: String = pairs.iter().map(|(key, value)| text(key) + value).collect();
    format!("{:02x}{contents}", 0xa0 + pairs.len())
}

#[track_caller]
fn assert_stored_as(value: &impl Serialize, spaced_hex: &str) {
    assert_eq!(hex::encode(serde_cbor::to_vec(value).unwrap()), spaced_hex.replace(' ', ""));
}

fn identity_hex(cartridge_type: &str) -> String {
    map(&[
        ("media", &text("lto9")),
        ("capacity_bytes", "1a 01000000"),
        ("cartridge_type", &text(cartridge_type)),
        ("serial", "0a"),
        ("pancake", "0b"),
        ("lp1", "0c"),
    ])
}

fn identity(cartridge_type: &str) -> Identity {
    serde_cbor::from_slice(&bytes_of(&identity_hex(cartridge_type))).unwrap()
}

#[test]
fn an_identity_keeps_its_keys_and_their_meanings() {
    for (name, cartridge_type, worm) in
        [("rewritable", CartridgeType::Rewritable, 0), ("worm", CartridgeType::Worm, 1)]
    {
        let identity = identity(name);
        assert_stored_as(&identity, &identity_hex(name));

        let specification = identity.specification().unwrap();
        assert_eq!(specification.media.name, "lto9");
        assert_eq!(specification.capacity_bytes, 16 << 20);
        assert_eq!(specification.cartridge_type, cartridge_type);
        let maker = hex::encode("TAPEFS");
        let uci = format!("000000000000000a 000000000000000b {maker} 0000000c 000{worm}");
        assert_eq!(identity.uci()[..], bytes_of(&uci));
    }
}

#[test]
fn every_stored_name_of_media_is_known() {
    let names = "lto1 lto2 lto3 lto4 lto5 lto6 lto7 lto8 lto9 t10000c t10000d tr4 tr5";
    for name in names.split(' ') {
        assert_eq!(name.parse::<&Media>().unwrap().name, name);
    }
}

#[test]
fn the_servo_stores_an_identity_by_position() {
    for (name, position) in [("rewritable", "00"), ("worm", "01")] {
        let fields =
            format!("a6  00 {}  01 1a01000000  02 {position}  03 0a  04 0b  05 0c", text("lto9"));
        let word = ManufacturerWord { lpos: 12, worm: name == "worm", text: bytes_of(&fields) };
        assert_eq!(ManufacturerWord::read(&identity(name).to_servo()), Some(word));
    }
}

#[test]
fn a_released_servo_file_is_written_again_byte_for_byte() {
    let memory: Memory = envelope::open(RELEASED_MEMORY).unwrap().unwrap();
    assert!(RELEASED_SERVO.starts_with(&envelope::seal(&memory.identity.to_servo())));
}

#[test]
fn the_fid_keeps_its_keys_and_its_envelope() {
    let layout: Layout = serde_cbor::from_slice(&bytes_of("82 02 10")).unwrap();
    let fid = Fid { identity: identity("worm"), layout };
    let contents = map(&[("identity", &identity_hex("worm")), ("layout", "82 02 10")]);
    let envelope = format!("{} b6cffc78 00000001 0000005e {contents}", hex::encode("TAPECART"));
    assert_eq!(envelope::seal(&fid), bytes_of(&envelope));
}

#[test]
fn the_counts_in_memory_keep_their_keys() {
    let tally = map(&[
        ("objects", "04"),
        ("filemarks", "03"),
        ("host_bytes", "02"),
        ("stored_bytes", "01"),
    ]);
    assert_stored_as(&TALLY, &tally);
    assert_stored_as(&PASSES, &map(&[("overwrites", "06"), ("splits", "05")]));
}

/// Asserts that `written` has all that `released` has. Its maps may have further keys.
fn assert_keeps(written: &Value, released: &Value) {
    match (written, released) {
        (Value::Map(written), Value::Map(released)) => {
            for (key, value) in released {
                let kept = written.get(key).unwrap_or_else(|| panic!("{key:?} is not written"));
                assert_keeps(kept, value);
            }
        }
        (Value::Array(written), Value::Array(released)) => {
            assert_eq!(written.len(), released.len());
            for (kept, value) in written.iter().zip(released) {
                assert_keeps(kept, value);
            }
        }
        _ => assert_eq!(written, released),
    }
}

#[test]
fn memory_is_written_with_every_released_key_and_value() {
    let memory: Memory = envelope::open(RELEASED_MEMORY).unwrap().unwrap();
    let released: Value = envelope::open(RELEASED_MEMORY).unwrap().unwrap();
    let written: Value = envelope::open(&envelope::seal(&memory)).unwrap().unwrap();
    assert_keeps(&written, &released);

    let EndOfData { data_sets, segment_bytes, tally, .. } = memory.ends[1];
    assert_eq!((data_sets, segment_bytes, tally.objects), (3, 274_432, 17));
    assert_eq!(memory.change_reference, 2);
}

#[test]
fn a_dsit_keeps_its_offsets() {
    let dsit = Dsit {
        uci: [0xcc; UCI_BYTES],
        passes: PASSES,
        access_point: 7,
        length: 8,
        begun: TALLY,
        finished: Tally { objects: 12, filemarks: 11, host_bytes: 10, stored_bytes: 9 },
    };
    let pieces = [
        &"cc".repeat(28),
        "00000006 00000005", // overwrites, splits
        "00000007 00000008", // access point, length
        "0000000000000004 0000000000000003 0000000000000002 0000000000000001", // begun
        "000000000000000c 000000000000000b 000000000000000a 0000000000000009", // finished
        &"00".repeat(20),
    ];
    let stored = bytes_of(&pieces.concat());
    assert_eq!(dsit.to_bytes(), stored);
    assert_eq!(Dsit::parse(&stored), Some(dsit));
}
