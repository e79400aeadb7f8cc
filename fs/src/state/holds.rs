//! The inodes that callers still refer to.
//!
//! Each lookup takes a hold on the inode that it finds, and `forget` gives holds back. FUSE calls
//! their number the lookup count. While an inode is held it outlives its last name, which is how a
//! file stays readable when it is open and unlinked.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use tapefs_index::InodeNumber;

/// An inode is in the table exactly as long as its count is above zero.
#[derive(Default)]
pub struct Holds {
    inodes: HashMap<InodeNumber, Hold>,
}

struct Hold {
    count: u64,
    /// The directory in which the inode was last found.
    directory: InodeNumber,
}

impl Holds {
    /// Takes one hold on an inode that was found in `directory`.
    pub fn take(&mut self, number: InodeNumber, directory: InodeNumber) {
        let hold = self.inodes.entry(number).or_insert(Hold { count: 0, directory });
        hold.count += 1;
        hold.directory = directory;
    }

    /// Gives back `count` holds. Returns true if they were the inode's last.
    pub fn release(&mut self, number: InodeNumber, count: u64) -> bool {
        let Entry::Occupied(mut hold) = self.inodes.entry(number) else { return false };
        if hold.get().count > count {
            hold.get_mut().count -= count;
            return false;
        }
        hold.remove();
        true
    }

    pub fn is_held(&self, number: InodeNumber) -> bool {
        self.inodes.contains_key(&number)
    }

    /// The directory in which a held inode was last found.
    pub fn directory_of(&self, number: InodeNumber) -> Option<InodeNumber> {
        self.inodes.get(&number).map(|hold| hold.directory)
    }
}
