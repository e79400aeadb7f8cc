//! A drive's two device nodes. Opening one exclusively does not keep programs from opening the
//! other, so both are held open.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{OFlags, major, minor};

const TAPE_MAJOR: u32 = 9;
const GENERIC_MAJOR: u32 = 21;

/// The open nodes of one drive. At least one is Some.
pub struct Nodes {
    /// `/dev/sgN`.
    pub generic: Option<File>,
    /// `/dev/nstN`, which tar and mt use.
    tape: Option<File>,
}

impl Nodes {
    pub fn open(path: &Path) -> io::Result<Self> {
        let status = fs::metadata(path)?;
        let number = status.rdev();
        match status.file_type().is_char_device().then_some(major(number)) {
            Some(GENERIC_MAJOR) => Ok(Self {
                generic: Some(open_exclusive(path)?),
                tape: open_sibling(number, "scsi_tape", "nst")?,
            }),
            Some(TAPE_MAJOR) => Ok(Self {
                generic: open_sibling(number, "scsi_generic", "sg")?,
                tape: Some(open_exclusive(path)?),
            }),
            _ => Err(io::Error::new(
                ErrorKind::InvalidInput,
                "it is not a SCSI tape device, such as /dev/sg0 or /dev/nst0",
            )),
        }
    }

    /// Opens an sg node without keeping anybody else from it.
    pub fn open_shared(path: &Path) -> io::Result<Self> {
        let status = fs::metadata(path)?;
        if !status.file_type().is_char_device() || major(status.rdev()) != GENERIC_MAJOR {
            let problem =
                "it is not a SCSI generic device; `lsscsi -g` gives the changer's /dev/sgN";
            return Err(io::Error::new(ErrorKind::InvalidInput, problem));
        }
        let file =
            File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
        Ok(Self { generic: Some(file), tape: None })
    }

    /// The node that commands go through: the sg node if it is open.
    pub fn command_node(&self) -> &File {
        self.generic.as_ref().or(self.tape.as_ref()).expect("one was opened")
    }
}

/// Opens a node exclusively, without waiting for another program to close it or for a cartridge.
/// The tape node is exclusive whatever the flags.
fn open_exclusive(path: &Path) -> io::Result<File> {
    let flags = libc::O_EXCL | libc::O_NONBLOCK;
    let file = File::options().read(true).write(true).custom_flags(flags).open(path)?;
    // The lock excludes nobody. It only makes /proc/locks name this process as the holder.
    _ = file.try_lock();
    rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
    Ok(file)
}

/// Opens the same drive's other node, which sysfs lists under `class` with a name that starts with
/// `stem`. None if there is none that this user can open. It is an error if that node is busy.
fn open_sibling(number: u64, class: &str, stem: &str) -> io::Result<Option<File>> {
    let folder = format!("/sys/dev/char/{}:{}/device/{class}", major(number), minor(number));
    let found = fs::read_dir(folder).into_iter().flatten().flatten().find_map(|entry| {
        let name = entry.file_name().into_string().ok()?;
        name.strip_prefix(stem)?.parse::<u32>().ok()?;
        // In a container, the name may have been given to another device.
        let node = Path::new("/dev").join(name);
        let real = fs::metadata(&node).ok()?.rdev();
        let listed = fs::read_to_string(entry.path().join("dev")).ok()?;
        (listed.trim() == format!("{}:{}", major(real), minor(real))).then_some(node)
    });
    match found.map(|node| open_exclusive(&node)).transpose() {
        Err(error) if error.kind() != ErrorKind::ResourceBusy => Ok(None),
        result => result,
    }
}
