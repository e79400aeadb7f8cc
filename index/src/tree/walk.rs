//! Paths: following one down the tree, and visiting all of them.

use std::collections::HashSet;

use unicode_normalization::UnicodeNormalization;

use super::{Content, Inode, InodeNumber, Tree};
use crate::{Error, Name, Result};

impl Tree {
    /// Finds the inode at `path`, from the root. Each name is found as by
    /// [`Tree::lookup_equivalent`]. Symbolic links are not followed.
    pub fn resolve(&self, path: &[u8]) -> Result<Option<(InodeNumber, Inode)>> {
        Ok(self.resolve_stored(path)?.map(|(_, number, inode)| (number, inode)))
    }

    /// As [`Tree::resolve`], and also gives `path` with each name spelled as it is stored. Its
    /// slashes, `.` and `..` stay as they are.
    pub fn resolve_stored(&self, path: &[u8]) -> Result<Option<(Vec<u8>, InodeNumber, Inode)>> {
        let mut number = InodeNumber::ROOT;
        let mut inode = self.inode(number)?;
        let mut stored_names = Vec::new();
        for component in path.split(|&byte| byte == b'/') {
            match (component, &inode.content) {
                (b"" | b".", _) => stored_names.push(component.to_vec()),
                (b"..", &Content::Directory(parent)) => {
                    stored_names.push(component.to_vec());
                    number = parent;
                    inode = self.inode(parent)?;
                }
                _ => {
                    let name = Name::new(component).or_else(|| composed(component));
                    let Some(name) = name else { return Ok(None) };
                    let Some((stored, child, found)) = self.lookup_equivalent(number, &name)?
                    else {
                        return Ok(None);
                    };
                    stored_names.push(stored.to_vec());
                    number = child;
                    inode = found;
                }
            }
        }
        Ok(Some((stored_names.join(&b'/'), number, inode)))
    }

    /// Visits what is under `top`, depth first and in order of name, with paths relative to it.
    /// A directory is entered if `visit` returns true for it.
    pub fn walk<E: From<Error>>(
        &self,
        top: InodeNumber,
        mut visit: impl FnMut(&[u8], InodeNumber, &Inode) -> Result<bool, E>,
    ) -> Result<(), E> {
        let mut path = Vec::new();
        let mut entered = HashSet::from([top]);
        let mut stack = vec![(top, 0, self.directory_entries(top))];
        while let Some((directory, prefix_bytes, entries)) = stack.last_mut() {
            let Some((name, number)) = entries.next().transpose()? else {
                stack.pop();
                continue;
            };
            let inode = self.child(*directory, number)?;
            path.truncate(*prefix_bytes);
            path.extend_from_slice(&name);
            if visit(&path, number, &inode)? && inode.is_directory() {
                if !entered.insert(number) {
                    return Err(
                        Error::Malformed(format!("directory {number} has two names")).into()
                    );
                }
                path.push(b'/');
                stack.push((number, path.len(), self.directory_entries(number)));
            }
        }
        Ok(())
    }
}

/// A name in NFC, which may fit when its decomposed form is too long.
fn composed(component: &[u8]) -> Option<Name> {
    let text: String = str::from_utf8(component).ok()?.nfc().collect();
    Name::new(text.as_bytes())
}
