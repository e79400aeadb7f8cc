//! Volumes too large to make through a mount in good time, made through the library instead.

use std::path::Path;
use std::sync::Arc;

use tapecore::{Cartridge, Drive, Folder, Specification, Tape};
use tapefs_fs::{Filesystem, Options};
use tapefs_index::{
    Content, Digest, File, FormatOptions, Inode, InodeNumber, Name, Reason, Timestamp, Tree, Volume,
};

fn format(path: &Path) -> tapefs_index::Result<(Volume, Tree)> {
    Folder::create(path).expect("the folder can be made");
    let folder = Arc::new(Folder::open(path).expect("it is free"));
    let cartridge =
        Cartridge::create(folder, Specification::new("lto9".parse().expect("it is known")))
            .expect("it is empty");
    let mut volume = Volume::format(Tape::open(Drive::new(cartridge))?, &FormatOptions::default())?;
    let tree = volume.load()?.tree;
    Ok((volume, tree))
}

/// A filesystem on a new cartridge.
pub fn filesystem(path: &Path) -> Filesystem {
    let (volume, tree) = format(path).expect("it can be formatted");
    Filesystem::new(volume, tree, &Options::default()).expect("it opens")
}

pub fn digest_of(number: u64) -> Digest {
    Digest::of(&number.to_le_bytes())
}

/// A cartridge of files `folderF/fileN.ext`, numbered by `numbers`. They are all hole, but have
/// digests and times as real files do: each is a minute newer than the last.
pub fn with_files(
    path: &Path,
    numbers: std::ops::Range<u64>,
    per_folder: u64,
) -> tapefs_index::Result<()> {
    let (mut volume, mut tree) = format(path)?;
    let add = |tree: &mut Tree, parent: InodeNumber, name: String, inode: Inode| {
        let number = tree.add_inode(Inode { links: inode.links + 1, ..inode })?;
        tree.set_entry(parent, &Name::new(name.as_bytes()).expect("it is valid"), Some(number))
            .map(|()| number)
    };
    let mut folder = InodeNumber::ROOT;
    for number in numbers {
        if number % per_folder == 0 {
            let inode = Inode::new(Content::Directory(InodeNumber::ROOT), 0o755, (0, 0));
            folder =
                add(&mut tree, InodeNumber::ROOT, format!("folder{}", number / per_folder), inode)?;
            let root = tree.inode(InodeNumber::ROOT)?;
            tree.put_inode(InodeNumber::ROOT, Inode { links: root.links + 1, ..root })?;
        }
        let mut file = File::default();
        (file.size, file.digest) = (1 + number % 9999, Some(digest_of(number)));
        let modified =
            Timestamp::try_from((1_000_000_000 + 60 * number as i64, 0)).expect("it is valid");
        let inode = Inode { modified, ..Inode::new(Content::File(file), 0o644, (0, 0)) };
        add(
            &mut tree,
            folder,
            format!("file{number}.{}", if number % 10_000 == 0 { "iso" } else { "jpg" }),
            inode,
        )?;
        if number % 250_000 == 249_999 {
            volume.commit(&mut tree, Reason::Automatic)?;
        }
    }
    volume.commit(&mut tree, Reason::Unmount)?;
    volume.close(&mut tree)
}
