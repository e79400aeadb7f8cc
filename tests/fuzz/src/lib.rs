//! What the fuzz targets do with their input. Each puts the checksums right, so that the input
//! reaches the parser behind them, and uses only public interfaces.

mod drive;
mod encryption;
mod ltfs;
mod records;
mod volume;

use tapecore::codec::sldc;

pub struct Target {
    name: &'static str,
    /// Must not panic, whatever it is given. True if the input was accepted.
    pub run: fn(&[u8]) -> bool,
    /// Valid inputs to start from.
    seeds: fn() -> Vec<Vec<u8>>,
}

pub const SLDC: Target = Target {
    name: "sldc",
    run: |input| {
        let mut output = vec![0; input.len()];
        assert_eq!(sldc::decompress(&sldc::compress(input), &mut output), Ok(input.len()));
        assert!(output == input);
        sldc::decompress(input, &mut [0; 20_000]).is_ok()
    },
    seeds: || {
        [b"abcabcabc abcabc".repeat(300), tapefs_tests::noise(1, 5000)]
            .map(|record| sldc::compress(&record))
            .into()
    },
};
pub const DATA_SET: Target =
    Target { name: "data_set", run: drive::data_sets, seeds: drive::data_set_seeds };
pub const COMMAND: Target =
    Target { name: "command", run: drive::commands, seeds: drive::command_seeds };
pub const LABEL: Target = Target { name: "label", run: volume::label, seeds: volume::label_seeds };
pub const INDEX: Target = Target { name: "index", run: volume::index, seeds: volume::index_seeds };

pub const LTFS: Target = Target { name: "ltfs", run: ltfs::volume, seeds: ltfs::seeds };
pub const ENCRYPTION: Target =
    Target { name: "encryption", run: encryption::run, seeds: encryption::seeds };

/// Comes between the parts of an input that has several.
const SEPARATOR: &[u8] = b"\n--\n";

fn parts(mut input: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let Some(at) = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) {
        parts.push(&input[..at]);
        input = &input[at + SEPARATOR.len()..];
    }
    parts.push(input);
    parts
}

impl Target {
    /// Writes the seeds into the corpus that cargo-fuzz keeps for this target.
    pub fn plant(&self) {
        let corpus =
            std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(self.name);
        for (number, seed) in (self.seeds)().iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{number}")), seed)
                .expect("cargo-fuzz has made the folder");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn survives(target: Target, runs: usize) {
        let seeds = (target.seeds)();
        assert!(seeds.iter().all(|seed| (target.run)(seed)), "a seed is refused");
        let mut random = fastrand::Rng::with_seed(7);
        let accepted =
            (0..runs).filter(|_| {
                let mut input = random.choice(&seeds).unwrap().clone();
                for _ in 0..random.usize(1..4) {
                    let at = random.usize(..input.len());
                    match random.u8(..8) {
                        0 => drop(input.splice(
                            at..=at,
                            [0x1b].into_iter().chain(random.u64(..).to_be_bytes()),
                        )),
                        1 => input.insert(at, random.u8(..)),
                        2..5 => input[at] ^= 1 << random.u8(..8),
                        _ => input[at] = [0, 1, 0xff, random.u8(..)][random.usize(..4)],
                    }
                }
                (target.run)(&input)
            });
        assert!((1..runs).contains(&accepted.count()), "some mutants should pass and some not");
    }

    #[test]
    fn sldc_survives_mutants() {
        survives(SLDC, 10_000);
    }

    #[test]
    fn data_sets_survive_mutants() {
        survives(DATA_SET, 1500);
    }

    #[test]
    fn commands_survive_mutants() {
        survives(COMMAND, 1500);
    }

    #[test]
    fn encryption_survives_mutants() {
        survives(ENCRYPTION, 2000);
    }

    #[test]
    fn labels_survive_mutants() {
        survives(LABEL, 5000);
    }

    #[test]
    fn ltfs_survives_mutants() {
        survives(LTFS, 10_000);
    }

    #[test]
    fn the_index_survives_mutants() {
        survives(INDEX, 10_000);
    }
}
