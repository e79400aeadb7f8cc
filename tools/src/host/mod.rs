//! The machine that tapefs runs on: its mount table, and files on its disks.

pub mod mount_table;
pub mod private;
pub mod xdg;
