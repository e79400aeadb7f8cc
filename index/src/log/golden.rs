//! The bytes of the log's structures in formats 1 and 2. A test that fails here means that released
//! volumes would be misread: mend the code, never the bytes.
//!
//! In CBOR `aN` opens a map of N pairs, `8N` an array, `4N` and `58 NN` bytes, and `6N` text. `f4`,
//! `f5` and `f6` are false, true and null. No two fields of a structure have the same value here,
//! so that an exchange of any two shows.

use std::sync::Arc;

use serde_bytes::ByteBuf;
use tapecore::{Block, Partition};
use uuid::Uuid;

use super::{
    Address, Body, Chain, Generation, Header, HistoryRow, Kind, Label, Landmark, MemberNumber,
    Membership, Object, Reason, Stage, Summary,
};
use crate::cbor::assert_stored_as;
use crate::tree::Totals;
use crate::tree::page::PackedPage;
use crate::{Digest, InodeNumber, Timestamp};

fn time() -> Timestamp {
    Timestamp::try_from((-2, 9)).unwrap()
}

const TIME: &str = "82 21 09";

fn label() -> Label {
    Label {
        id: Uuid::from_bytes([0x1d; 16]),
        name: "n".to_owned(),
        barcode: "B".to_owned(),
        formatted: time(),
        block_bytes: 4096,
        compression: false,
        data_partition: Partition(1),
        index_partition: Some(Partition(0)),
        ltfs: false,
    }
}

const LABEL_FIELDS: &str = concat!(
    "00 50 1d1d1d1d1d1d1d1d1d1d1d1d1d1d1d1d", // id
    "01 61 6e",                               // name
    "02 61 42",                               // barcode
    "03 82 21 09",                            // time formatted
    "04 19 1000",                             // block size
    "05 f4",                                  // compression
    "06 01",                                  // data partition
    "07 00",                                  // index partition
);

fn landmark() -> Landmark {
    Landmark {
        time: time(),
        reason: Reason::Sync,
        block: Block(12),
        base: Some(Block(11)),
        lost: true,
    }
}

const LANDMARK: &str = concat!(
    "a5",
    "00 82 21 09", // time
    "01 01",       // reason
    "02 0c",       // block
    "03 0b",       // the last snapshot before it
    "04 f5",       // lost
);

fn chain() -> Chain {
    Chain {
        generation: Generation(7),
        digest: Digest([0xcc; 32]),
        landmark: landmark(),
        base: Some(Block(13)),
        base_rows: 14,
        rows_since_base: 15,
        summary: None,
    }
}

fn chain_hex() -> String {
    [
        "a6",
        "00 07",                                  // generation
        &format!("01 58 20 {}", "cc".repeat(32)), // digest
        &format!("02 {LANDMARK}"),
        "03 0d", // the last snapshot
        "04 0e", // its rows
        "05 0f", // rows since
    ]
    .concat()
}

fn totals() -> Totals {
    Totals { next_inode: InodeNumber(18), data_bytes: 19, shared_bytes: None }
}

fn header() -> Header {
    Header {
        label: label(),
        partition: Partition(1),
        block: Block(20),
        kind: Kind::Snapshot { data_end: None },
        chain: chain(),
        totals: totals(),
        body_records: 21,
        body_rows: 22,
        body_digest: Digest([0xbb; 32]),
        membership: None,
    }
}

fn header_hex() -> String {
    [
        "a9",
        &format!("00 a8 {LABEL_FIELDS}"),
        "01 01",             // partition
        "02 14",             // block
        "03 a1 01 a1 00 f6", // kind
        &format!("04 {}", chain_hex()),
        "05 a2 00 12 01 13", // totals: next inode, file data
        "06 15",             // body records
        "07 16",             // body rows
        &format!("08 58 20 {}", "bb".repeat(32)),
    ]
    .concat()
}

fn bytes_of(spaced_hex: &str) -> Vec<u8> {
    hex::decode(spaced_hex.replace(' ', "")).unwrap()
}

/// A label's or a header's record.
fn sealed(magic: &[u8], version: u8, cbor_hex: &str) -> Object {
    let covered = [magic, &[0, 0, 0, version], &bytes_of(cbor_hex)].concat();
    Object::record([&covered[..], blake3::hash(&covered).as_bytes()].concat())
}

#[test]
fn a_label_has_its_ninth_field_only_if_it_is_dual() {
    assert_stored_as(&label(), &["a8", LABEL_FIELDS]);
    assert_stored_as(&Label { ltfs: true, ..label() }, &["a9", LABEL_FIELDS, "08 f5"]);
}

#[test]
fn a_label_of_one_partition_has_null_for_the_index_partition() {
    let fields = LABEL_FIELDS.replace("07 00", "07 f6");
    assert_stored_as(&Label { index_partition: None, ..label() }, &["a8", &fields]);
}

#[test]
fn a_reason_is_stored_by_position() {
    assert_stored_as(&Reason::Format, &["00"]);
    assert_stored_as(&Reason::Sync, &["01"]);
    assert_stored_as(&Reason::Automatic, &["02"]);
    assert_stored_as(&Reason::Unmount, &["03"]);
    assert_stored_as(&Reason::Recovery, &["04"]);
    assert_stored_as(&Reason::Repair, &["05"]);
    assert_stored_as(&Reason::Ltfs, &["06"]);
}

