//! The only code that knows `fuser`. It translates, and decides how the kernel caches.

mod adapter;
mod burst;
mod convert;
mod handles;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use fuser::{Config, MountOption, SessionACL};

use crate::Filesystem;
use adapter::Adapter;
use burst::BurstScheduler;

/// What the kernel is to allow in a mount. It checks permissions and ACLs in any case.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// Users other than the one who mounted it may come in.
    pub allow_other: bool,
    /// No program in it may be run.
    pub no_exec: bool,
}

/// A mount that is waiting to be served. Dropping it unmounts.
pub struct Session(fuser::Session<Adapter>, Arc<BurstScheduler>);

impl Session {
    /// The type that the mount table shows.
    pub const FILESYSTEM_TYPE: &str = "fuse.tapefs";

    /// Mounts `filesystem` on `directory`, with `source` as its name in the mount table. Set-id
    /// bits and device nodes are kept but have no effect, since a tape may come from anywhere.
    pub fn mount(
        filesystem: Arc<Filesystem>,
        source: &str,
        directory: &Path,
        options: MountOptions,
    ) -> io::Result<Self> {
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(source.to_owned()),
            // As `Subtype` it would be dropped when root mounts without the helper.
            MountOption::CUSTOM("subtype=tapefs".to_owned()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            MountOption::NoSuid,
            MountOption::NoDev,
            if options.no_exec { MountOption::NoExec } else { MountOption::Exec },
            if filesystem.status().read_only { MountOption::RO } else { MountOption::RW },
        ];
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        let (notifier, bursts) = (Arc::new(OnceLock::new()), Arc::<BurstScheduler>::default());
        let session = fuser::Session::new(
            Adapter::new(filesystem, notifier.clone(), bursts.clone()),
            directory,
            &config,
        )?;
        notifier.get_or_init(|| session.notifier());
        Ok(Self(session, bursts))
    }

    /// Answers the kernel until the directory is unmounted. Closing the filesystem is left to the
    /// caller, who can report how that went.
    pub fn serve(self) -> io::Result<()> {
        self.1.begin(self.0.as_fd().try_clone_to_owned()?);
        let result = self.0.run();
        self.1.end();
        result
    }
}
