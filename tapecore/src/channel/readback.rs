//! The readback signal: from the magnetization of each bit cell to noisy samples.
//!
//! A sample is a weighted sum of the last five cells (a partial response) plus Gaussian noise. The
//! medium also carries a little of each cell over into the next, which write equalization cancels.

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, StandardNormal};

/// The E²PR4 response, (1 - D)(1 + D)³: the weight of a cell in its own sample and the next four.
pub const RESPONSE: [f32; 5] = [1.0, 2.0, 0.0, -2.0, -1.0];
/// How many earlier cells affect a sample.
pub const MEMORY_CELLS: usize = RESPONSE.len() - 1;

/// The share of a cell that an equalizing pulse takes. The medium carries the same share of each
/// cell into the next, and a pulse against the write current in every cell without a transition
/// cancels that.
const PULSE_WIDTH: f32 = 0.125;

/// Returns one sample for each cell, and a few more in which the last cells die away. The cells
/// before and after `cells` are 0.
pub fn read_back(cells: &[u8], equalized: bool, snr_db: f64, seed: u64) -> Vec<f32> {
    let power: f32 = RESPONSE.iter().map(|tap| tap * tap).sum();
    let deviation = (power / 10f32.powf(snr_db as f32 / 10.0)).sqrt();
    let mut noise = StandardNormal.sample_iter(SmallRng::seed_from_u64(seed));
    let mut last_cell = 0;
    let mut recent = [-1.0f32; RESPONSE.len()];
    let sample = |&cell: &u8| {
        let polarity = f32::from(cell) * 2.0 - 1.0;
        let pulsed = !equalized || std::mem::replace(&mut last_cell, cell) == cell;
        // Without equalization the current is lowered throughout, to give the same level in a long
        // run.
        let current = if pulsed { polarity * (1.0 - 2.0 * PULSE_WIDTH) } else { polarity };
        let magnetization = (current + PULSE_WIDTH * recent[0]) / (1.0 - PULSE_WIDTH);
        recent.copy_within(..MEMORY_CELLS, 1);
        recent[0] = magnetization;
        let disturbance: f32 = noise.next().expect("noise is endless");
        RESPONSE.iter().zip(recent).map(|(tap, cell)| tap * cell).sum::<f32>()
            + deviation * disturbance
    };
    cells.iter().chain(&[0; 2 * MEMORY_CELLS]).map(sample).collect()
}
