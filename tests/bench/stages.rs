//! Each stage's own rate on one core, with its data in the processor's cache.

use std::hint::black_box;
use std::process::Command;

use tapecore::codec::sldc;
use tapecore::recording::stages;
use tapefs_index::Digest;
use tapefs_tests::noise;
use tapefs_tests::scene::Scene;

use crate::{figure, heading, median, seconds};

const RECORD_BYTES: usize = 512 << 10;
const REPEATS: usize = 200;

pub fn run() {
    let random = noise(1, RECORD_BYTES);
    let mut scratch = noise(2, RECORD_BYTES);
    let binary =
        std::fs::read(std::env::current_exe().expect("it has a path")).expect("it can be read");
    let program = &binary[binary.len() / 2..][..RECORD_BYTES];
    let packed = [&random[..], program].map(sldc::compress);
    let mut rate = |work: &dyn Fn(&mut [u8])| {
        let time = median(
            (0..3).map(|_| seconds(|| (0..REPEATS).for_each(|_| work(black_box(&mut scratch))))),
        );
        (REPEATS * RECORD_BYTES) as f64 / time / 1e9
    };
    let mut rates = vec![
        ("memcpy", rate(&|bytes| bytes.copy_from_slice(&random))),
        ("CRC-32", rate(&|bytes| _ = black_box(crc32fast::hash(bytes)))),
        ("BLAKE3", rate(&|bytes| _ = black_box(Digest::of(bytes)))),
        ("SLDC in, random", rate(&|_| drop(black_box(sldc::compress(&random))))),
        ("SLDC out, random", rate(&|bytes| _ = black_box(sldc::decompress(&packed[0], bytes)))),
        ("SLDC in, machine code", rate(&|_| drop(black_box(sldc::compress(program))))),
        (
            "SLDC out, machine code",
            rate(&|bytes| _ = black_box(sldc::decompress(&packed[1], bytes))),
        ),
        ("C1", rate(&stages::c1)),
        ("C2", rate(&stages::c2)),
        ("Randomizer", rate(&stages::randomize)),
    ];
    let by_kernel: Vec<_> =
        stages::c1_by_each_kernel().map(|(name, c1)| (format!("C1, {name}"), rate(&c1))).collect();
    rates.extend(by_kernel.iter().map(|(name, rate)| (name.as_str(), *rate)));
    heading(&["Stage", "GB/s", "Share of memcpy"]);
    for (name, rate) in &rates {
        println!("| {name} | {} | {} |", figure(*rate), figure(rate / rates[0].1));
    }
    println!();
    beside_lz4();
}

/// SLDC and `lz4 -1` on every twentieth record of a tar of the Rust toolchain.
fn beside_lz4() {
    let scene = Scene::default();
    let tar = Command::new("sh").args(["-c", "tar -c -C \"$(rustc --print sysroot)\" ."]).output();
    let tar = tar.expect("the shell runs").stdout;
    let records: Vec<_> = tar.chunks(RECORD_BYTES).step_by(20).collect();
    let sample = records.concat();
    let rate = |work: &mut dyn FnMut()| {
        sample.len() as f64 / median((0..3).map(|_| seconds(&mut *work))) / 1e9
    };
    let packed: Vec<_> = records.iter().map(|record| sldc::compress(record)).collect();
    let mut scratch = vec![0; RECORD_BYTES];
    let figures = [
        rate(&mut || records.iter().for_each(|record| drop(black_box(sldc::compress(record))))),
        rate(&mut || {
            packed.iter().for_each(|stream| _ = black_box(sldc::decompress(stream, &mut scratch)))
        }),
        packed.iter().map(Vec::len).sum::<usize>() as f64 / sample.len() as f64,
    ];
    heading(&["The toolchain's tar", "In, GB/s", "Out, GB/s", "Share of its size"]);
    println!("| SLDC | {} |", figures.map(figure).join(" | "));

    std::fs::write(scene.path("sample"), &sample).expect("there is room");
    if !scene.attempt("type lz4").status.success() {
        return println!("\nlz4 is left out: install it.");
    }
    // It prints `-1 BYTES (RATIO) IN MB/s OUT MB/s NAME`.
    let printed = scene.sh(&format!("lz4 -q -b1 -B{RECORD_BYTES} sample 2>&1 | tail -1"));
    let words: Vec<_> = printed.split_whitespace().collect();
    let number = |index: usize| words[index].parse::<f64>().expect("lz4 prints a number there");
    let figures = [number(3) / 1e3, number(5) / 1e3, number(1) / sample.len() as f64];
    println!("| `lz4 -1` | {} |", figures.map(figure).join(" | "));
}
