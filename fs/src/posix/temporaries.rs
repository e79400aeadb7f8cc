//! Refuses rsync's temporary file for an update that the WORM rules will not allow.
//!
//! rsync writes a file under a temporary name, and renames it when it is complete. If WORM is bound
//! to refuse that rename, the data would use up tape for nothing, and again on every run. So such a
//! temporary file is refused when it is created.

use tapefs_index::{InodeNumber, Name};

use crate::state::State;
use crate::worm::temporary_file_stem;
use crate::{Error, Filesystem, Result};

/// A stem at least this long may be only the start of the real name. rsync shortens a long name to
/// make room for the ending, and then cuts it back to a whole character.
const MAYBE_CUT_BYTES: usize = 240;

impl Filesystem {
    /// Refuses a new name if it is rsync's temporary file for an update that WORM will not allow.
    ///
    /// The name alone does not tell: `profile` and `.profile` have the same temporary names, and
    /// one may be sealed while the other is new. But rsync keeps open the file that it is updating,
    /// so only an open file counts.
    pub(crate) fn refuse_futile_temporary(
        &self,
        directory: InodeNumber,
        name: &[u8],
        is_open: impl Fn(InodeNumber) -> bool,
    ) -> Result<()> {
        let Some(stem) = temporary_file_stem(name) else {
            return Ok(());
        };
        let state = self.shared.lock();
        if !state.worm.is_enforced() {
            return Ok(());
        }
        for name in state.names_with_stem(directory, stem)? {
            if let Some((number, inode)) = state.tree.lookup(directory, &name)?
                && is_open(number)
                && !inode.is_directory()
                && !state.worm.is_replaceable(number, &inode)
            {
                return Err(Error::Sealed);
            }
        }
        Ok(())
    }
}

impl State {
    /// The names from which rsync could have made `stem`. It drops a name's leading dot.
    fn names_with_stem(&self, directory: InodeNumber, stem: &[u8]) -> Result<Vec<Name>> {
        let starts = [stem.to_vec(), [b".", stem].concat()];
        if stem.len() < MAYBE_CUT_BYTES {
            return Ok(starts.iter().filter_map(|start| Name::new(start)).collect());
        }
        let mut names = Vec::new();
        for row in self.tree.entries(directory) {
            let (name, _) = row?;
            if starts.iter().any(|start| name.starts_with(start)) {
                names.push(name);
            }
        }
        Ok(names)
    }
}
