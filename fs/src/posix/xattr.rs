//! Extended attributes.

use std::sync::LazyLock;

use tapefs_index::{Growth, Inode, InodeNumber, Tree, XattrName};

use super::acl::{self, Acl};
use super::computed::ComputedXattr;
use crate::space::Need;
use crate::state::State;
use crate::{Error, Filesystem, Result};

static CAPABILITIES: LazyLock<XattrName> = LazyLock::new(|| constant_name(b"security.capability"));
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
/// The kernel cannot return a longer list of names than this, so no more may be set.
const MAX_LIST_BYTES: usize = 64 << 10;

/// Whether an attribute that is set may, or must, exist already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// It may exist or not.
    Any,
    /// It must not exist.
    Create,
    /// It must exist.
    Replace,
}

/// One of the attribute names that are written in this crate.
pub(super) fn constant_name(name: &[u8]) -> XattrName {
    XattrName::new(name).expect("our names are valid")
}

fn parse_name(bytes: &[u8]) -> Result<XattrName> {
    let name = XattrName::new(bytes).ok_or(Error::Invalid)?;
    match NAMESPACES.iter().find_map(|namespace| bytes.strip_prefix(*namespace)) {
        Some([]) => Err(Error::Invalid),
        None if name != *acl::ACCESS && name != *acl::DEFAULT => Err(Error::Unsupported),
        _ => Ok(name),
    }
}

/// Checks that one inode could have all these attributes.
pub(super) fn check_all(xattrs: &[(XattrName, Vec<u8>)]) -> Result<()> {
    for (name, value) in xattrs {
        if !Filesystem::stores_xattr(name) {
            return Err(Error::Unsupported);
        }
        if value.len() > Tree::MAX_XATTR_BYTES {
            return Err(Error::Invalid);
        }
        if *name == *acl::ACCESS || *name == *acl::DEFAULT {
            Acl::parse(value.clone())?;
        }
    }
    let list_bytes: usize = xattrs.iter().map(|(name, _)| name.len() + 1).sum();
    if list_bytes <= MAX_LIST_BYTES { Ok(()) } else { Err(Error::Invalid) }
}

impl Filesystem {
    /// Whether a volume can store an extended attribute of this name.
    pub fn stores_xattr(name: &[u8]) -> bool {
        use ComputedXattr::{Digest, Position, Sync};
        parse_name(name).is_ok()
            && !matches!(ComputedXattr::named(name), Some(Digest | Position | Sync))
    }

    /// The value of an extended attribute. Some computed attributes can be read although they are
    /// never listed: a file's digest and position on tape, and those that scripts for LTFS read.
    pub fn xattr(&self, number: InodeNumber, name: &[u8]) -> Result<Vec<u8>> {
        let state = self.shared.lock();
        let value = match (ComputedXattr::named(name), parse_name(name)) {
            (None, name) => state.tree.xattr(number, &name?)?,
            (Some(computed), name) => {
                // A stored value comes first: the file may have been copied here with one.
                let stored = name.map_or(Ok(None), |name| state.tree.xattr(number, &name))?;
                stored.or(state.compute(number, computed)?.map(String::into_bytes))
            }
        };
        value.ok_or(Error::NoAttribute)
    }

    /// The names of an inode's attributes.
    pub fn xattr_names(&self, number: InodeNumber) -> Result<Vec<XattrName>> {
        Ok(self.shared.lock().tree.xattr_names(number)?)
    }

    /// Whether setting the attribute `name` is how LTFS is asked to sync.
    pub(crate) fn is_sync_request(name: &[u8]) -> bool {
        ComputedXattr::named(name) == Some(ComputedXattr::Sync)
    }

    /// Sets an extended attribute. Setting an access ACL sets the mode too. Setting
    /// `user.ltfs.sync` stores nothing, and does what [`Filesystem::sync`] does.
    pub fn set_xattr(
        &self,
        number: InodeNumber,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        if Self::is_sync_request(name) {
            return self.sync();
        }
        if matches!(
            ComputedXattr::named(name),
            Some(ComputedXattr::Digest | ComputedXattr::Position)
        ) {
            return Err(Error::Unsupported);
        }
        let name = parse_name(name)?;
        let is_acl = name == *acl::ACCESS || name == *acl::DEFAULT;
        let acl = if is_acl { Some(Acl::parse(value.to_vec())?) } else { None };
        let access_acl = acl.filter(|_| name == *acl::ACCESS);
        // A full list of names is no reason to change cartridges, so that refusal is kept apart.
        self.change(Need::Growth, |state| {
            if state.tree.is_set() && state.tree.ltfs_bytes().is_some() {
                // Staged data may become segments, each of which repeats the attribute for LTFS. This
                // changes the inode, so it comes first.
                state.writers.spill_all(&mut state.tree, number)?;
            }
            let mut inode = state.tree.inode(number)?;
            match (state.tree.xattr(number, &name)?, mode) {
                _ if value.len() > Tree::MAX_XATTR_BYTES => return Err(Error::Invalid),
                (Some(_), XattrMode::Create) => return Err(Error::Exists),
                (None, XattrMode::Replace) => return Err(Error::NoAttribute),
                (None, _) if state.list_bytes(number)? + name.len() >= MAX_LIST_BYTES => {
                    return Ok(Err(Error::Full));
                }
                _ => {}
            }
            state.require_room_to_grow(number, Growth::Xattr(&name, value), Need::Growth)?;
            let mut stored = Some(value);
            if let Some(acl) = &access_acl {
                inode.permissions = (inode.permissions & !0o777) | acl.mode();
                stored = acl.bytes_to_store();
            }
            state.store_xattr(number, inode, &name, stored).map(Ok)
        })?
    }

    /// Removes an attribute. Removing an ACL that is not there succeeds, as on other filesystems.
    pub fn remove_xattr(&self, number: InodeNumber, name: &[u8]) -> Result<()> {
        let name = parse_name(name)?;
        self.change(Need::Metadata, |state| {
            if state.tree.xattr(number, &name)?.is_none()
                && name != *acl::ACCESS
                && name != *acl::DEFAULT
            {
                return Err(Error::NoAttribute);
            }
            state.store_xattr(number, state.tree.inode(number)?, &name, None)
        })
    }
}

impl State {
    /// The length of what `listxattr` returns: every name, each with a NUL after it.
    fn list_bytes(&self, number: InodeNumber) -> Result<usize> {
        Ok(self.tree.xattr_names(number)?.iter().map(|name| name.len() + 1).sum())
    }

    /// Stores `inode` and sets or removes one attribute. For an inode that WORM has sealed, this
    /// succeeds only if it would change nothing.
    fn store_xattr(
        &mut self,
        number: InodeNumber,
        inode: Inode,
        name: &XattrName,
        value: Option<&[u8]>,
    ) -> Result<()> {
        if self.worm.is_sealed(number) {
            let same = inode == self.tree.inode(number)?
                && self.tree.xattr(number, name)?.as_deref() == value;
            return if same { Ok(()) } else { Err(Error::Sealed) };
        }
        self.tree.set_xattr(number, name, value)?;
        self.put_changed(number, inode).map(drop)
    }

    /// Removes a file's capabilities, as a write must. The kernel does that itself only for writes
    /// that go through its page cache.
    pub(crate) fn drop_capabilities(&mut self, number: InodeNumber) -> Result<()> {
        if self.tree.xattr(number, &CAPABILITIES)?.is_some() {
            self.tree.set_xattr(number, &CAPABILITIES, None)?;
        }
        Ok(())
    }
}
