//! The stages of recording, one at a time, for benchmarks. Each works in place on as many whole
//! rows as `bytes` holds.

use super::data_set::{self, Shape};
use super::row::{self, ROW_BYTES};

/// Gives each row its C1 parity.
pub fn c1(bytes: &mut [u8]) {
    row::rows_mut(bytes).iter_mut().for_each(row::add_c1);
}

/// Computes C2 parity for the largest data set that fits in `bytes`, if any does.
pub fn c2(bytes: &mut [u8]) {
    let rows = bytes.len() / ROW_BYTES;
    if let Some(shape) = (1..rows).rev().filter_map(Shape::new).find(|shape| shape.rows() <= rows) {
        data_set::add_c2(shape, row::rows_mut(bytes));
    }
}

/// Randomizes each row, or undoes that.
pub fn randomize(bytes: &mut [u8]) {
    row::rows_mut(bytes).iter_mut().for_each(row::randomize);
}
