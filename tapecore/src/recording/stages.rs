//! The stages of recording, one at a time, for benchmarks. Each works in place on as many whole
//! rows as `bytes` holds.

use super::data_set::{self, Shape};
use super::row::{self, ROW_BYTES};
use crate::codec::galois::Kernels;

/// Gives each row its C1 parity.
pub fn c1(bytes: &mut [u8]) {
    row::rows_mut(bytes).iter_mut().for_each(row::add_c1);
}

/// The name of each set of vector kernels that this processor can run, the fastest first, with [`c1`] done by it.
pub fn c1_by_each_kernel() -> impl Iterator<Item = (&'static str, impl Fn(&mut [u8]))> {
    Kernels::available().map(|kernels| {
        let each_row = move |bytes: &mut [u8]| {
            row::rows_mut(bytes).iter_mut().for_each(|row| row::add_c1_with(kernels, row));
        };
        (kernels.name(), each_row)
    })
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
