//! The benchmark. Each part prints a table in Markdown.

mod catalog;
mod compare;
mod dedup;
mod growth;
mod history;
mod members;
mod snapshot;
mod spinning;
mod stages;
mod subject;
mod volumes;

use std::time::Instant;

const PARTS: [(&str, fn()); 13] = [
    ("stages", stages::run),
    ("large", compare::large_files),
    ("small", compare::small_files),
    ("store", compare::store),
    ("spinning", spinning::run),
    ("million", compare::million_files),
    ("growth", growth::run),
    ("members", members::run),
    ("dedup", dedup::run),
    ("encryption", compare::encryption),
    ("history", history::run),
    ("snapshot", snapshot::run),
    ("catalog", catalog::run),
];

fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if let Some(unknown) = chosen.iter().find(|word| PARTS.iter().all(|(name, _)| name != word)) {
        eprintln!("{unknown} is not a part; they are {}", PARTS.map(|(name, _)| name).join(", "));
        std::process::exit(2);
    }
    for (name, part) in PARTS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            println!("\n## {name}\n");
            part();
        }
    }
}

fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples: Vec<f64> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// To three significant digits.
fn figure(value: f64) -> String {
    format!("{value:.*}", (2.0 - value.log10().floor()).clamp(0.0, 6.0) as usize)
}

fn heading(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}
