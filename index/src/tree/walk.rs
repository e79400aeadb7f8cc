//! Paths: following one down the tree, and visiting all of them.

use std::collections::HashSet;

use super::{Content, Inode, InodeNumber, Tree};
use crate::{Error, Name, Result};

impl Tree {
    /// What is at `path`, from the root. Symbolic links are not followed.
    pub fn resolve(&self, path: &[u8]) -> Result<Option<(InodeNumber, Inode)>> {
        let mut found = (InodeNumber::ROOT, self.inode(InodeNumber::ROOT)?);
        for component in path.split(|&byte| byte == b'/') {
            found = match (component, &found.1.content) {
                (b"" | b".", _) => continue,
                (b"..", &Content::Directory(parent)) => (parent, self.inode(parent)?),
                _ => match Name::new(component)
                    .map_or(Ok(None), |name| self.lookup(found.0, &name))?
                {
                    Some(child) => child,
                    None => return Ok(None),
                },
            };
        }
        Ok(Some(found))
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
        let mut stack = vec![(top, 0, self.entries(top))];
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
                stack.push((number, path.len(), self.entries(number)));
            }
        }
        Ok(())
    }
}
