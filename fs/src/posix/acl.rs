//! POSIX ACLs, in Linux's encoding. The kernel enforces them. The filesystem must keep an access
//! ACL and the mode in agreement, and pass a directory's default ACL on to new files.

use std::sync::LazyLock;

use tapefs_index::{Content, Inode, InodeNumber, XattrName};

use crate::state::State;
use crate::{Error, Result};

pub static ACCESS: LazyLock<XattrName> =
    LazyLock::new(|| super::xattr::constant_name(b"system.posix_acl_access"));
pub static DEFAULT: LazyLock<XattrName> =
    LazyLock::new(|| super::xattr::constant_name(b"system.posix_acl_default"));

const VERSION: [u8; 4] = [2, 0, 0, 0];
/// An ACL entry is a 16-bit tag, 16 bits of permissions and a 32-bit id, all little-endian.
const ENTRY_BYTES: usize = 8;
const PERMISSIONS_OFFSET: usize = 2;

// The tags of the ACL entries that the mode reflects.
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

pub struct Acl {
    bytes: Vec<u8>,
    /// The offsets in `bytes` of the permissions that the mode shows for owner, group and others.
    mode_offsets: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: Vec<u8>) -> Result<Self> {
        let entries = bytes
            .strip_prefix(&VERSION)
            .filter(|entries| entries.len().is_multiple_of(ENTRY_BYTES));
        let find = |tag: u8| {
            let index = entries?.chunks(ENTRY_BYTES).position(|entry| entry[..2] == [tag, 0])?;
            Some(VERSION.len() + index * ENTRY_BYTES + PERMISSIONS_OFFSET)
        };
        match (find(OWNER), find(MASK).or(find(OWNING_GROUP)), find(OTHER)) {
            (Some(owner), Some(group), Some(other)) => {
                Ok(Self { bytes, mode_offsets: [owner, group, other] })
            }
            _ => Err(Error::Invalid),
        }
    }

    /// The nine permission bits of the mode that this ACL implies.
    pub fn mode(&self) -> u16 {
        self.mode_offsets.iter().fold(0, |mode, &at| mode << 3 | u16::from(self.bytes[at] & 7))
    }

    fn set_mode(&mut self, mode: u16) {
        for (at, shift) in self.mode_offsets.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }

    /// The bytes to store for an access ACL, or None if the mode already says all that it does.
    pub fn bytes_to_store(&self) -> Option<&[u8]> {
        Some(&self.bytes[..]).filter(|bytes| bytes.len() > VERSION.len() + 3 * ENTRY_BYTES)
    }
}

impl State {
    /// The ACL that is stored as `name`. A malformed one can only come from a crafted tape, and
    /// counts as absent.
    fn acl(&self, number: InodeNumber, name: &XattrName) -> Result<Option<Acl>> {
        Ok(self.tree.xattr(number, name)?.and_then(|bytes| Acl::parse(bytes).ok()))
    }

    /// Updates an inode's access ACL, if it has one, to agree with a new mode.
    pub(super) fn match_acl_to_mode(&mut self, number: InodeNumber, mode: u16) -> Result<()> {
        if let Some(mut acl) = self.acl(number, &ACCESS)? {
            acl.set_mode(mode);
            self.tree.set_xattr(number, &ACCESS, acl.bytes_to_store())?;
        }
        Ok(())
    }

    /// Gives a new inode its parent's default ACL, and limits its mode by that. If the parent has
    /// none, the umask limits the mode.
    pub(super) fn inherit_acls(
        &mut self,
        parent: InodeNumber,
        number: InodeNumber,
        inode: &mut Inode,
        umask: u16,
    ) -> Result<()> {
        if matches!(inode.content, Content::Symlink(_)) {
            return Ok(());
        }
        let Some(mut acl) = self.acl(parent, &DEFAULT)? else {
            inode.permissions &= !(umask & 0o777);
            return Ok(());
        };
        if inode.is_directory() {
            self.tree.set_xattr(number, &DEFAULT, Some(&acl.bytes))?;
        }
        inode.permissions &= acl.mode() | !0o777;
        acl.set_mode(inode.permissions);
        Ok(self.tree.set_xattr(number, &ACCESS, acl.bytes_to_store())?)
    }
}
