//! A request to change an inode's attributes, which the WORM rules check and `posix` carries out.

use tapefs_index::{Inode, Timestamp};

/// The attributes to set; None leaves one as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "they are the inode's fields")]
pub struct AttributeChanges {
    pub permissions: Option<u16>,
    pub user: Option<u32>,
    pub group: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    /// Whether the call came through an open handle, as `ftruncate` does.
    pub through_handle: bool,
}

impl AttributeChanges {
    /// A copy of `inode` with all these changes made, except that of the size.
    pub(crate) fn applied_to(&self, inode: &Inode) -> Inode {
        Inode {
            permissions: self
                .permissions
                .map_or(inode.permissions, |permissions| permissions & 0o7777),
            user: self.user.unwrap_or(inode.user),
            group: self.group.unwrap_or(inode.group),
            accessed: self.accessed.unwrap_or(inode.accessed),
            modified: self.modified.unwrap_or(inode.modified),
            ..inode.clone()
        }
    }
}
