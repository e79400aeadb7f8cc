//! The FUSE adapter, which is the only code that knows `fuser`. It translates requests into calls
//! on the filesystem, and decides what the kernel may cache.

mod adapter;
mod burst;
mod calls;
mod convert;
mod generations;
mod handles;
mod replies;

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
    /// Users other than the one who mounted it may use the mount.
    pub allow_other: bool,
    /// No program in the mount may be run.
    pub no_exec: bool,
    /// No core is kept awake to answer bursts of small requests sooner.
    pub no_spin: bool,
}

/// A mount that is waiting to be served. Dropping it unmounts.
pub struct Session {
    fuse: fuser::Session<Adapter>,
    bursts: Arc<BurstScheduler>,
    may_spin: bool,
}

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
            // `MountOption::Subtype` would be dropped when root mounts without `fusermount`.
            MountOption::CUSTOM("subtype=tapefs".to_owned()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            MountOption::NoSuid,
            MountOption::NoDev,
            if options.no_exec { MountOption::NoExec } else { MountOption::Exec },
            if filesystem.status().read_only { MountOption::RO } else { MountOption::RW },
        ];
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        let notifier = Arc::new(OnceLock::new());
        let bursts = Arc::<BurstScheduler>::default();
        let session = fuser::Session::new(
            Adapter::new(filesystem, notifier.clone(), bursts.clone()),
            directory,
            &config,
        )?;
        notifier.get_or_init(|| session.notifier());
        Ok(Self { fuse: session, bursts, may_spin: !options.no_spin })
    }

    /// Answers the kernel until the directory is unmounted. Closing the filesystem is left to the
    /// caller, who can report how that went.
    pub fn serve(self) -> io::Result<()> {
        if self.may_spin {
            self.bursts.begin(self.fuse.as_fd().try_clone_to_owned()?);
        }
        let result = self.fuse.run();
        self.bursts.end();
        result
    }
}
