//! Makes files and folders that only their owner can read. Anything that holds the names or
//! contents of a volume's files is made here, since a backup may contain anybody's secrets.

use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

/// Makes a folder and any missing parents. One that exists keeps its mode.
pub fn make_folders(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// As [`std::fs::write`]. A file that is there already keeps its mode.
pub fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
    let mut file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    file.write_all(contents.as_ref())
}

/// Opens a file to append to, and makes it if it is missing. One that exists keeps its mode.
pub fn append(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(path)
}
