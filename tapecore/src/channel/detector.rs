//! The detectors, which estimate each cell's magnetization from the noisy samples.
//!
//! A sample depends on five cells, so the last four cells are the channel's state. The threshold
//! detector decides each cell at once and trusts its earlier decisions. The Viterbi detector keeps,
//! for each of the 16 states, the sequence of cells that ends in it with the least squared error.
//! After the last sample it traces the best sequence backwards.

use super::readback::{MEMORY_CELLS, RESPONSE};

/// A state is the last four cells, the oldest in its highest bit.
const STATES: usize = 1 << MEMORY_CELLS;

/// How samples become bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detector {
    /// The most likely sequence, by the Viterbi algorithm over 16 states.
    Viterbi,
    /// Each sample against a threshold, set by the decisions before it.
    Threshold,
}

/// The noiseless sample for each pattern of five cells, with the newest cell in the lowest bit.
const IDEAL: [f32; 2 * STATES] = {
    let mut ideal = [0.0; 2 * STATES];
    let mut index = 0;
    while index < ideal.len() * RESPONSE.len() {
        let cells = index / RESPONSE.len();
        let age = index % RESPONSE.len();
        ideal[cells] += if cells >> age & 1 == 1 { RESPONSE[age] } else { -RESPONSE[age] };
        index += 1;
    }
    ideal
};

impl Detector {
    pub(super) fn detect(self, samples: &[f32]) -> Vec<u8> {
        match self {
            Self::Viterbi => viterbi(samples),
            Self::Threshold => threshold(samples),
        }
    }
}

fn threshold(samples: &[f32]) -> Vec<u8> {
    let mut state = 0;
    let decide = |&sample: &f32| {
        let cell = usize::from(sample > (IDEAL[2 * state] + IDEAL[2 * state + 1]) / 2.0);
        state = (2 * state + cell) % STATES;
        cell as u8
    };
    samples.iter().map(decide).collect()
}

fn viterbi(samples: &[f32]) -> Vec<u8> {
    let mut costs = [1e6f32; STATES];
    costs[0] = 0.0;
    // For each sample and state, the cell that has just dropped out of the state on its best path.
    let mut oldest_cells = vec![[0u8; STATES]; samples.len()];
    for (index, (&sample, oldest)) in samples.iter().zip(&mut oldest_cells).enumerate() {
        let arriving: [f32; 2 * STATES] =
            std::array::from_fn(|cells| costs[cells / 2] + (sample - IDEAL[cells]).powi(2));
        for state in 0..STATES {
            let from_zero = arriving[state];
            let from_one = arriving[STATES + state];
            oldest[state] = u8::from(from_one < from_zero);
            costs[state] = if from_one < from_zero { from_one } else { from_zero };
        }
        if index % 64 == 0 {
            // Only differences matter, and small numbers keep them precise.
            costs = costs.map(|cost| cost - costs[0]);
        }
    }
    // The samples end with cells of 0, so the best path ends in state 0.
    let mut state = 0;
    let mut cells = vec![0; samples.len()];
    for (cell, oldest) in cells.iter_mut().zip(oldest_cells).rev() {
        *cell = state as u8 & 1;
        state = (usize::from(oldest[state]) * STATES + state) / 2;
    }
    cells
}