#[test]
fn a_kind_of_log_entry_is_stored_by_position() {
    let commit = Kind::Commit {
        generation: Generation(8),
        time: time(),
        reason: Reason::Unmount,
        summary: None,
    };
    assert_stored_as(&commit, &["a1 00", "a3", "00 08", "01", TIME, "02 03"]);
    assert_stored_as(&Kind::Snapshot { data_end: Some(Block(17)) }, &["a1 01", "a1 00 11"]);
    assert_stored_as(&Kind::Snapshot { data_end: None }, &["a1 01", "a1 00 f6"]);
}

#[test]
fn a_header_and_its_parts_keep_their_positions() {
    assert_stored_as(&landmark(), &[LANDMARK]);
    assert_stored_as(&chain(), &[&chain_hex()]);
    assert_stored_as(&header(), &[&header_hex()]);
}

#[test]
fn a_partition_opens_with_vol1_a_filemark_and_the_sealed_label() {
    let vol1 = format!("{:24}{:55}4", "VOL1B", "TAPEFS");
    let own = sealed(b"TAPEFSLB", 1, &format!("a8 {LABEL_FIELDS}"));
    assert_eq!(
        super::LabelRecord::plain(label(), Membership::first(&label())).objects(Partition(0)),
        [Object::record(vol1.into()), Object::Filemark, own]
    );
}

#[test]
fn a_log_entry_is_a_filemark_the_sealed_header_and_pages_after_their_lengths() {
    let page = PackedPage {
        table: 4,
        from: ByteBuf::from([0xaa]),
        rows: 5,
        frame: ByteBuf::from([0xfe, 0xff]).into(),
    };
    let body = bytes_of(concat!(
        "0000000c a4",
        "00 04",      // table
        "01 41 aa",   // lower bound
        "02 05",      // rows
        "03 42 feff", // frame
    ));
    let (objects, _) = header().seal(Body::new(vec![page], totals(), 4096));
    assert_eq!(
        objects,
        [Object::Filemark, sealed(b"TAPEFSIX", 1, &header_hex()), Object::record(body)]
    );
}

fn summary() -> Option<Arc<Summary>> {
    Some(Arc::new(Summary {
        stint: None,
        files_added: 5,
        bytes_added: 6,
        note: Some("n".to_owned().try_into().unwrap()),
        stage: Some(Stage::Finished),
        exit_status: Some(23),
    }))
}

const SUMMARY: &str = concat!(
    "a5", "00 05",    // files added
    "01 06",    // bytes added
    "02 61 6e", // note
    "03 01",    // stage
    "04 17",    // exit status
);

#[test]
fn a_summary_is_a_last_field_of_a_commit_of_a_chain_and_of_a_row_of_the_history() {
    let commit = Kind::Commit {
        generation: Generation(8),
        time: time(),
        reason: Reason::Unmount,
        summary: summary(),
    };
    assert_stored_as(&commit, &["a1 00", "a4", "00 08", "01", TIME, "02 03", "03", SUMMARY]);
    let chain = Chain { summary: summary(), ..chain() };
    assert_stored_as(&chain, &[&chain_hex().replacen("a6", "a7", 1), "06", SUMMARY]);
    let row = HistoryRow::new(landmark(), summary());
    assert_stored_as(&row, &[&LANDMARK.replacen("a5", "a6", 1), "05", SUMMARY]);
    assert_stored_as(&HistoryRow::from(landmark()), &[LANDMARK]);
    assert_stored_as(&Summary::default(), &["a5 00 00 01 00 02 f6 03 f6 04 f6"]);
    assert_stored_as(&[Stage::UnderWay, Stage::Finished, Stage::CutOff], &["83 00 01 02"]);
}

fn membership() -> Membership {
    Membership { set: Uuid::from_bytes([0x5e; 16]), number: MemberNumber(3), restarted: 4 }
}

const MEMBERSHIP: &str = concat!(
    "a3",
    "00 50 5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e", // the set's id
    "01 03",                                  // number
    "02 04",                                  // when it was restarted
);

#[test]
fn a_later_members_label_is_of_version_2_and_is_paired_with_its_membership() {
    let own = sealed(b"TAPEFSLB", 2, &format!("82 a8 {LABEL_FIELDS} {MEMBERSHIP}"));
    assert_eq!(super::LabelRecord::plain(label(), membership()).objects(Partition(0))[2], own);
}

#[test]
fn a_header_in_a_set_is_of_version_2_and_has_the_membership_as_its_tenth_field() {
    let header = Header { membership: Some(membership()), ..header() };
    let (objects, _) = header.seal(Body::new(Vec::new(), totals(), 4096));
    let fields = header_hex().replacen("a9", "aa", 1);
    assert_eq!(objects[1], sealed(b"TAPEFSIX", 2, &format!("{fields} 09 {MEMBERSHIP}")));
}

#[test]
fn a_header_of_a_volume_that_deduplicates_is_of_version_2_and_has_a_third_total() {
    let totals = Totals { shared_bytes: Some(20), ..totals() };
    assert_stored_as(&totals, &["a3", "00 12", "01 13", "02 14"]);
    let (objects, _) = Header { totals, ..header() }.seal(Body::new(Vec::new(), totals, 4096));
    let Object::Record(record) = &objects[1] else { panic!("a header is a record") };
    assert_eq!(record[8..12], [0, 0, 0, 2]);
}

#[test]
fn an_address_has_the_member_above_40_bits_of_block() {
    let address = Address::new(MemberNumber(3), Block(0x0102));
    assert_stored_as(&address.in_log(), &["1b 000003 0000000102"]);
}
