//! The work behind the commands, apart from their arguments and their output.

pub mod catalog;
pub mod check;
pub mod checksums;
pub mod copy;
pub mod file_backend;
pub mod map;
pub mod plan;
pub mod restore;
pub mod selection;
pub mod selftest;
