//! Restoring scattered files on a drive that does not say where a block is.

use std::sync::Arc;

use tapecore::mechanics::Motion;
use tapecore::{Cartridge, CartridgeType, Drive, DriveOptions, Quirks, Tape};
use tapefs_index::{Error, Event, InodeNumber, Order, Verdict, Volume};
use tapefs_tests::disk::Disk;
use tapefs_tests::model::put;
use tapefs_tests::noise;

/// A model with about 4,000 data sets. Each file is synced, and so takes one of them.
const CAPACITY_BYTES: u64 = 10_000_000_000;

fn full_tape(media: &str) -> (Arc<Disk>, Vec<InodeNumber>) {
    let disk = Disk::formatted(media, CAPACITY_BYTES, CartridgeType::Rewritable);
    let filesystem = disk.mount().unwrap().0;
    let mut files = Vec::new();
    while filesystem.space().free_bytes > CAPACITY_BYTES / 100 {
        let number = files.len() as u64;
        files.push(put(&filesystem, &number.to_string(), &noise(number, 100)).unwrap());
        // The second waits out any snapshot, so that the layout is the same in every run.
        filesystem.sync().and_then(|()| filesystem.sync()).unwrap();
    }
    filesystem.close().unwrap();
    (disk, files)
}

/// The time on the drive's clock for reading `files`, less that of streaming their data sets.
fn positioning_seconds(
    disk: &Arc<Disk>,
    files: &[InodeNumber],
    order: Order,
    quirks: Quirks,
) -> f64 {
    let mut options = DriveOptions::default();
    options.quirks = quirks;
    let drive = Drive::with(Cartridge::open(disk.clone()).unwrap(), options);
    let mut volume = Volume::open(Tape::open(drive).unwrap()).unwrap();
    assert!(volume.tape().head_place().unwrap().is_none(), "C6h is switched off");
    let tree = volume.load().unwrap().tree;
    let route = volume.route(&tree, files.iter().copied(), order).unwrap();
    let start = volume.tape().statistics().unwrap().tape_seconds;
    let mut matched = 0;
    let count = |event: Event<'_>| {
        matched += usize::from(matches!(event, Event::End(_, Verdict::Matched)));
        Ok::<_, Error>(())
    };
    volume.sweep(&tree, &route, count).unwrap();
    assert_eq!(matched, files.len());
    let seconds = volume.tape().statistics().unwrap().tape_seconds - start;
    drop(volume);

    let mut tape = Tape::open(disk.drive().unwrap()).unwrap();
    let motion = Motion::new(tape.media().unwrap().unwrap());
    let streaming = route.legs.iter().map(|leg| {
        let place = tape.place_of(tree.label().data_partition, leg.blocks.start);
        let [start, end] = place.unwrap().unwrap();
        motion.streaming_seconds(start, end)
    });
    seconds - streaming.sum::<f64>()
}

fn costs_a_fifth_of_block_order(media: &str, means: &str, mut quirks: Quirks) {
    quirks.no_report_place = true;
    let (disk, files) = full_tape(media);
    for seed in 0..5 {
        let chosen = fastrand::Rng::with_seed(seed).choose_multiple(files.iter().copied(), 100);
        let best = positioning_seconds(&disk, &chosen, Order::Best, quirks);
        let by_block = positioning_seconds(&disk, &chosen, Order::Block, quirks);
        println!("{media}, by {means}: {best:.0} s, {:.3} of block order", best / by_block);
        assert!(best <= 0.2 * by_block);
    }
}

#[test]
fn by_recommended_access_order_100_scattered_files_cost_a_fifth_of_block_order() {
    let mut quirks = Quirks::default();
    quirks.no_wrap_positions = true;
    costs_a_fifth_of_block_order("lto9", "recommended access order", quirks);
}

#[test]
fn by_the_ends_of_wraps_100_scattered_files_cost_a_fifth_of_block_order() {
    costs_a_fifth_of_block_order("lto7", "the ends of wraps", Quirks::default());
}
