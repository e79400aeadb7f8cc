//! Where data sets lie on the tape, and what it takes to get to them.

mod geometry;
mod mechanism;

pub(crate) use geometry::{Geometry, Layout};
pub(crate) use mechanism::Mechanism;
