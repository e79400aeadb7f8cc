//! The machine that tapefs runs on: its mount table, its processes, and files on its disks.

pub mod child;
pub mod mount_table;
pub mod private;
pub mod xdg;
