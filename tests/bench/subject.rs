//! The filesystems that are compared, each made, mounted and unmounted in a scene's folder.

use std::fs;
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::Duration;

use tapefs_tests::scene::Scene;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Tapefs,
    /// `tapefs store`, which has no mount.
    Store,
    Uncompressed,
    Deduplicating,
    Encrypted,
    /// Without the right to raise its priority, as any user's daemon but root's is.
    Unprivileged,
    NotSpinning,
    Ltfs,
    Bindfs,
    Disk,
}

/// A subject that is serving `m`.
pub struct Mounted<'a> {
    scene: &'a Scene,
    daemon: Option<Child>,
}

/// The peers may be anywhere on the caller's path.
fn with_path(script: &str) -> String {
    format!("PATH=$PATH:'{}'; {script}", std::env::var("PATH").unwrap_or_default())
}

impl Subject {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tapefs => "tapefs",
            Self::Store => "`store`",
            Self::Uncompressed => "`--no-compression`",
            Self::Deduplicating => "`--dedup`",
            Self::Encrypted => "`--encrypt`",
            Self::Unprivileged => "Unprivileged",
            Self::NotSpinning => "`--no-spin`",
            Self::Ltfs => "LTFS",
            Self::Bindfs => "bindfs",
            Self::Disk => "Disk",
        }
    }

    /// Those of `subjects` that are installed. It says which are not.
    pub fn installed(scene: &Scene, subjects: &[Self]) -> Vec<Self> {
        let present = |subject: &Self| {
            let programs = match subject {
                Self::Ltfs => "mkltfs ltfs",
                Self::Bindfs => "bindfs",
                _ => return true,
            };
            let found = scene.attempt(&with_path(&format!("type {programs}"))).status.success();
            if !found {
                println!("{} is left out: install {programs}.\n", subject.name());
            }
            found
        };
        subjects.iter().copied().filter(present).collect()
    }

    /// Makes an empty volume in the folder `store`.
    pub fn format(self, scene: &Scene, store: &str) {
        let format = match self {
            Self::Tapefs | Self::Store | Self::Unprivileged | Self::NotSpinning => {
                format!("tapefs format {store}")
            }
            Self::Uncompressed => format!("tapefs format --no-compression {store}"),
            Self::Deduplicating => format!("tapefs format --dedup {store}"),
            Self::Encrypted => {
                format!(
                    "echo secret > password; tapefs format --encrypt --password-file password {store}"
                )
            }
            // Its backend makes a 3 GB cartridge and counts a whole block for a file, so that is enlarged.
            Self::Ltfs => format!(
                "mkltfs -e file -d $PWD/{store}; sed -i 's/>3072</>1500000</' {store}/*.xml; mkltfs -f -e file -d $PWD/{store}"
            ),
            Self::Bindfs | Self::Disk => "true".into(),
        };
        scene.sh(&with_path(&format!("rm -rf {store}; mkdir -p {store} m; {format}; sync")));
    }

    /// Every daemon is a child in the foreground, so that its end can be waited for.
    pub fn mount<'a>(self, scene: &'a Scene, store: &str) -> Mounted<'a> {
        let script = match self {
            Self::Tapefs | Self::Uncompressed | Self::Deduplicating => {
                format!("exec tapefs mount --foreground {store} m")
            }
            Self::Encrypted => {
                format!("exec tapefs mount --foreground --password-file password {store} m")
            }
            Self::Unprivileged => {
                format!("exec setpriv --bounding-set=-sys_nice tapefs mount --foreground {store} m")
            }
            Self::Ltfs => format!(
                "exec ltfs -f -o tape_backend=file -o devname=$PWD/{store} -o work_directory=$PWD/ltfs m"
            ),
            Self::NotSpinning => format!("exec tapefs mount --foreground --no-spin {store} m"),
            Self::Store => unreachable!("it has no mount"),
            Self::Bindfs => format!("exec bindfs -f {store} m"),
            Self::Disk => {
                scene.sh(&format!("mount --bind {store} m"));
                return Mounted { scene, daemon: None };
            }
        };
        let daemon =
            scene.command(&with_path(&script)).stderr(Stdio::null()).spawn().expect("bash runs");
        let mut mounted = Mounted { scene, daemon: Some(daemon) };
        let point = format!(" {} ", scene.path("m").display());
        while !fs::read_to_string("/proc/self/mounts").is_ok_and(|table| table.contains(&point)) {
            let ended = mounted.daemon.as_mut().and_then(|daemon| daemon.try_wait().ok()?);
            assert!(ended.is_none(), "{script} ended without mounting");
            sleep(Duration::from_millis(1));
        }
        mounted
    }
}

impl Mounted<'_> {
    pub fn process(&self) -> u32 {
        self.daemon.as_ref().expect("the plain disk has no daemon").id()
    }

    pub fn peak_megabytes(&self) -> f64 {
        let kibibytes =
            self.scene.sh(&format!("awk '/VmHWM/ {{ print $2 }}' /proc/{}/status", self.process()));
        kibibytes.parse::<f64>().expect("it is a number") * 1024.0 / 1e6
    }

    /// The processor time that the daemon has used so far.
    pub fn processor_seconds(&self) -> f64 {
        let script = format!(
            "awk -v hz=$(getconf CLK_TCK) '{{ print ($14 + $15) / hz }}' /proc/{}/stat",
            self.process()
        );
        self.scene.sh(&script).parse().expect("it is a number")
    }

    /// Returns when everything is on the disk.
    pub fn unmount(mut self) {
        self.scene.sh("umount m");
        if let Some(mut daemon) = self.daemon.take() {
            assert!(daemon.wait().is_ok_and(|status| status.success()), "the daemon failed");
        }
        self.scene.sh("sync");
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            drop((daemon.kill(), daemon.wait()));
        }
    }
}
