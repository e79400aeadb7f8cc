//! From magnetization to noisy samples: the write current, the head and the medium.

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, StandardNormal};

/// E²PR4, (1 - D)(1 + D)³: how one cell shows in this sample and the next four.
pub const RESPONSE: [f32; 5] = [1.0, 2.0, 0.0, -2.0, -1.0];
pub const MEMORY: usize = RESPONSE.len() - 1;

/// The share of a cell that an equalizing pulse takes. The medium lets each cell linger by just so
/// much, and a pulse against the current in every cell without a transition cancels that.
const PULSE_WIDTH: f32 = 0.125;

/// One sample for each cell, and a few for the tail. Cells before and after are 0.
pub fn read_back(cells: &[u8], equalized: bool, snr_db: f64, seed: u64) -> Vec<f32> {
    let power: f32 = RESPONSE.iter().map(|tap| tap * tap).sum();
    let deviation = (power / 10f32.powf(snr_db as f32 / 10.0)).sqrt();
    let mut noise = StandardNormal.sample_iter(SmallRng::seed_from_u64(seed));
    let (mut last_cell, mut recent) = (0, [-1.0f32; RESPONSE.len()]);
    let sample = |&cell: &u8| {
        let polarity = f32::from(cell) * 2.0 - 1.0;
        let pulsed = !equalized || std::mem::replace(&mut last_cell, cell) == cell;
        // Without equalization the current is simply turned down, to give the same level in a long run.
        let current = if pulsed { polarity * (1.0 - 2.0 * PULSE_WIDTH) } else { polarity };
        let magnetization = (current + PULSE_WIDTH * recent[0]) / (1.0 - PULSE_WIDTH);
        recent.copy_within(..MEMORY, 1);
        recent[0] = magnetization;
        let disturbance: f32 = noise.next().expect("noise is endless");
        RESPONSE.iter().zip(recent).map(|(tap, cell)| tap * cell).sum::<f32>()
            + deviation * disturbance
    };
    cells.iter().chain(&[0; 2 * MEMORY]).map(sample).collect()
}
