//! The machine that tapefs runs on: its mount table, its processes, and files on its disks.

pub mod child;
pub mod mount_table;
pub mod passwords;
pub mod person;
pub mod private;
pub mod xdg;

/// An environment variable that tells a child of tapefs that it is the daemon.
pub const DAEMON_VARIABLE: &str = "TAPEFS_DAEMON";
