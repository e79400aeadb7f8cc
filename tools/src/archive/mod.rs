//! The work behind the commands. It shows progress and notes as it goes, and returns its results for
//! the commands to print.
//!
//! The commands define the flags. One type here, [`checksums::Algorithm`], is also a flag's value.

pub mod catalog;
pub mod check;
pub mod checksums;
pub mod compare;
pub mod copy;
pub mod file_backend;
pub mod inventory;
pub mod manifests;
pub mod map;
pub mod members;
pub mod mirror;
pub mod plan;
pub mod reclaim;
pub mod restore;
pub mod selection;
pub mod selftest;
pub mod source;
pub mod store;
