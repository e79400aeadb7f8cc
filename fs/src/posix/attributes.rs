//! `stat`, and the calls that set what it shows.

use tapefs_index::{Inode, InodeNumber, Timestamp};

use crate::space::Need;
use crate::state::State;
use crate::{AttributeChanges, Filesystem, Result};

const SET_USER_ID: u16 = 0o4000;
pub(super) const SET_GROUP_ID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// What `stat` shows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The inode's number, which stays the same across mounts.
    pub number: InodeNumber,
    /// The inode as it is stored.
    pub inode: Inode,
    /// How many of the file's bytes are not in holes.
    pub data_bytes: u64,
}

impl Filesystem {
    /// An inode's attributes, as for `stat`.
    pub fn attributes(&self, number: InodeNumber) -> Result<Attributes> {
        let state = self.shared.lock();
        Ok(state.attributes_of(number, state.tree.inode(number)?))
    }

    /// Changes an inode's attributes, as for `chmod`, `chown`, `truncate` and `utimens`, and
    /// returns them as they then are.
    pub fn set_attributes(
        &self,
        number: InodeNumber,
        changes: &AttributeChanges,
    ) -> Result<Attributes> {
        self.change(Need::Metadata, |state| {
            let before = state.tree.inode(number)?;
            state.worm.allow_attributes(number, &before, changes)?;
            if state.worm.is_sealed(number) && !before.is_directory() {
                return Ok(state.attributes_of(number, before));
            }
            if let Some(size) = changes.size {
                state.resize(number, size)?;
            }
            let inode = changes.applied_to(&state.tree.inode(number)?);
            if inode.permissions != before.permissions {
                state.match_acl_to_mode(number, inode.permissions)?;
            }
            let inode = state.put_changed(number, inode)?;
            Ok(state.attributes_of(number, inode))
        })
    }

    /// Clears the set-user-ID and set-group-ID bits, as a write by an unprivileged user must. The
    /// latter is cleared only if the group may execute the file. Returns true if any bit was
    /// cleared.
    pub fn drop_set_id_bits(&self, number: InodeNumber) -> Result<bool> {
        let permissions = self.attributes(number)?.inode.permissions;
        let group_bit = if permissions & GROUP_EXECUTE == 0 { 0 } else { SET_GROUP_ID };
        let dropped = permissions & (SET_USER_ID | group_bit);
        if dropped != 0 {
            let changes = AttributeChanges {
                permissions: Some(permissions & !dropped),
                ..Default::default()
            };
            self.set_attributes(number, &changes)?;
        }
        Ok(dropped != 0)
    }
}

impl State {
    pub(super) fn attributes_of(&self, number: InodeNumber, inode: Inode) -> Attributes {
        let data_bytes = match inode.file() {
            Some(file) if file.damaged => file.size,
            Some(file) => {
                file.stored_bytes
                    + self.writers.staging(number).map_or(0, |staging| staging.bytes())
            }
            None => 0,
        };
        Attributes { number, inode, data_bytes }
    }

    /// Stores an inode with its change time set to now.
    pub(super) fn put_changed(&mut self, number: InodeNumber, inode: Inode) -> Result<Inode> {
        let inode = Inode { changed: Timestamp::coarse_now(), ..inode };
        self.tree.put_inode(number, inode.clone())?;
        Ok(inode)
    }
}
