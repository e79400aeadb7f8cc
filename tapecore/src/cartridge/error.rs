//! Why a cartridge could not be made or opened.

use std::io;

use super::envelope::FORMAT_VERSION;

/// A failure at the level of the cartridge's folder, before any drive is involved.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CartridgeError {
    /// Another process holds the lock.
    #[error("the cartridge is in use")]
    InUse,
    /// The folder has nothing in it.
    #[error("the folder is empty")]
    Empty,
    /// The folder holds something else.
    #[error("not a tapefs cartridge")]
    Unrelated,
    /// The folder has a cartridge's files, but none of them identifies the cartridge.
    #[error("its memory, servo track and format identification are all unreadable")]
    Unidentified,
    /// A later release wrote it.
    #[error(
        "cartridge format {0} is newer than this tapefs, which reads up to {FORMAT_VERSION}; upgrade tapefs"
    )]
    Newer(u32),
    /// The specification, whether asked for or read from the cartridge, is not a possible one.
    #[error("{0}")]
    Impossible(String),
    /// WORM or the write-protect tab forbids it.
    #[error("{0}")]
    Protected(&'static str),
    /// Its files cannot be changed, for a reason that is not the tab.
    #[error("the cartridge cannot be written: {0}")]
    Unwritable(String),
    /// The disk under the cartridge failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}
